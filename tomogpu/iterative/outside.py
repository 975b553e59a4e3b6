"""Whether the rays carry matter that lies outside the grid. A solver would heap it into the voxels that it has."""

from dataclasses import replace

import numpy as np

from tomogpu.backends import Array, arrays
from tomogpu.common.messages import warn
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import as_volume
from tomogpu.geometry.path import path_of
from tomogpu.geometry.poses import Poses, unit
from tomogpu.geometry.rays import in_indices
from tomogpu.geometry.sampling import slice_positions
from tomogpu.iterative.order import scattered
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import Projector

_VIEWS = 8
_ROWS = 16
# The share of a view's squared readings that may lie on rays which pass beside the grid. SART is then some 5 % off.
_BESIDE = 0.001
# That of all views on rays which pass above or below it. In a helix, such matter harms only the last of many slices.
_BEYOND = 0.002
_BEYOND_HELIX = 0.05
# The noise's share of a sum counts up to so many times its scatter.
_CHANCE = 6
# So few readings above zero that their sum is within this many times their norm may be noise.
_FEW = 3
# Air may read up to this share of the largest reading.
_AIR = 0.05


def _rays(poses: Poses, shape: tuple[int, ...], rows: np.ndarray) -> np.ndarray:
    """Return three masks of the rays of some rows: they concern the grid, pass beside it, and miss it in any way.

    A level ray above or below it belongs to other slices' problems.
    """
    point, direction = np.broadcast_arrays(*poses.lines(rows))
    direction = unit(direction)
    is_level = np.abs(direction[..., 0]) < 1e-6
    direction = np.where(np.abs(direction) > 1e-9, direction, 1e-12)
    # A voxel is interpolated as far as its neighbours' centres.
    enter, leave = np.sort([(-1 - point) / direction, (shape - point) / direction], axis=0)
    is_other = poses.parallel & is_level & (enter[..., 0] * leave[..., 0] > 0)
    is_beside = enter[..., 1:].max(axis=-1) > leave[..., 1:].min(axis=-1)
    return np.array([np.ones_like(is_other), is_beside, enter.max(axis=-1) > leave.min(axis=-1)]) & ~is_other


def _some_rays(A: Projector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some views and rows, and the masks of their `_rays`."""
    poses, grid = poses_of(A.geometry), as_volume(A.grid)
    ahead = unit(poses.central)  # along its sides, the grid's shadow is narrowest
    views = np.unique(np.r_[scattered(_VIEWS, poses.shape[0]), ahead.argmin(axis=0), ahead.argmax(axis=0)])
    rows = np.arange(poses.rows)
    if poses.planar:
        rows = rows[np.abs(slice_positions(poses, grid) - (grid.shape[0] - 1) / 2) < (grid.shape[0] + 1) / 2]
        grid = replace(grid, offset=(0, *grid.offset[1:]))
    rows = rows[:: len(rows) // _ROWS + 1]
    lines = np.zeros(1) if poses.planar else rows - (poses.rows - 1) / 2
    return views, rows, _rays(in_indices(poses.subset(views), grid), grid.shape, lines)


def _share(readings: np.ndarray, chosen: np.ndarray) -> float:
    """Return that of some rays in the squares of the readings beyond the air's."""
    air = min(np.quantile(readings[chosen], 0.5), _AIR * readings.max())
    # The product of two neighbours is a square without the noise.
    squares = (readings[..., 1:] - air) * (readings[..., :-1] - air) * (chosen[..., 1:] & chosen[..., :-1])
    return (squares.sum() - _CHANCE * np.linalg.norm(squares.clip(None, 0))) / ((readings**2).sum() or 1)


def _is_helix(A: Projector) -> bool:
    path = path_of(poses_of(A.geometry))
    return bool(np.ptp(path.climb.heights) > path.pixel[1])


def check_outside(A: Projector, y: Array, weights: Array | None) -> None:
    """Warn if the rays that miss the grid read much."""
    if arrays.in_parts(y):  # a run has chosen the grid
        return
    views, rows, (is_own, is_beside, is_missed) = _some_rays(A)
    if not (len(rows) and is_missed.any()):
        return
    backend = binding_of(A).backend

    def sample(values: Array) -> np.ndarray:
        index = backend.asarray((views[:, None] * y.shape[1] + rows).ravel(), np.int64)
        lines = backend.xp.take(values.reshape(-1, y.shape[2]), index, axis=0)
        return backend.to_host(lines).reshape(len(views), len(rows), -1).astype(float)

    readings = sample(y) * is_own * (1 if weights is None else sample(weights) > 0)
    is_beside, is_missed = (np.broadcast_to(mask, readings.shape) for mask in (is_beside, is_missed))
    if readings[is_missed].sum() <= _FEW * np.linalg.norm(readings[is_missed]):
        return
    is_wide = any(_share(view, own) > _BESIDE for view, own in zip(readings, is_beside, strict=True) if own.any())
    beyond = _BEYOND_HELIX if _is_helix(A) else _BEYOND
    if is_wide or _share(readings, is_missed) > beyond:
        warn(
            "grid-cuts-object",
            "size" if is_wide else None,
            f"the rays carry much that the grid cannot hold: the object is {'wider' if is_wide else 'taller'} than it, "
            "or lies elsewhere. A solver heaps such matter into the grid, so solve on one that holds the whole object, "
            "and cut the region from that; fbp takes any region",
        )
