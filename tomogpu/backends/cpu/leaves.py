"""Back-projecting the windows ``(view, column, row)`` of a smallest tile. Matrices go from the grid to the windows."""

from typing import Any

import numpy as np

from tomogpu.backends.cpu import stack
from tomogpu.backends.cpu.interpolation import packet_size
from tomogpu.backends.cpu.jit import LANES, inline
from tomogpu.backends.cpu.picking import pick_blended
from tomogpu.backends.cpu.vector import (
    add_product,
    address,
    clip,
    fma,
    lane_numbers,
    leading,
    load,
    load_ints,
    peek,
    peek_int,
    splat,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.backends.merging import GROUP, SIDES

SIDE = SIDES[-1]
ROOM = 3, 2 * SIDE, GROUP
"""The shape of the scratch array."""
assert GROUP == stack.STRIP

Box = tuple[int, int, int, int]
"""A tile's first and last line, and its first and last column."""


@inline
def applied(m: np.ndarray, axis: int, y: float, x: float) -> float:
    """Return a row of a matrix, applied to a voxel of the first slice."""
    return m[axis, 1] * y + m[axis, 2] * x + m[axis, 3]


@inline
def _note_terms(matrices: np.ndarray, views: int, box: Box, terms: np.ndarray) -> None:
    """Write the matrices with the views innermost, for voxels that count from the tile's corner."""
    for view in range(GROUP):
        m = matrices[min(view, views - 1)]
        for axis in range(3):
            terms[3 * axis, view], terms[3 * axis + 1, view] = m[axis, 1], m[axis, 2]
            terms[3 * axis + 2, view] = applied(m, axis, box[0], box[2])
        terms[9, view] = m[1, 0]


@inline
def _seen(terms: np.ndarray, axis: int, v: int, j: int, i: int) -> Any:
    at = 3 * axis * GROUP + v
    return fma(load(terms, at), j, fma(load(terms, at + GROUP), i, load(terms, at + 2 * GROUP)))


@inline
def _note_columns(y: np.ndarray, room: np.ndarray, v: int, j: int, i: int) -> Any:
    """Write a voxel's taps in a vector of views, as `stack.collect` reads them. Return one over its depths."""
    views, wide, tall = y.shape
    near, view = splat(1) / _seen(room[0], 2, v, j, i), to_floats(lane_numbers() + v)
    u = clip(_seen(room[0], 0, v, j, i) * near, 0, wide - 2)
    whole, weight = truncate(u), near * near * clip(views - view, 0, 1)
    high = (u - to_floats(whole)) * weight
    store_ints(room[1], i * GROUP + v, (whole + truncate(clip(view, 0, views - 1)) * wide) * tall)
    store(room[2], 2 * i * GROUP + v, weight - high)
    store(room[2], (2 * i + 1) * GROUP + v, high)
    return near


@inline
def add_stack(y: np.ndarray, matrices: np.ndarray, box: Box, tile: np.ndarray, room: np.ndarray) -> None:
    """Add windows whose rows are the slices to a tile ``(y, x, z)``."""
    _note_terms(matrices, len(y), box, room[0])
    tall = y.shape[2]
    for j in range(box[1] - box[0] + 1):
        for i in range(box[3] - box[2] + 1):
            for v in range(0, GROUP, LANES):
                _note_columns(y, room, v, j, i)
        for i in range(box[3] - box[2] + 1):
            stack.collect(y, 0, tall, (room[1], room[2], i), tile, (j * SIDE + i) * tile.shape[2], tall)


@inline
def add_cone(y: np.ndarray, matrices: np.ndarray, box: Box, nz: int, tile: np.ndarray, room: np.ndarray) -> None:
    """Add any others, a packet of slices at a time."""
    views, _, tall = y.shape
    _note_terms(matrices, views, box, room[0])
    steepest = 0.0
    for view in range(views):
        for corner in range(4):
            m = matrices[view]
            steepest = max(steepest, m[1, 0] / applied(m, 2, box[corner // 2], box[2 + corner % 2]))
    n, lanes = packet_size(steepest, 0.01), to_floats(lane_numbers())
    steps, rows, starts, fractions = room[0, 10], room[0, 11], room[0, 12], room[0, 13]
    for j in range(box[1] - box[0] + 1):
        for i in range(box[3] - box[2] + 1):
            for v in range(0, GROUP, LANES):
                near = _note_columns(y, room, v, j, i)
                store(steps, v, load(room[0, 9], v) * near)
                store(rows, v, _seen(room[0], 1, v, j, i) * near)
            weights = address(room[2], 2 * i * GROUP)
            for z in range(0, nz, n):
                for v in range(0, GROUP, LANES):
                    row = clip(fma(load(steps, v), z, load(rows, v)), 0, tall)
                    store_ints(starts, v, load_ints(room[1], i * GROUP + v) + truncate(row))
                    store(fractions, v, row - to_floats(truncate(row)))
                lows, rises = splat(0), splat(0)
                for v in range(views):
                    row = fma(lanes, peek(steps, v), peek(fractions, v))
                    index, column = truncate(row), address(y, peek_int(starts, v))
                    low, high = pick_blended(column, tall, peek(weights, v), peek(weights, GROUP + v), index)
                    lows += low
                    rises = fma(row - to_floats(index), high - low, rises)
                add_product(tile, (j * SIDE + i) * tile.shape[2] + z, leading(lows + rises, n), 1)
