"""What is done about a roll and about shifts of the views: found if asked for, taken from the file, or warned of."""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomogpu import backends
from tomogpu.analytic.weights import arcs
from tomogpu.calibrate import moments
from tomogpu.calibrate.alignment import Alignment, align, read_binned, roll_of_views
from tomogpu.calibrate.calibration import Calibration, Finding, Findings
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.roll import Axis, find_axis
from tomogpu.calibrate.turning import warn_of_center
from tomogpu.calibrate.views import few_rows
from tomogpu.common.messages import note, warn
from tomogpu.geometry import ConeBeam, FanBeam, ParallelBeam, VectorBeam
from tomogpu.geometry.beams import TurningBeam, with_views, without_roll
from tomogpu.preprocess.center import UndecidedError, search, telling_rows
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.upright import Upright, moves_of
from tomogpu.settings.recipe import Recipe

# A roll is warned of if it moves the end rows by this many pixels, and by so many standard errors.
_BLURS, _CLEAR = 0.7, 5
# A roll is taken if its error moves the end rows by less than this many pixels, or is below this angle.
_SURE, _SURE_ANGLE = 0.3, np.deg2rad(0.1)
# A roll within so many standard errors of the stated one is no reason to move the views.
_NOISE = 2
# An error of this many pixels across the whole detector needs no second look.
_GOOD = 0.05
# A detector is offset if the axis lies this share of its width from its middle.
_OFFSET = 0.15
# The views that are read to check for a roll that nobody asked about, and the fewest rows at which that pays.
_GLANCE, _FEW_ROWS = 16, 48


def _is_sure(geometry: TurningBeam, error: float) -> bool:
    return error < max(_SURE_ANGLE, 2 * _SURE / max(geometry.detector_shape))


def _clear_of_noise(geometry: TurningBeam, roll: float, error: float) -> float:
    """Return the roll that was found, drawn back to the stated one as far as its error could explain it."""
    stated = vars(geometry).get("roll", 0.0)
    off = roll - stated
    return roll - (_NOISE * error) ** 2 / off if abs(off) > _NOISE * error else stated


def _undecided(geometry: TurningBeam, reason: object) -> None:
    warn(
        "roll-undecided",
        "roll",
        f"the data cannot decide the detector's roll ({reason}), so {np.rad2deg(vars(geometry).get('roll', 0)):g}° is "
        "taken; if the end slices are blurred, pass --roll DEGREES (roll=)",
    )


def _axis(reader: Reader, geometry: Any, used: np.ndarray, with_center: bool, backend: str) -> Axis:
    """Return what the mean view shows. If few rays have an opposite one, it shows little, and then all views help."""
    offset = abs(geometry.center / (geometry.detector_shape[-1] - 1) - 0.5) > _OFFSET
    try:
        axis = find_axis(reader, geometry, used, slice(1 + with_center))
    except UndecidedError:
        suits = isinstance(geometry, ParallelBeam) or (offset and isinstance(geometry, ConeBeam))
        if not (suits and reader.rows >= 16 and len(used) >= 8):
            raise
        axis = Axis(geometry.center, geometry.roll, np.inf, np.inf)
    all_paired = not (offset or arcs(geometry.angles[used], 2 * np.pi)[1])
    if all_paired or axis.roll_error * max(geometry.detector_shape) < _GOOD:
        return axis
    start = replace(geometry, center=axis.center, roll=axis.roll)
    roll, error = roll_of_views(reader, start, used, backends.select(backend))
    if error >= axis.roll_error:
        return axis
    roll += (axis.roll - roll) * error**2 / (error**2 + axis.roll_error**2)
    if with_center and axis.center_error < np.inf:
        axis = find_axis(reader, replace(start, roll=roll), used, slice(1, 2))
    return axis._replace(roll=roll, roll_error=error)


