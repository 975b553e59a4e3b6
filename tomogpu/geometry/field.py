"""The grid that holds what the views of a path see."""

import numpy as np

from tomogpu.geometry.axis import ROUNDING, at_axis, inwards, rightwards
from tomogpu.geometry.grid import Grid
from tomogpu.geometry.path import Path
from tomogpu.geometry.poses import unit

# Views that shake show their middle only roughly. So the grid stays at the origin if that is within so many times their
# scatter, and within this share of the grid's size.
_SCATTERS = 20
_NEAR = 0.1
# A ConeBeam's detector leans by at most 80°.
_LEAST_AHEAD = 0.17


def _as_our_beams(path: Path) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a pixel's size and the heights that are seen, as a rolled or tilted ParallelBeam or ConeBeam counts them.

    Return None if the detector does not stand as theirs do.
    """
    poses = path.poses
    if poses.planar or path.sources is not None or path.is_sideways:
        return None
    if poses.parallel:  # where the middle row crosses the axis
        across, along = at_axis(poses, 1) - path.seen
        return (path.pixel, path.seen[1] - path.seen[0] * along / across) if all(abs(along) < abs(across)) else None
    normal = unit(np.cross(poses.column_step, poses.row_step))
    normal *= np.sign((normal * poses.central).sum(axis=1, keepdims=True))
    ahead = (normal * inwards(poses)).sum(axis=1)
    sides = np.linalg.norm([poses.column_step, poses.row_step], axis=2)
    row = -(poses.central * poses.row_step).sum(axis=1) / sides[1] ** 2
    is_aimed = ahead.min() > _LEAST_AHEAD and np.abs((normal * rightwards(poses)).sum(axis=1)).max() < 100 * ROUNDING
    if not is_aimed or (ahead.min() < 1 - ROUNDING and np.abs(row).max() > poses.rows):
        return None
    source_axis = np.hypot(*poses.source[:, :2].T) / ahead
    sides *= source_axis / (normal * poses.central).sum(axis=1)
    heights = poses.source[:, 2] + source_axis * normal[:, 2] - row * sides[1] * np.sign(poses.row_step[:, 2])
    return np.median(sides, axis=1), heights


def _scatter(path: Path) -> np.ndarray:
    """Return that of the views across the axis and along it."""
    across, along = path.astray.std(axis=1)
    return np.array([across if path.poses.parallel else np.hypot(*path.whole.source[:, :2].T).std(), along])


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.12g}") for value in values]


def _grid(shape: np.ndarray, sides: np.ndarray, middle: np.ndarray, is_planar: bool) -> Grid:
    """Return it from its (x, y, z)."""
    order = [1, 0] if is_planar else [2, 1, 0]
    counts = np.maximum(shape.round(), 1).astype(int)
    return Grid(counts[order].tolist(), voxel_size=_rounded(sides[order]), offset=_rounded(middle[order]))


def field_of(path: Path) -> Grid:
    """Return a grid as wide and as tall as the detector, with voxels of the pixels' size at the axis.

    A long helix makes it as tall as its travel, less a turn.
    """
    poses = path.poses
    if path.miss:
        height, width = poses.pixel_at_axis()
        shape = np.array([poses.columns, poses.columns, poses.rows])
        middle = np.where(np.abs(path.frame.origin) > ROUNDING * width, path.frame.origin, 0)
        return _grid(shape, np.array([width, width, height]), middle, poses.planar)

    pixel, heights = _as_our_beams(path) or (path.pixel, path.seen[1])
    wide, tall = path.extent / path.pixel * pixel
    tall = max(tall, np.ptp(path.climb.heights) - 2 * np.pi * abs(path.climb.rise))
    axis = path.frame.turn[2]
    size = tall * np.abs(axis) + wide * np.sqrt((1 - axis**2).clip(0))
    is_along = np.abs(axis).argmax() == np.arange(3)
    sides = np.where(is_along, pixel[1], pixel[0])

    middle = path.frame.origin + axis * (heights - path.climb.heights).mean()
    across, along = _scatter(path)
    doubt = np.minimum(_SCATTERS * np.where(is_along, along, across), _NEAR * size) + ROUNDING * size
    return _grid(size / sides, sides, np.where(np.abs(middle) > doubt, middle, 0), poses.planar)
