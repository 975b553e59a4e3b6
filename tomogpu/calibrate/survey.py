"""One look at a few rows of every view, from which all that the file leaves open is settled."""

from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tomogpu.calibrate import air, instrument, turning
from tomogpu.calibrate.beam_level import follow_the_beam
from tomogpu.calibrate.geometry import filling_in, stated_geometry
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.common import checks
from tomogpu.common.messages import listed, note, warn
from tomogpu.common.threads import spread
from tomogpu.geometry import Geometry, VectorBeam
from tomogpu.geometry.beams import with_angles
from tomogpu.io.decoded import Decoded
from tomogpu.io.lazy import LazyFrames
from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess.center import telling_rows
from tomogpu.preprocess.reference import interpolate_rows

_BATCH, _FEW_ROWS, _WHOLE_VIEWS = 2**18, 8, 10


@dataclass(frozen=True)
class Choices:
    """What the user has settled, as `reconstruct` describes it."""

    geometry: dict[str, Any] = field(default_factory=dict)
    inherited: dict[str, Any] = field(default_factory=dict)
    log: bool | None = None
    axis: str | None = None
    drop_views: Any = None
    follow_beam: bool | None = None
    align: bool = False
    keep_roll: bool = False
    backend: str = "auto"


@dataclass
class Calibration:
    """A scan that is ready to be read."""

    reader: Reader
    geometry: Geometry
    """Of all stored views."""
    dropped: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    found: dict[str, Any] = field(default_factory=dict)
    """The guesses on the geometry."""
    columns: tuple[int, int] | None = None
    """The first and the last in which the object is seen, if they are known."""
    shifts: np.ndarray | None = None
    """How many rows down and columns right each stored view lies."""

    def corrections(self) -> dict[str, Any]:
        """Return what is done to the data beyond the plain formula."""
        moved = {} if self.shifts is None else {"shifts": self.shifts.round(3).tolist()}
        return self.reader.corrections() | ({"dropped_views": self.dropped} if len(self.dropped) else {}) | moved

    def record(self) -> dict[str, Any]:
        """Return all that was decided."""
        return {"log": bool(self.reader.log), "open_beam": self.reader.open_beam} | self.corrections() | self.found


