"""Whether the object fits the grid, and the arc the method."""

import math

import numpy as np

from tomogpu.analytic.weights import arcs, far_off_centre, is_laminography, sideways
from tomogpu.calibrate.calibration import Calibration
from tomogpu.common.messages import note, warn
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.beams import TurningBeam, default_grid, poses_of, with_views
from tomogpu.geometry.grid import as_volume
from tomogpu.geometry.path import azimuths, path_of
from tomogpu.geometry.rays import corners, in_indices
from tomogpu.methods import Method, method_of
from tomogpu.run.preparation import Preparation
from tomogpu.settings.recipe import Recipe

_TURN = 2 * np.pi
# The share of the lines through the object that may go unmeasured: for a direct method, and for one without labels.
_DIRECT_LACK = 0.025
_ITERATIVE_LACK = 0.45
# A slice with its margin is at most so many voxels wide for each column. Finer ones would take too long.
_FINEST = 4


def check_grid(calibration: Calibration, width: int) -> None:
    """Warn if the default grid cuts off a part of the object that the detector sees."""
    if not calibration.outline or calibration.in_doubt or not isinstance(calibration.geometry, TurningBeam):
        return
    center = calibration.beam.center
    count = calibration.beam.detector_shape[-1]
    first, last = calibration.outline.shadow.columns
    reach = max(center - first, last - center) + 0.5
    if reach > 1.06 * count / 2 + 1:
        size = round(width * min(1.05 * reach, max(center, count - 1 - center) + 0.5) / count) * 2
        text = f"the axis is off centre, and the default grid cuts off the object; pass --size {size} (size=)"
        warn("grid-cuts-object", "size", f"{text} to see it whole")


def _unmeasured(geometry: Geometry, columns: slice) -> tuple[float, float]:
    """Return the share of the lines through some columns that no view has, and the arc that would have them all."""
    poses = path_of(poses_of(geometry)).poses
    scanned = arcs(azimuths(poses), _TURN)[1]
    side = sideways(poses.subset(np.arange(1)))
    if not scanned or is_laminography(poses) or far_off_centre(side) or vars(geometry).get("pitch"):
        return 0.0, 0.0  # these have their own warnings
    fans = np.zeros(1) if poses.parallel else np.linspace(side[0, columns][0], side[0, columns][-1], 16)
    angles = np.linspace(0, _TURN, 720, endpoint=False)[:, None]
    missed = np.ones((len(angles), len(fans)), bool)
    for start, extent in scanned:
        missed &= ((angles - start) % _TURN > extent) & ((angles + np.pi - 2 * fans - start) % _TURN > extent)
    return float(missed.mean()), np.pi + 2 * np.abs(fans).max()


def check_arc(preparation: Preparation, method: Method) -> None:
    """Warn if the views cover too little for the method."""
    outline = None if preparation.calibration.in_doubt else preparation.calibration.outline
    if method.labels is not False or method.foreign or not outline or len(preparation.views) < 8:
        return
    measured = preparation.geometries[0]
    share, needed = _unmeasured(measured, slice(outline.shadow.columns[0], outline.shadow.columns[1] + 1))
    if share > (_DIRECT_LACK if method.direct else _ITERATIVE_LACK):
        parts = arcs(azimuths(path_of(poses_of(measured)).poses), _TURN)[1]
        arc = sum(extent for _, extent in parts)
        whole = " in one piece" if len(parts) > 1 else ""
        better = "--method segment (method=) restores a few materials" + ", and tv much of any object" * method.direct
        warn(
            "arc-too-short",
            "method",
            f"the arc of {np.rad2deg(arc):.0f}° is too short for {method.name}, which needs "
            f"{np.rad2deg(needed):.0f}°{whole} here, so edges along the missing rays are smeared; {better}",
        )


def _outside(calibration: Calibration, grid: Grid) -> int:
    """Return the voxels that a grid lacks on each side, if any ray that misses it meets matter."""
    if not calibration.outline or not isinstance(beam := calibration.geometry, TurningBeam):
        return 0
    shadow, views, _ = calibration.outline
    poses = poses_of(with_views(beam, views))
    volume = as_volume(grid)
    column, _, depth = np.moveaxis(in_indices(poses, volume).to_pixels() @ corners(volume.shape), 1, 0)
    column = column / np.maximum(depth, 1e-9)
    slack = poses.columns // 128 + 2.5  # the shadow is smoothed
    left, right = shadow.spans.T
    if not (np.any(left < column.min(axis=1) - slack) or np.any(right > column.max(axis=1) + slack)):
        return 0
    reach = shadow.reach(beam.center) * default_grid(beam).voxel_size[-1] / grid.voxel_size[-1]
    return max(math.ceil(1.02 * reach - volume.shape[-1] / 2), 0)


def margins(preparation: Preparation, unpadded: Geometry, grid: Grid, recipe: Recipe) -> tuple[int, int]:
    """Return the voxels around each slice that the padding takes, and those that the object takes beyond the grid.

    A method that did not solve for them too would heap their matter into the rest.
    """
    method = method_of(recipe.method)
    if method.direct:
        return 0, 0
    columns = unpadded.detector_shape[-1]
    sides = preparation.calibration.found.get("pad", [(preparation.geometry.detector_shape[-1] - columns) // 2])
    padding = round(max(sides) * default_grid(unpadded).voxel_size[-1] / grid.voxel_size[-1])
    outside = _outside(preparation.calibration, grid)
    if not outside or method.foreign or "margin" in recipe.began_without:
        return padding, 0
    # Such options have the shape of the grid that the method gets.
    bound = [name for name, kind in method.arrays.items() if kind == "volume" and np.ndim(recipe.options.get(name, 0))]
    bound += [name for name in method.files if recipe.options.get(name) is not None]
    if bound or grid.shape[-1] + 2 * outside > _FINEST * columns:
        text = f"the object is larger than the grid, and {method.name} heaps what lies outside into it"
        if recipe.size is not None:  # `check_grid` has seen to the default one
            warn("grid-cuts-object", "size", f"{text}; pass --size {grid.shape[-1] + 2 * outside} (size=)")
        return padding, 0
    note(f"the object is larger than the grid, so {outside} more voxels on each side are solved for too, and dropped")
    return padding, outside