def _found_roll(reader: Reader, calibration: Calibration, with_center: bool, backend: str) -> Findings:
    """Yield the roll, and perhaps the centre, that the views show."""
    geometry: Any = calibration.beam
    try:
        axis = _axis(reader, geometry, calibration.used, with_center, backend)
        if not _is_sure(geometry, axis.roll_error):
            raise UndecidedError("the object is too round, too faint or seen from too short an arc")
    except UndecidedError as reason:
        _undecided(geometry, reason)
        return
    text = f"the detector's roll is found as {np.rad2deg(axis.roll):.3f}° ± {np.rad2deg(axis.roll_error):.3f}°"
    roll = _clear_of_noise(geometry, axis.roll, axis.roll_error)
    # The ends of a shorter scan show the centre less surely than all of its views do.
    if with_center and "center" in calibration.found and arcs(geometry.angles[calibration.used], 2 * np.pi)[1]:
        with suppress(UndecidedError):
            center = _upright_center(reader, replace(geometry, roll=roll), calibration.used)
            text += f", and the centre with it as {center:.2f}"
            error = float(np.hypot(axis.center_error, center - axis.center))
            yield Finding("center", center, error if error < np.inf else None)
    elif with_center and axis.center_error < np.inf:
        text += f", and the centre with it as {axis.center:.2f} ± {axis.center_error:.2f}"
        yield Finding("center", axis.center, axis.center_error)
    yield Finding("roll", roll, axis.roll_error, text)


def _upright_center(reader: Reader, geometry: Any, used: np.ndarray) -> float:
    """Return the centre at which opposite rays match, once the roll is undone."""
    step = Upright(geometry, np.zeros((len(geometry.angles), 2)))
    rows = telling_rows(geometry)
    given = step.source_rows(rows, reader.rows)
    turned = (step.apply(backends.select("cpu"), reader.read(view, given), given, view) for view in used[:, None])
    sinogram = np.array([step.wanted(y, given, rows)[0].mean(axis=0) for y in turned])
    return search(sinogram, with_views(without_roll(geometry), used)).center


