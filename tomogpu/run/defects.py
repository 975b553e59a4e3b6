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
    if isinstance(beam, TurningBeam) and len(views) > 1:
        radius = max(beam.center, columns - beam.center)
        turn = float(np.quantile(np.abs(np.diff(np.unwrap(beam.angles))), 0.9))
    motion = outliers.motion_of(radius, turn)
    if (shifts := so_far.calibration.shifts) is not None and len(views) > 1:
        shaken = int(np.ceil(np.quantile(np.abs(np.diff(shifts[views, 1])), 0.9)))
        motion = outliers.Motion(motion.reach + shaken, motion.slack + 2 * shaken)
    yield steps.Outliers(faulty, motion)


def stripes(so_far: Preparation, recipe: Recipe) -> Iterator[steps.Step]:
    """Yield the removal of rings."""
    if recipe.rings:
        yield steps.Rings(_axis(so_far.geometry))
