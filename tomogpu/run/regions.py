"""The part of a scan and of its volume that a run is asked for."""

import math
from dataclasses import replace

import numpy as np

from tomogpu.common import checks
from tomogpu.geometry import ConeBeam, Geometry, Grid
from tomogpu.geometry.beams import default_grid, poses_of
from tomogpu.geometry.rays import in_indices, rows_seeing
from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess.reference import binned

# An end row shows matter if it reads this share of the densest row.
_MATTER = 0.05


def scan_grid(geometry: Geometry, size: int | None, voxel_size: float | None) -> Grid:
    """Return the default grid, with another width or cubic voxels of another size if asked."""
    grid = default_grid(geometry)
    shape, sides = grid.shape, grid.voxel_size
    if voxel_size is not None:
        side = checks.positive("voxel_size", voxel_size)
        shape = tuple(max(1, round(n * s / side)) for n, s in zip(shape, sides, strict=True))
        sides = (side,) * len(shape)
    if size is not None:
        shape = (*shape[:-2], *[checks.count("size", size)] * 2)
    return Grid(shape, voxel_size=sides, offset=grid.offset)


def with_margin(grid: Grid, margin: int) -> Grid:
    """Return the grid with so many more voxels around each slice."""
    return replace(grid, shape=(*grid.shape[:-2], *(n + 2 * margin for n in grid.shape[-2:])))


def needed_rows(geometry: Geometry, grid: Grid) -> tuple[Geometry, Grid, slice]:
    """Narrow a stack to the detector rows that see the grid. Return it, the grid as it sees it, and the rows."""
    if len(grid.shape) == 2 or not poses_of(geometry).planar:
        return geometry, grid, slice(0, poses_of(geometry).rows)
    rows, columns = geometry.detector_shape
    pitch = default_grid(geometry).voxel_size[0]
    middle = (rows - 1) / 2 - grid.offset[0] / pitch
    reach = grid.shape[0] * grid.voxel_size[0] / pitch / 2
    first = min(max(math.floor(middle - reach + 0.501), 0), rows - 1)
    stop = max(min(math.ceil(middle + reach + 0.499), rows), first + 1)
    shift = (rows - first - stop) / 2 * pitch
    moved = replace(grid, offset=(grid.offset[0] - shift, *grid.offset[1:]))
    return replace(geometry, detector_shape=(stop - first, columns)), moved, slice(first, stop)


def rows_of_cone(geometry: ConeBeam, grid: Grid) -> slice:
    """Return the detector rows whose rays meet a grid."""
    poses = poses_of(geometry)
    return rows_seeing(in_indices(poses, grid).to_pixels(), grid.shape, slice(0, grid.shape[0]), poses.rows)[0]


def with_rows(geometry: ConeBeam, rows: slice) -> Geometry:
    """Return a cone beam with only these rows."""
    shape = rows.stop - rows.start, geometry.detector_shape[1]
    return replace(geometry, detector_shape=shape, center_row=geometry.center_row - rows.start)


def overhang(
    geometry: ConeBeam, grid: Grid, rows: slice, some: np.ndarray | None
) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the `repeated` rows and the further slices of a `ScanProblem`, for an object that goes on beyond the grid.

    They are added at those ends where a cone's `rows` show matter in `some` views; or else at both.
    """
    filled = np.ones(2, bool)
    if some is not None:
        smooth = np.quantile(binned(some, (1, min(4, some.shape[2]))), 0.95, axis=2).mean(axis=0)
        filled = smooth[[0, -1]] > _MATTER * smooth.max() + 2 * noise_level(some[0], 0)
    radius = min(0.53 * grid.shape[2] * grid.voxel_size[2], 0.5 * geometry.source_axis)
    shares = (geometry.source_axis + np.array([-radius, radius])) / geometry.source_detector
    ends = grid.offset[0] + np.array([[0.5], [-0.5]]) * grid.shape[0] * grid.voxel_size[0]
    reached = geometry.center_row - ends / shares / np.ravel(geometry.pixel_size)[0]
    lacking = np.ceil([rows.start - reached.min(), reached.max() + 1 - rows.stop]).clip(0, rows.stop - rows.start)
    above, below = (int(n) for n in lacking * filled * (geometry.pitch == 0))
    poses = poses_of(with_rows(geometry, slice(rows.start - above, rows.stop + below)))
    source, direction = poses.lines(np.array([-0.5, 0.5]) * poses.rows)
    heights = (source[..., 2:] + direction[:, :, [0, -1], 2:] * shares - grid.offset[0]) / grid.voxel_size[0]
    over, under = (
        int(n) for n in np.ceil(np.array([heights.max(), -heights.min()]) - grid.shape[0] / 2).clip(0) * filled
    )
    return ((above, below), (over, under)) if over or under else ((0, 0), (0, 0))
