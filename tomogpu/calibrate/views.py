"""One look at a few rows of every view: which are blank, and how the axis lies in them."""

from collections.abc import Sized

import numpy as np

from tomogpu.calibrate import air
from tomogpu.calibrate.calibration import Calibration, Finding, Findings
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.shadow import Glance
from tomogpu.calibrate.source import named_views
from tomogpu.common.messages import listed, note, warn
from tomogpu.common.threads import spread
from tomogpu.geometry import VectorBeam
from tomogpu.geometry.parts import parts_of
from tomogpu.io.decoded import Decoded
from tomogpu.io.lazy import LazyFrames
from tomogpu.preprocess import center, reference
from tomogpu.settings.cache import remembered
from tomogpu.settings.recipe import Recipe

# The pixels that a thread reads at a time. With fewer, many threads only wait for each other.
_BATCH = 2**20
# So many rows will do unless the centre is to be found.
_FEW_ROWS = 8


@remembered
def _sinogram(reader: Reader, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of some rows in all views, and which views had no beam."""
    count, *_, columns = reader.scan.projections.shape
    height = len(range(reader.rows)[rows])
    sinogram, brightness = np.zeros((2, count, columns), np.float32)
    batches = np.array_split(np.arange(count), min(-(-count * height * columns // _BATCH), count))

    def look_at(first: int, stop: int) -> None:
        for views in batches[first:stop]:
            y = reader.raw(views, rows)
            if reader.log:
                with np.errstate(over="ignore"):
                    passed = np.exp(-y[:, :: 1 if rows.step else -(-height // 4)])
                brightness[views] = np.where(np.isfinite(passed), passed, 0).mean(axis=1)
            if np.isfinite(mean := y.mean(axis=1)).all():
                sinogram[views] = mean
                continue
            reference.interpolate_rows(y, ~np.isfinite(y))
            valid = np.isfinite(y).all(axis=2, keepdims=True)
            sinogram[views] = np.where(valid, y, 0).sum(axis=1) / np.maximum(valid.sum(axis=1), 1).astype(np.float32)

    if isinstance(frames := reader.scan.projections, Decoded):  # else the threads would decode in turn
        frames.keep_all()
    spread(look_at, len(batches), count * height * columns)
    if reader.log:
        return sinogram, air.without_beam(brightness)
    blank = air.unlike_the_rest(sinogram)
    for view in np.flatnonzero(blank & ~sinogram.any(axis=1)):  # the object may only have left these rows
        blank[view] = not np.nan_to_num(reader.raw(np.array([view]), slice(None))).any()
    return sinogram, blank


def _dropped(blank: np.ndarray, asked: object) -> np.ndarray:
    """Return the views that the user names, and those without beam unless the user names none."""
    named = named_views(asked, len(blank))
    if isinstance(asked, Sized) and not len(asked):
        return np.empty(0, int)
    if len(found := np.setdiff1d(np.flatnonzero(blank), named)):
        warn(
            "views-dropped",
            "drop_views",
            f"views {listed(found)} had no beam, no sample or no data, and are dropped; --drop-views none keeps them",
        )
    if named:
        note(f"the views numbered {listed(np.unique(named))} are dropped")
    if len(dropped := np.union1d(found, named).astype(int)) == len(blank):
        raise ValueError(f"all {len(blank)} views are dropped")
    return dropped


def _is_shaken(calibration: Calibration, recipe: Recipe) -> bool:
    return recipe.align or calibration.reader.scan.context.shifts is not None


def few_rows(calibration: Calibration, recipe: Recipe) -> slice:
    """Return the rows whose mean is the sinogram of a steady scan."""
    rows = range(calibration.reader.rows)[center.telling_rows(calibration.geometry)]
    if not calibration.finds_center(recipe) and len(rows) > _FEW_ROWS:
        rows = rows[(len(rows) - _FEW_ROWS) // 2 :][:_FEW_ROWS]
    return slice(rows.start, rows.stop)


def blank_views(calibration: Calibration, recipe: Recipe) -> Findings:
    """Read the sinogram, and drop views. Line integrals in memory whose geometry is vouched for need no look."""
    reader = calibration.reader
    shaken = _is_shaken(calibration, recipe)
    ready = reader.scan.logged and not reader.log and not isinstance(reader.scan.projections, LazyFrames)
    asked = shaken or recipe.follow_beam or isinstance(recipe.roll, str)
    if ready and calibration.is_vouched_for(recipe) and not asked:
        yield Finding("dropped", _dropped(np.zeros(len(reader.scan.projections), bool), recipe.drop_views))
        yield Finding("settled", True)
        return
    # An object that moves up and down may leave a few rows.
    moves = shaken or parts_of(calibration.geometry).get("tilt")
    rows = slice(None, None, -(-reader.rows // 64)) if moves else few_rows(calibration, recipe)
    sinogram, blank = _sinogram(reader, rows)
    dropped = _dropped(blank, recipe.drop_views)
    if (lost := reader.scan.context.lost) is not None:
        yield Finding("lost_views", lost.tolist())
        dropped = np.union1d(dropped, lost)
    yield Finding("dropped", dropped)
    yield Finding("sinogram", np.delete(sinogram, dropped, axis=0))


def _unrest(sums: np.ndarray) -> tuple[float, float]:
    """Return how much the sums along rows or columns, ``(view, line)``, change between views; and the noise's part."""
    change = sums - sums.mean(axis=0)
    change -= change.mean(axis=1, keepdims=True)  # the beam's flicker
    noise = (np.median(np.abs(np.diff(change, 2))) / 1.65) ** 2
    block = max(change.shape[1] // 24, 1)
    return float(reference.binned(change, (1, block)).var()), float(noise / block)


def _is_transposed(sinogram: np.ndarray) -> bool:
    """Say whether a sinogram keeps its sum from column to column, and not from view to view."""
    views, columns = sinogram.mean(axis=1).std(), sinogram.mean(axis=0).std()
    return bool(views > 5 * columns and views > 0.1 * sinogram.std())


def _lies_horizontal(glance: Glance) -> bool:
    """Matter stays in its plane as it turns, so the sums across the axis are the same in every view."""
    if min(glance.row_means.shape[1], glance.bands.shape[2]) < 16 or len(glance.views) < 5:
        return False
    rows, noise = _unrest(glance.row_means)
    columns, _ = _unrest(glance.bands.mean(axis=0))
    return rows - noise > 3 * max(columns, noise) and rows > 1e-6 * np.var(glance.row_means)


def sideways_axis(calibration: Calibration, recipe: Recipe) -> Findings:
    """Warn if the rotation axis runs along the rows. Nothing more can be found then."""
    parts = parts_of(calibration.geometry)
    moves = _is_shaken(calibration, recipe) or parts.get("tilt") or parts.get("pitch")
    if moves or recipe.axis == "vertical" or isinstance(calibration.geometry, VectorBeam):
        return
    flat = len(calibration.geometry.detector_shape) == 1
    if _is_transposed(calibration.sinogram) if flat else _lies_horizontal(calibration.glance):
        fault = "the rotation axis seems to lie horizontal in the frames as they are read"
        remedy = "leave out --axis horizontal" if recipe.axis else "pass --axis horizontal (else --axis vertical)"
        warn(
            "axis-horizontal",
            "axis",
            f"{'the sinogram seems transposed' if flat else fault}, and then the image is meaningless; {remedy}",
        )
        yield Finding("settled", True)
