"""What is done about a roll and about shifts of the views: found if asked for, taken from the file, or warned of."""

import copy
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu import backends
from tomogpu.analytic.weights import arcs
from tomogpu.calibrate import moments
from tomogpu.calibrate.alignment import align, read_binned, roll_of_views
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.roll import Axis, find_axis
from tomogpu.common.messages import note, warn
from tomogpu.geometry import ParallelBeam, VectorBeam
from tomogpu.geometry.beams import without_roll
from tomogpu.preprocess.center import UndecidedError
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.upright import Upright, moves_of

# A roll is warned of if it moves the end rows by this many pixels, and by so many standard errors.
_BLURS, _CLEAR = 0.7, 5
# A roll is taken if its error moves the end rows by less than this many pixels, or is below this angle.
_SURE, _SURE_ANGLE = 0.3, np.deg2rad(0.1)
# An error of this many pixels across the whole detector needs no second look.
_GOOD = 0.05
# The views that are read to check for a roll that nobody asked about, and the fewest rows at which that pays.
_GLANCE, _FEW_ROWS = 16, 48
Found = dict[str, Any]


def _is_sure(geometry: Any, error: float) -> bool:
    return error < max(_SURE_ANGLE, 2 * _SURE / max(geometry.detector_shape))


def _undecided(geometry: Any, reason: Any) -> None:
    warn(
        "roll-undecided",
        "roll",
        f"the data cannot decide the detector's roll ({reason}), so {np.rad2deg(getattr(geometry, 'roll', 0)):g}° is "
        "taken; if the end slices are blurred, pass --roll DEGREES (roll=)",
    )


def _axis(reader: Reader, geometry: Any, used: np.ndarray, with_center: bool, backend: str) -> Axis:
    """Return what the mean view shows. Less than a full turn gives that from few rays, so then all views help."""
    try:
        axis = find_axis(reader, geometry, used, slice(1 + with_center))
    except UndecidedError:
        if not (isinstance(geometry, ParallelBeam) and reader.rows >= 16 and len(used) >= 8):
            raise
        axis = Axis(geometry.center, geometry.roll, np.inf, np.inf)
    if axis.roll_error * max(geometry.detector_shape) < _GOOD or not arcs(geometry.angles[used], 2 * np.pi)[1]:
        return axis
    start = replace(geometry, center=axis.center, roll=axis.roll)
    roll, error = roll_of_views(reader, start, used, backends.select(backend))
    if error >= axis.roll_error:
        return axis
    roll += (axis.roll - roll) * error**2 / (error**2 + axis.roll_error**2)
    if with_center and axis.center_error < np.inf:
        axis = find_axis(reader, replace(start, roll=roll), used, slice(1, 2))
    return axis._replace(roll=roll, roll_error=error)


def with_found_roll(
    reader: Reader, geometry: Any, used: np.ndarray, with_center: bool, backend: str
) -> tuple[Any, Found]:
    """Return the geometry with the roll, and perhaps the centre, that the views show; and what was found."""
    try:
        axis = _axis(reader, geometry, used, with_center, backend)
        if not _is_sure(geometry, axis.roll_error):
            raise UndecidedError("the object is too round, too faint or seen from too short an arc")
    except UndecidedError as reason:
        _undecided(geometry, reason)
        return geometry, {}
    with_center = with_center and axis.center_error < np.inf
    note(
        f"the detector's roll is found as {np.rad2deg(axis.roll):.3f}° ± {np.rad2deg(axis.roll_error):.3f}°"
        + f", and the centre with it as {axis.center:.2f} ± {axis.center_error:.2f}" * with_center
    )
    found = {name: value for name, value in axis._asdict().items() if with_center or name.startswith("roll")}
    return replace(geometry, center=axis.center, roll=axis.roll), found


def check_roll(reader: Reader, geometry: Any, used: np.ndarray) -> None:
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


def _for_all_views(shifts: np.ndarray, used: np.ndarray, count: int) -> np.ndarray:
    every = np.zeros((count, 2))
    every[used] = shifts
    return every


def aligned(
    reader: Reader, geometry: Any, used: np.ndarray, with_roll: bool, with_center: bool, backend: str
) -> tuple[Any, np.ndarray, Found]:
    """Return the geometry, each stored view's shift, and what was found."""
    if isinstance(geometry, VectorBeam):
        raise ValueError("a geometry of per-view vectors cannot be aligned; leave out --align (align=)")
    if len(used) < 8 or geometry.detector_shape[-1] < 16:
        raise ValueError(
            f"--align (align=) needs 8 views of 16 columns or more, not {len(used)} of {geometry.detector_shape[-1]}"
        )
    own = backends.select(backend)
    found = align(reader, geometry, used, with_roll, own)
    record: Found = {}
    if with_roll and _is_sure(geometry, found.roll_error / 3):
        geometry, record = replace(geometry, roll=found.roll), {"roll": found.roll, "roll_error": found.roll_error}
        note(f"the axis is found at a roll of {np.rad2deg(found.roll):.2f}° ± {np.rad2deg(found.roll_error):.2f}°")
    elif with_roll and hasattr(geometry, "roll") and reader.rows >= 16:
        _undecided(geometry, "the object shows it too little")
        found = found if found.roll == geometry.roll else align(reader, geometry, used, False, own)
    if with_center:
        off = found.shifts[:, 1].mean()
        geometry, record["center"] = replace(geometry, center=geometry.center + off), float(geometry.center + off)
        found.shifts[:, 1] -= off
        note(f"the rotation centre is found at column {geometry.center:.2f}")
    size = np.sqrt((found.shifts**2).mean(axis=0))
    note(f"the views are aligned: they lay {size[1]:.2f} columns and {size[0]:.2f} rows off, as RMS")
    if not found.confined:
        warn(
            "align-drift-undecided",
            "align",
            "the object is wider than the detector, so --align cannot tell a slow drift from its shape; "
            "check that small features come out round",
        )
    elif found.shift_error > 0.5:
        warn(
            "align-imprecise",
            "align",
            f"--align knows the shifts only to about {found.shift_error:.1f} pixels, so the image may be blurred",
        )
    shifts = _for_all_views(found.shifts, used, len(geometry.angles))
    return geometry, shifts, record | {"shift_error": found.shift_error}


def stated_shifts(reader: Reader, geometry: Any, used: np.ndarray) -> np.ndarray | None:
    """Return the shifts that the file brings. Makers count them in either direction, so the views decide that."""
    stated = reader.scan.context.shifts
    if stated is None or isinstance(geometry, VectorBeam) or np.abs(stated).max() < 0.02:
        return None
    order = used[np.argsort(geometry.angles[used], kind="stable")]
    # Runs of neighbours show a jitter, and their spread over the scan shows a drift.
    some = np.sort(order[np.arange(len(order)) // 6 % -(-len(order) // 72) == 0])
    y, beam, factors = read_binned(reader, geometry, some, 256)
    y, costs = y - moments.borders(y).air[:, None, None], {}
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
    return stated * signs


def steadied(reader: Reader, geometry: Any, shifts: np.ndarray) -> Reader:
    """Return a reader whose `read` undoes the shifts."""
    step, other = (
        Upright(without_roll(geometry), shifts),
        copy.copy(reader),
    )

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        given = step.source_rows(rows := slice(*rows.indices(reader.rows)[:2]), reader.rows)
        return step.wanted(step.apply(backends.select("cpu"), reader.read(views, given), given, views), given, rows)

    other.read = read  # type: ignore[method-assign]
    return other
