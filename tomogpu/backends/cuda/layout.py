"""How arrays and threads are arranged for the kernels."""

import math
from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np

from tomogpu.backends.cuda.launch import THREADS, launch, launch_blocks

Blocks = tuple[tuple[int, ...], tuple[int, ...]]
"""A launch's grid, and its block."""
DEPTH = 8
"""How many slices, or rows, a thread keeps in registers."""
UPDATE_DEPTH = 4
"""The same in SART's update of a cone, which has two sums for each."""
RUN = 4
"""How many voxels of a plane share a cone's rays on the way back."""
STACKED = 4
"""How many slices of a stack share a weight on the way forward."""
NEIGHBOURS = 8
"""How many views of a slice or a stack share a block on the way forward."""
TILE = (32, 8, 1)
SQUARES = (16, 8, 1)
"""The block for threads that each own 2 x 2 pixels."""
SCRATCH = 2**25
"""About the most values in a temporary copy of some views or slices."""
# A launch of this many voxel updates should end long before a display's watchdog steps in.
_UPDATES = 2**32
# A launch that goes backwards reads and writes its voxels once, so it should have at least these views.
DEEP_BATCH = 32
# So many threads keep a large GPU busy. With fewer rays, several share each, as long as they get these planes.
_BUSY, _FEWEST_PLANES = 2**16, 8


def view_batches(views: int, updates_per_view: int, scratch_per_view: int = 1) -> Iterator[slice]:
    """Split the views into launches."""
    step = max(1, min(_UPDATES // max(updates_per_view, 1), SCRATCH // scratch_per_view, 65535))
    return (slice(first, min(first + step, views)) for first in range(0, views, step))


def deep_batches(views: int, scratch_per_view: int = 1) -> Iterator[slice]:
    """Split the views for a kernel that goes backwards, evenly. Its launches are kept short by `tiles` instead."""
    parts = max(views // min(max(SCRATCH // scratch_per_view, DEEP_BATCH), 16 * DEEP_BATCH), 1)
    return (slice(views * k // parts, views * (k + 1) // parts) for k in range(parts))


def tiles(shape: tuple[int, ...], views: int, multiple: int = 1) -> Iterator[tuple[int, int]]:
    """Yield the first line and the number of lines for each launch over a volume. The first is a `multiple`."""
    most, count = max(_UPDATES // (views * shape[0] * shape[2] * multiple), 1), -(-shape[1] // multiple)
    step = math.ceil(count / math.ceil(count / most)) * multiple  # a short last launch would leave the GPU half idle
    return ((top, min(step, shape[1] - top)) for top in range(0, shape[1], step))


def _sharers(threads: int, planes: int, most: int) -> int:
    """Return how many threads should share each ray. It does not depend on the GPU, and so neither do the sums."""
    return 1 << int(math.log2(max(min(_BUSY / threads, planes / _FEWEST_PLANES, most), 1)))


def along_z(outer: int, across: int, depth: int, per_thread: int = DEPTH, planes: int = 1, fewest: int = 1) -> Blocks:
    """Return the grid and the block for a kernel whose ``threadIdx.x`` runs along z or the rows.

    It gets `fewest` lanes or more. Several threads may share the `planes` of a ray.
    """
    lanes = min(32, max(1 << math.ceil(math.log2(-(-depth // per_thread))), fewest))
    layers = -(-depth // (lanes * per_thread))
    sharers = _sharers(outer * across * lanes * layers, planes, min(THREADS // lanes, 32))
    beside = THREADS // (lanes * sharers)
    return (outer, -(-across // beside), layers), (lanes, beside, sharers)


def along_columns(columns: int, views: int, groups: int, planes: int, together: int = 1) -> Blocks:
    """Return the grid and the block for the rays of slices. A block takes up to so many views `together`."""
    sharers = _sharers(columns * views * groups, planes, 32)
    together = min(together, 32 // sharers, 1 << int(math.log2(views)))
    beside = THREADS // (together * sharers)
    return (-(-columns // beside), -(-views // together), groups), (beside, together, sharers)


def per_voxel(shape: tuple[int, ...]) -> Blocks:
    """Return the grid and the block for one thread per voxel. The grid's x counts slices."""
    return (shape[0], -(-shape[1] // TILE[1]), -(-shape[2] // TILE[0])), TILE


def _transpose(source: Any, target: Any, start: int, sheet: int, swap: bool) -> None:
    """Copy ``source[s, i, j]`` (``source[i, s, j]`` if `swap`) to ``target[s, j, i]``, from `start` on."""
    a, b, columns = source.shape
    sheets, rows, strides = (b, a, (columns, b * columns)) if swap else (a, b, (b * columns, columns))
    grid = (sheets, -(-rows // 32), -(-columns // 32))
    launch_blocks("transpose", grid, TILE, source, 0, *strides, target, start, sheet, target.shape[2], rows, columns)


def plane_images(shape: tuple[int, ...], slices: int) -> tuple[str, list[Any]]:
    """Return which planar kernels serve a volume, and zeros for so many of its `slices` along y and along x."""
    nz, ny, nx = shape
    name, width = ("stack", STACKED) if nz > 2 else ("slice", 1)
    return name, [cupy.zeros((-(-slices // width), a, b + 3, width), np.float32) for a, b in ((ny, nx), (nx, ny))]


def pack_planes(name: str, x: Any, images: list[Any]) -> None:
    """Fill what `plane_images` gave."""
    launch(f"{name}_pack", (x.shape[2], x.shape[1], len(images[0])), TILE, x, *images, *x.shape)


def z_innermost(x: Any, packed: Any = None) -> Any:
    """Return a volume as ``(y, x, z)``, with one zero before each axis and two behind. It may reuse one."""
    nz, ny, nx = x.shape
    packed = cupy.zeros((ny + 3, nx + 3, nz + 3), np.float32) if packed is None else packed
    sheet = (nx + 3) * (nz + 3)
    _transpose(x, packed, sheet + nz + 3 + 1, sheet, swap=True)
    return packed


def z_outermost(packed: Any, x: Any) -> None:
    """Fill `x` from what `z_innermost` gave."""
    (nz, ny, nx), sheet = x.shape, packed.size // len(packed)
    source, grid = (packed, sheet + nz + 3 + 1, sheet, nz + 3), (ny, -(-nx // 32), -(-nz // 32))
    launch_blocks("transpose", grid, TILE, *source, x, 0, nx, ny * nx, nx, nz)


def slices_innermost(y: Any) -> Any:
    """Return projections as the kernel of this name lays them out."""
    (views, nz, columns), groups = y.shape, -(-y.shape[1] // DEPTH)
    packed = cupy.empty((groups, views, 2, columns + 8, DEPTH // 2), np.float32)
    launch("slices_innermost", (columns + 8, views, groups), (128, 1, 1), y, packed, columns, nz)
    return packed


def row_pairs(y: Any) -> Any:
    """Return projections as the kernel of this name lays them out."""
    views, rows, columns = y.shape
    pairs = cupy.empty((views, columns + 3, rows + 2, 2), np.float32)
    launch_blocks("row_pairs", (views, -(-(rows + 2) // 32), -(-(columns + 3) // 32)), TILE, y, pairs, rows, columns)
    return pairs


def rows_innermost(y: Any, pad: int) -> Any:
    """Return projections as ``(view, column, row)``, with so many zeros before and behind the rows."""
    views, rows, columns = y.shape
    packed = cupy.zeros((views, columns, rows + 2 * pad), np.float32)
    _transpose(y, packed, pad, packed.size // views, swap=False)
    return packed
