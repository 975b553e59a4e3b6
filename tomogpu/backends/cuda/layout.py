"""How arrays and threads are arranged for the kernels."""

import math
from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np

from tomogpu.backends.cuda.launch import THREADS, launch_blocks

DEPTH = 8
"""How many slices, or rows, a thread keeps in registers."""
TILE = (32, 8, 1)
SCRATCH = 2**25
"""About the most values in a temporary copy of some views or slices."""
# A launch of this many voxel updates should end long before a display's watchdog steps in.
_UPDATES = 2**32


def view_batches(views: int, updates_per_view: int, scratch_per_view: int = 1) -> Iterator[slice]:
    """Split the views into launches."""
    step = max(1, min(_UPDATES // max(updates_per_view, 1), SCRATCH // scratch_per_view, 65535))
    return (slice(first, min(first + step, views)) for first in range(0, views, step))


def along_z(outer: int, across: int, depth: int, per_thread: int = DEPTH) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the grid and the block for a kernel whose ``threadIdx.x`` runs along z or the rows."""
    lanes = min(32, 1 << math.ceil(math.log2(-(-depth // per_thread))))
    beside = THREADS // lanes
    return (outer, -(-across // beside), -(-depth // (lanes * per_thread))), (lanes, beside, 1)


def per_voxel(shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the grid and the block for one thread per voxel. The grid's x counts slices."""
    return (shape[0], -(-shape[1] // TILE[1]), -(-shape[2] // TILE[0])), TILE


def _transpose(source: Any, target: Any, start: int, sheet: int, swap: bool) -> None:
    """Copy ``source[s, i, j]`` (``source[i, s, j]`` if `swap`) to ``target[s, j, i]``, from `start` on."""
    a, b, columns = source.shape
    sheets, rows, strides = (b, a, (columns, b * columns)) if swap else (a, b, (b * columns, columns))
    grid = (sheets, -(-rows // 32), -(-columns // 32))
    launch_blocks("transpose", grid, TILE, source, *strides, target, start, sheet, target.shape[2], rows, columns)


def z_innermost(x: Any) -> Any:
    """Return a volume as ``(y, x, z)``, with one zero before each axis and two behind."""
    nz, ny, nx = x.shape
    packed = cupy.zeros((ny + 3, nx + 3, nz + 3), np.float32)
    sheet = (nx + 3) * (nz + 3)
    _transpose(x, packed, sheet + nz + 3 + 1, sheet, swap=True)
    return packed


def rows_innermost(y: Any, column_pad: tuple[int, int], row_pad: tuple[int, int]) -> Any:
    """Return projections as ``(view, column, row)``, with these many zeros before and behind."""
    views, rows, columns = y.shape
    packed = cupy.zeros((views, columns + sum(column_pad), rows + sum(row_pad)), np.float32)
    _transpose(y, packed, column_pad[0] * packed.shape[2] + row_pad[0], packed.size // views, swap=False)
    return packed
