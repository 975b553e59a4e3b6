"""Launching the back projections of FBP and FDK. `table` has the views' matrices, centred, on the device."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tomogpu.backends.base import Array
from tomogpu.backends.cuda import layout
from tomogpu.backends.cuda.launch import launch, launch_blocks
from tomogpu.geometry.rays import corners, is_oblique


def _widest_square(matrices: np.ndarray, shape: tuple[int, ...]) -> float:
    """Return the most columns that lie between any 2 x 2 pixels of a slice."""
    across, _, depth = np.moveaxis(matrices @ corners(shape, 1), 1, 0)
    steps = matrices[:, 0, 1:3, None] - (across / depth)[:, None] * matrices[:, 2, 1:3, None]
    return float((np.abs(steps).sum(axis=1).max(axis=1) / depth.min(axis=1)).max())


def _onto_cone(y: Array, table: Array, out: Array) -> None:
    (nz, _, nx), pairs = out.shape, layout.row_pairs(y)
    for top, lines in layout.tiles(out.shape, len(y)):
        blocks = layout.along_z(lines, nx, nz)
        launch_blocks("cone_back_project", *blocks, pairs, table, out, *y.shape, *out.shape, top)


def _onto_squares(name: str, y: Array, table: Array, out: Array) -> None:
    (views, _, columns), packed = y.shape, layout.slices_innermost(y)
    for top, lines in layout.tiles(out.shape, views, 2 * layout.SQUARES[1]):
        threads = -(-out.shape[2] // 2), -(-lines // 2), len(packed)
        launch(name, threads, layout.SQUARES, packed, table, out, views, columns, *out.shape, top)


def _onto_pixels(y: Array, table: Array, out: Array) -> None:
    nz, _, nx = out.shape
    name, groups = ("coarse", -(-nz // layout.DEPTH)) if nz >= layout.DEPTH else ("slice", nz)
    arguments = y, table, out, len(y), y.shape[2], *out.shape
    for top, lines in layout.tiles(out.shape, len(y), 2 * layout.TILE[1]):
        launch(f"{name}_back_project", (nx, lines, groups), layout.TILE, *arguments, top)


def _onto_voxels(y: Array, table: Array, out: Array) -> None:
    nz, _, nx = out.shape
    for top, lines in layout.tiles(out.shape, 4 * len(y), layout.TILE[1]):
        launch("oblique_back_project", (nx, lines, nz), layout.TILE, y, table, out, *y.shape, *out.shape, top)


def back_project(filtered: Array, matrices: np.ndarray, table: Array, planar: bool, out: Array) -> None:
    """See `Backend.back_project`."""
    onto: Callable[[Array, Array, Array], None] = _onto_pixels if planar else _onto_cone
    if not planar and is_oblique(matrices, out.shape):
        onto = _onto_voxels
    if planar and len(out) > 2 and _widest_square(matrices, out.shape) <= 2:
        parallel = np.all(matrices[:, 2] == (0, 0, 0, 1))
        onto = partial(_onto_squares, "stack_back_project" if parallel else "fans_back_project")
    for batch in layout.deep_batches(len(filtered), 2 * filtered[0].size):
        onto(filtered[batch], table[batch], out)
