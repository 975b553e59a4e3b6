"""The corrections of the detector's faults, with what the geometry tells of the object's motion."""

from collections.abc import Iterator

import numpy as np

from tomogpu.geometry import Geometry
from tomogpu.geometry.beams import TurningBeam
from tomogpu.preprocess import outliers, steps
from tomogpu.preprocess.upright import pivot, turning
from tomogpu.run.preparation import Preparation
from tomogpu.settings.recipe import Recipe


def _axis(beam: Geometry) -> np.ndarray | None:
    """Return the column at which the rotation axis crosses each row, if the beam states one."""
    if not isinstance(beam, TurningBeam):
        return None
    row, column = pivot(beam)
    down, right = turning(beam, vars(beam).get("roll", 0.0))[:, 0]
    return column + (np.arange((1, *beam.detector_shape)[-2]) - row) * right / down


def _turn(angles: np.ndarray, share: float = 0.9) -> float:
    """Return the step within which lies this share of those between some angles."""
    return float(np.quantile(np.abs(np.diff(np.unwrap(angles))), share))


def _order_by_angle(beam: Geometry, recipe: Recipe) -> np.ndarray | None:
    """Return the order of the views' angles, if they were taken in another, as in several passes.

    In a time series, a view is most like those that were taken beside it.
    """
    if recipe.time_window or not isinstance(beam, TurningBeam) or vars(beam).get("pitch") or len(beam.angles) < 3:
        return None
    places = beam.angles % (2 * np.pi)
    order = np.argsort(places, kind="stable")
    order = np.roll(order, -np.diff(places[order], prepend=places.max() - 2 * np.pi).argmax())
    is_mixed = any(_turn(beam.angles, share) > 1.9 * _turn(places[order], share) > 0 for share in (0.9, 1))
    return order if is_mixed else None


def stray_pixels(so_far: Preparation, recipe: Recipe) -> Iterator[steps.Step]:
    """Yield the removal of outliers, which must be the first step."""
    if not recipe.outliers:
        return
    beam = so_far.geometry
    views = so_far.views
    rows, columns = so_far.shapes[0]
    probes = so_far.calibration.reader.read(views[outliers.probed(len(views))], slice(0, rows))
    # The removal of rings saves what a faulty column did measure, unless binning has mixed it with others.
    lines = not recipe.rings or recipe.binning > 1
    faulty = outliers.faulty_pixels(probes, _axis(beam), outliers.THRESHOLD, lines)
    radius = columns / 2
    turn = 2 * np.pi / len(views)
    ranks = None
    if isinstance(beam, TurningBeam) and len(views) > 1:
        radius = max(beam.center, columns - beam.center)
        turn = _turn(beam.angles)
        if (order := _order_by_angle(beam, recipe)) is not None:
            turn = _turn(beam.angles[order])
            ranks = np.zeros(views[-1] + 1, int)
            views = views[order]
            ranks[views] = np.arange(len(views))
    motion = outliers.motion_of(radius, turn)
    if (shifts := so_far.calibration.shifts) is not None and len(views) > 1:
        shaken = int(np.ceil(np.quantile(np.abs(np.diff(shifts[views, 1])), 0.9)))
        motion = outliers.Motion(motion.reach + shaken, motion.slack + 2 * shaken)
    yield steps.Outliers(faulty, motion, ranks)


def stripes(so_far: Preparation, recipe: Recipe) -> Iterator[steps.Step]:
    """Yield the removal of rings."""
    if recipe.rings:
        yield steps.Rings(_axis(so_far.geometry), _order_by_angle(so_far.geometry, recipe))
