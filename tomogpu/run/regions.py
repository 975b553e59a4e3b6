"""The part of a scan and of its volume that a run is asked for."""

import math
from dataclasses import replace

from tomogpu.common import checks
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.beams import default_grid, poses_of
from tomogpu.geometry.grid import slab


def choose(name: str, part: slice | None, count: int) -> range:
    """Return the indices that a slice selects, of which there must be some."""
    if part is not None and not isinstance(part, slice):
        raise TypeError(f"{name} must be a slice, such as slice(0, 10), not {part!r}")
    chosen = range(count)[part or slice(None)]
    if not chosen or chosen.step < 0:
        raise ValueError(f"{name} must select, in ascending order, some of the {count} there are, not {part!r}")
    return chosen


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


def select_slices(grid: Grid, slices: slice | None) -> Grid:
    """Return the grid of some slices, in their place."""
    chosen = choose("slices", slices, grid.shape[0] if len(grid.shape) == 3 else 1)
    if chosen.step != 1:
        raise ValueError(f"slices must be consecutive, not {slices!r}")
    return slab(grid, chosen.start, chosen.stop) if len(grid.shape) == 3 else grid


def needed_rows(geometry: Geometry, grid: Grid) -> tuple[Geometry, Grid, slice]:
    """Narrow a stack to the detector rows that see the grid. Return it, the grid as it sees it, and the rows."""
    if len(grid.shape) == 2 or not poses_of(geometry).planar:
        return geometry, grid, slice(0, poses_of(geometry).rows)
    (rows, columns), pitch = geometry.detector_shape, default_grid(geometry).voxel_size[0]
    middle, reach = (rows - 1) / 2 - grid.offset[0] / pitch, grid.shape[0] * grid.voxel_size[0] / pitch / 2
    first, stop = max(math.floor(middle - reach + 0.501), 0), min(math.ceil(middle + reach + 0.499), rows)
    first = min(first, rows - 1)
    stop = max(stop, first + 1)
    shift = (rows - first - stop) / 2 * pitch
    moved = replace(grid, offset=(grid.offset[0] - shift, *grid.offset[1:]))
    return replace(geometry, detector_shape=(stop - first, columns)), moved, slice(first, stop)