def _finite(values: np.ndarray) -> np.ndarray:
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0)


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
                    brightness[views] = _finite(np.exp(-y[:, :: 1 if rows.step else -(-height // 4)])).mean(axis=1)
            if np.isfinite(mean := y.mean(axis=1)).all():
                sinogram[views] = mean
                continue
            interpolate_rows(y, ~np.isfinite(y))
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


def named_views(asked: Any, count: int) -> list[int]:
    """Return the views that ``drop_views`` names."""
    items = [] if asked is None else asked if isinstance(asked, list | tuple | range | np.ndarray) else [asked]
    try:
        parts = [np.arange(count)[slice(*item) if isinstance(item, list) else item] for item in items]
    except (IndexError, TypeError):
        raise ValueError(f"drop_views must list indices or slices of the {count} views, not {asked!r}") from None
    return [view for part in parts for view in np.atleast_1d(part)]


def _dropped(blank: np.ndarray, asked: Any) -> np.ndarray:
    """Return the views that the user names, and those without beam unless the user names none."""
    named = named_views(asked, count := len(blank))
    found = np.setdiff1d(np.flatnonzero(blank), named).astype(int)
    if len(found) and isinstance(asked, Sized) and not len(asked):
        return np.empty(0, int)
    if len(found):
        warn(
            "views-dropped",
            "drop_views",
            f"views {listed(found)} had no beam, no sample or no data, and are dropped; --drop-views none keeps them",
        )
    if named:
        note(f"the views numbered {listed(np.unique(named))} are dropped")
    if len(dropped := np.union1d(found, named).astype(int)) == count:
        raise ValueError(f"all {count} views are dropped")
    return dropped


def _lies_the_other_way(reader: Reader, sinogram: np.ndarray, used: np.ndarray) -> bool:
    """Say whether the rotation axis runs along the rows."""
    if len(reader.scan.projections.shape) == 2:
        return turning.is_transposed(sinogram)
    if min(reader.rows, sinogram.shape[1]) < 16 or len(used) < 5:
        return False
    views = used[np.linspace(0, len(used), min(_WHOLE_VIEWS, len(used)), endpoint=False).astype(int)]
    frames = (reader.read(view[None], slice(None))[0] for view in views)
    rows, columns = zip(*((frame.mean(axis=1), frame.mean(axis=0)) for frame in frames), strict=True)
    return turning.lies_horizontal(np.array(rows), np.array(columns))


def _checked_angles(calibration: Calibration, sinogram: np.ndarray, used: np.ndarray, stated: bool) -> None:
    """Read the angles as radians if the views show that they are, or warn if their unit was `stated`."""
    geometry: Any = calibration.geometry
    span, radians = np.rad2deg(np.ptp(geometry.angles)), turning.were_radians(sinogram, geometry.angles[used])
    if radians and not stated:
        angles = np.rad2deg(geometry.angles)
        calibration.geometry = with_angles(geometry, angles if getattr(geometry, "pitch", 0) else angles % (2 * np.pi))
        calibration.found["radians"] = True
        note("views at like angles are alike only if the angles are radians, so they are taken as such")
    elif span < 6.5 and len(used) > 8:
        warn(
            "angles-span-tiny",
            "angles",
            f"the {len(used)} views span only {span:.3g}°; were radians given where degrees are expected?",
        )
    elif radians and span > 20:
        warn(
            "angles-look-like-radians",
            "angles",
            "the views fit their angles far better if those are radians, but they are taken as degrees; check --angles",
        )


def _object_columns(sinogram: np.ndarray) -> tuple[int, int] | None:
    some = sinogram[:: len(sinogram) // 64 + 1]
    thickest = np.quantile(some, 0.9, axis=0)
    least = 0.1 * thickest.max() + 3 * noise_level(some, 0)
    seen = np.flatnonzero(thickest - min(thickest.min(), 0.1 * thickest.max()) > least)
    return (int(seen[0]), int(seen[-1])) if len(seen) else None


def calibrate(reader: Reader, choices: Choices) -> Calibration:
    """Settle the views, the beam and the geometry. What is doubtful is warned of, with the flag that decides it."""
    scan, given = reader.scan, dict(choices.geometry)
    center = given.pop("center", None)
    automatic = isinstance(center, str) and center.lower() == "auto"
    find_roll = isinstance(given.get("roll"), str) and checks.choice(
        "roll, unless it is a number,", given.pop("roll").lower(), ["auto"]
    )
    if center is not None and not automatic:
        given["center"] = checks.number('center, unless it is "auto",', center)
    geometry: Any = stated_geometry(scan, filling_in(scan, given, choices.inherited) | given)
    turns = not isinstance(geometry, VectorBeam)
    find_center = turns and (automatic or (center is None and not scan.center_known))
    calibration = Calibration(reader, geometry)
    # Line integrals in memory, with a geometry that is vouched for, are taken as they are.
    vouched = scan.center_known and scan.direction_known and not (find_center or "angles" in given)
    if (
        vouched
        and not (find_roll or choices.align or scan.context.shifts is not None)
        and scan.logged
        and not reader.log
        and not isinstance(scan.projections, LazyFrames)
        and not choices.follow_beam
    ):
        calibration.dropped = _dropped(np.zeros(len(scan.projections), bool), choices.drop_views)
        return calibration

    rows = range(reader.rows)[telling_rows(geometry)]
    if not find_center and len(rows) > _FEW_ROWS:
        rows = rows[(len(rows) - _FEW_ROWS) // 2 :][:_FEW_ROWS]
    shaken = choices.align or scan.context.shifts is not None
    # An object that moves up and down may leave a few rows.
    moves, everywhere = shaken or bool(getattr(geometry, "tilt", 0)), slice(None, None, -(-reader.rows // 64))
    sinogram, blank = _sinogram(reader, everywhere if moves else slice(rows.start, rows.stop))
    calibration.dropped = _dropped(blank, choices.drop_views)
    sinogram = sinogram[used := np.setdiff1d(np.arange(len(sinogram)), calibration.dropped)]
    sideways = (
        turns
        and choices.axis != "vertical"
        and not (getattr(geometry, "pitch", 0) or moves)
        and _lies_the_other_way(reader, sinogram, used)
    )
    if sideways:
        remedy = "leave out --axis horizontal" if choices.axis else "pass --axis horizontal (else --axis vertical)"
        subject = (
            "the sinogram seems transposed"
            if len(geometry.detector_shape) == 1
            else "the rotation axis seems to lie horizontal in the frames as they are read"
        )
        warn("axis-horizontal", "axis", f"{subject}, and then the image is meaningless; {remedy}")
        return calibration
    if choices.follow_beam is not False:
        follow_the_beam(reader, sinogram, used, bool(choices.follow_beam), choices.log is not None)
    if not turns:
        if find_roll or choices.align:
            raise ValueError(
                "a geometry of per-view vectors has no roll or shifts to find; leave out --roll and --align"
            )
        return calibration
    if not choices.align and (shifts := instrument.stated_shifts(reader, geometry, used)) is not None:
        calibration.shifts, reader = shifts, instrument.steadied(reader, geometry, shifts)
        sinogram = np.array([reader.read(view[None], slice(rows.start, rows.stop))[0].mean(axis=0) for view in used])

    _checked_angles(calibration, sinogram, used, "angles" in given or scan.context.angle_unit_known)
    calibration.columns, geometry = _object_columns(sinogram), calibration.geometry
    # A record of version 1 does not say whether its centre was given or found. It stands unless the data contradict it.
    recorded = choices.inherited.get("center", -1) if find_center and not automatic else -1
    if inherits := 0 <= recorded < geometry.detector_shape[-1]:
        geometry = replace(geometry, center=recorded)
    may_reverse = not scan.direction_known and "angles" not in given
    if getattr(geometry, "tilt", 0):
        geometry, found = turning.centred_on_the_mean(geometry, sinogram, used) if find_center else (geometry, {})
        calibration.found |= found
    elif may_reverse if choices.align else not vouched:
        geometry, found = turning.aligned(geometry, sinogram, used, find_center and not choices.align, may_reverse)
        calibration.found |= found
    if inherits and abs(geometry.center - recorded) < 0.5:
        geometry = replace(geometry, center=recorded)
    elif inherits:
        note(f"the recipe's centre, {recorded:g}, is not this scan's; --center sets it")
    if choices.align:
        with_roll = bool(find_roll) or not ("roll" in given or choices.keep_roll)
        geometry, calibration.shifts, found = instrument.aligned(
            reader, geometry, used, with_roll, find_center, choices.backend
        )
        calibration.found |= found
    elif find_roll:
        geometry, found = instrument.with_found_roll(
            reader, geometry, used, center is None or automatic, choices.backend
        )
        calibration.found |= found
    elif "roll" not in given and not choices.keep_roll:
        instrument.check_roll(reader, geometry, used)
    calibration.geometry = geometry
    return calibration