def _check_roll(reader: Reader, geometry: Any, used: np.ndarray) -> None:
    """Warn if a few views show a roll that blurs the end slices."""
    if reader.rows < _FEW_ROWS or len(used) < 2 * _GLANCE:
        return
    for most in (_GLANCE, 12 * _GLANCE):  # in a few views, small features can feign a roll
        try:
            axis = find_axis(reader, geometry, used, slice(2), most)
        except UndecidedError:
            return
        if (off := abs(axis.roll - geometry.roll)) * reader.rows / 2 < _BLURS or off < _CLEAR * axis.roll_error:
            return
    warn(
        "roll-suspected",
        "roll",
        f"the axis seems to lean on the detector, by a roll of {np.rad2deg(axis.roll):.2f}°, which blurs the end "
        'slices; pass --roll auto (roll="auto"), or --roll 0 if it does not',
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Steadied(Reader):
    """A reader whose `read` undoes the views' shifts."""

    step: Upright

    def read(self, views: np.ndarray, rows: slice) -> np.ndarray:
        rows = slice(*rows.indices(self.rows)[:2])
        given = self.step.source_rows(rows, self.rows)
        y = self.step.apply(backends.select("cpu"), super().read(views, given), given, views)
        return self.step.wanted(y, given, rows)


def _steadied(calibration: Calibration, shifts: np.ndarray | None) -> Reader:
    if shifts is None:
        return calibration.reader
    return _Steadied(**vars(calibration.reader), step=Upright(without_roll(calibration.beam), shifts))


def stop_at_vectors(calibration: Calibration, recipe: Recipe) -> Findings:
    """Per-view vectors leave nothing of the geometry to be found."""
    if isinstance(calibration.geometry, VectorBeam) and (recipe.align or recipe.roll is not None):
        raise ValueError("a geometry of per-view vectors has no roll or shifts to find; leave out --roll and --align")
    yield Finding("settled", isinstance(calibration.geometry, VectorBeam))


def roll_of_detector(calibration: Calibration, recipe: Recipe) -> Findings:
    """Find the roll if that is asked for, or else warn of one that nobody has stated."""
    if recipe.align:
        return
    reader = _steadied(calibration, calibration.shifts)
    if isinstance(recipe.roll, str):
        with_center = recipe.center is None or isinstance(recipe.center, str)
        yield from _found_roll(reader, calibration, with_center, recipe.backend)
    elif recipe.roll is None and not recipe.roll_known:
        _check_roll(reader, calibration.beam, calibration.used)


def _warn_of_shifts(found: Alignment) -> None:
    if not found.whole:
        warn(
            "align-drift-undecided",
            "align",
            "the object is wider than the detector, so --align cannot tell a slow drift from its shape; "
            "check that small features come out round",
        )
    elif (error := found.match.shift_error) > 0.5 and found.match.shifts.any():
        text = f"--align knows the shifts only to about {error:.1f} pixels, so the image may be blurred"
        warn("align-imprecise", "align", text)


def shifts_of_views(calibration: Calibration, recipe: Recipe) -> Findings:
    """Find each view's shift if that is asked for, and with them the roll and the centre."""
    if not recipe.align:
        return
    reader = calibration.reader
    geometry = calibration.beam
    used = calibration.used
    if len(used) < 8 or geometry.detector_shape[-1] < 16:
        raise ValueError(
            f"--align (align=) needs 8 views of 16 columns or more, not {len(used)} of {geometry.detector_shape[-1]}"
        )
    with_roll = isinstance(recipe.roll, str) or (recipe.roll is None and not recipe.roll_known)
    backend = backends.select(recipe.backend)
    with_center = calibration.finds_center(recipe)
    found = align(reader, geometry, used, with_roll, with_center, backend)
    _, roll, _, roll_error = found.match
    if with_roll and _is_sure(geometry, roll_error / 3):
        text = f"the axis is found at a roll of {np.rad2deg(roll):.2f}° ± {np.rad2deg(roll_error):.2f}°"
        yield Finding("roll", _clear_of_noise(geometry, roll, roll_error), roll_error, text)
    elif with_roll and not isinstance(geometry, FanBeam) and reader.rows >= 16:
        _undecided(geometry, "the object shows it too little")
        if roll != geometry.roll:
            found = align(reader, geometry, used, False, with_center, backend)
    shifts = np.zeros((len(geometry.angles), 2))
    shifts[used] = found.match.shifts
    moved = shifts.any()
    if with_center:
        off = found.match.shifts[:, 1].mean()
        shifts[used, 1] -= off
        center = float(geometry.center + off)
        if found.centered or "center" in calibration.found:
            yield Finding("center", center, note=f"the rotation centre is found at column {center:.2f}")
        else:
            warn_of_center(replace(geometry, center=center), "opposite rays do not show it")
            yield Finding("center", center)
    size = np.sqrt((shifts[used] ** 2).mean(axis=0))
    if moved:
        note(f"the views are aligned: they lay {size[1]:.2f} columns and {size[0]:.2f} rows off, as RMS")
    else:
        note("no shifts make the views fit each other clearly better, so they are left as they are")
    _warn_of_shifts(found)
    yield Finding("shifts", shifts)
    yield Finding("shift_error", found.match.shift_error)


def stated_shifts(calibration: Calibration, recipe: Recipe) -> Findings:
    """Take the shifts that the file brings. Makers count them in either direction, so the views decide that."""
    stated = calibration.reader.scan.context.shifts
    if recipe.align or stated is None or np.abs(stated).max() < 0.02:
        return
    used = calibration.used
    order = used[np.argsort(calibration.beam.angles[used], kind="stable")]
    # Runs of neighbours show a jitter, and their spread over the scan shows a drift.
    some = np.sort(order[np.arange(len(order)) // 6 % -(-len(order) // 72) == 0])
    y, beam, factors = read_binned(calibration.reader, calibration.beam, some, 256)
    y = y - moments.borders(y).air[:, None, None]
    costs = {}
    for signs in itertools.product((1, -1), repeat=2):
        moved = kernels_of(backends.select("cpu")).moved(y, moves_of(beam, 0, stated[some] * signs / factors), 0)
        costs[signs] = moments.inconsistency(moved, beam.angles)
    signs = tuple(
        -1 if costs[flip][axis] < 0.7 * costs[1, 1][axis] else 1 for axis, flip in enumerate([(-1, 1), (1, -1)])
    )
    note(
        f"the file's shifts of its views, by up to {np.abs(stated).max():.1f} pixels, are applied"
        + "".join(
            f"; the views fit better with the {name} ones reversed"
            for name, s in zip(("vertical", "horizontal"), signs, strict=True)
            if s < 0
        )
    )
    reader = _steadied(calibration, stated * signs)
    rows = few_rows(calibration, recipe)
    yield Finding("shifts", stated * signs)
    yield Finding("sinogram", np.array([reader.read(view[None], rows)[0].mean(axis=0) for view in used]))
