"""The voxel-driven back projection of FBP and FDK. Every task sums a tile of voxels, and then adds it to the volume."""

import math
from typing import Any

import numpy as np

from tomogpu.backends.cpu import layout, stack
from tomogpu.backends.cpu.interpolation import BITS, ONE, packet_size
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.vector import (
    WINDOW,
    add_product,
    address,
    clip,
    fma,
    gather_pairs,
    lane_numbers,
    larger,
    leading,
    load,
    load_ints,
    peek,
    peek_int,
    pick_near,
    pick_pairs,
    poke,
    smaller,
    splat,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.common.threads import spread

# In an image a vector is a patch, so that it projects onto few columns at any angle.
_WIDE = 4 if LANES > 4 else 2
_TALL = LANES // _WIDE
_TILE = 64
_PATCHES = _TILE // _WIDE
_ROW_PAD = LANES + 2
_STACK_TILE, _STACK_LINE = 32, 8
_CONE_TILE, _CONE_PAD = 16, 2 * WINDOW

Target = tuple[np.ndarray, tuple[int, int, int], tuple[int, int]]
"""Slices of an accumulator: their memory, their shape ``(z, y, x)``, and the steps along y and x."""


@inline
def add_tile(tile: np.ndarray, top: int, left: int, target: Target) -> None:
    """Add a tile ``(y, x, z)`` to the volume."""
    out, (nz, ny, nx), (down, across) = target
    for j in range(min(len(tile), ny - top)):
        for i in range(min(tile.shape[1], nx - left)):
            at, own = (top + j) * down + (left + i) * across, (j * tile.shape[1] + i) * tile.shape[2]
            for z in range(0, nz - LANES + 1, LANES):
                add_product(out, at + z, load(tile, own + z), 1)
            for z in range(nz - nz % LANES, nz):
                poke(out, at + z, peek(out, at + z) + peek(tile, own + z))


@inline
def _span(m: np.ndarray, top: int, left: int) -> float:
    """Return the most columns that a patch of a tile spans."""
    nearest, most = np.inf, 0.0
    for corner in range(4):
        j, i = top + _TILE * (corner // 2), left + _TILE * (corner % 2)
        w = m[2, 1] * j + m[2, 2] * i + m[2, 3]
        u = (m[0, 1] * j + m[0, 2] * i + m[0, 3]) / w
        nearest = min(nearest, w)
        most = max(most, (_TALL - 1) * abs(m[0, 1] - u * m[2, 1]) + (_WIDE - 1) * abs(m[0, 2] - u * m[2, 2]))
    return most / nearest if nearest > 0 else np.inf


@inline
def _add_patches(
    y: np.ndarray,
    at: int,
    u: tuple[float, ...],
    w: tuple[float, ...],
    bases: np.ndarray,
    tile: np.ndarray,
    line: int,
    way: int,
) -> None:
    """Add a view to a line of patches, whose column is ``u / w``; each is a start, and its steps along y and x.

    `way` is 0 for parallel rays, 1 for divergent ones, and 2 if a patch is too wide for a permutation.
    `bases` holds the start of each patch's window as integers, and then, counted as `u` is, as floats. For the
    last way it holds the column from which `u` counts.
    """
    down, across = to_floats(lane_numbers() >> (_WIDE // 2)), to_floats(lane_numbers() & (_WIDE - 1))
    us, ws = fma(down, u[1], fma(across, u[2], u[0])), fma(down, w[1], fma(across, w[2], w[0]))
    du, dw, place = splat(u[2]), splat(w[2]), splat(0)
    for patch in range(_PATCHES):
        near = splat(1) / larger(fma(place, dw, ws), 1e-9) if way else splat(1)
        column = fma(place, du, us) * near
        if way < 2:
            base = peek_int(bases, patch)
            column -= peek(bases, _PATCHES + patch)
            whole = truncate(column)
            low, high = pick_near(y, at + base, whole), pick_near(y, at + base + 1, whole)
        else:
            column = clip(column + peek(bases, 0), 0, y.shape[1] - 2)
            whole = truncate(column)
            low, high = gather_pairs(y, at, whole)
        add_product(
            tile, (line * _PATCHES + patch) * LANES, fma(column - to_floats(whole), high - low, low), near * near
        )
        place += _WIDE


@kernel
def _onto_slice(y: np.ndarray, matrices: np.ndarray, target: Target, first: int, stop: int) -> None:
    """Back-project padded rows ``(view, column)`` onto an image."""
    out, (_, height, width), (down, across) = target
    tiles, padded = -(-width // _TILE), y.shape[1]
    tile, bases = aligned(1, _TILE, _TILE), aligned(2 * _PATCHES)
    for number in range(first, stop):
        top, left = number // tiles * _TILE, number % tiles * _TILE
        clear(tile)
        for view in range(len(y)):
            m = matrices[view]
            w0 = m[2, 1] * top + m[2, 2] * left + m[2, 3]
            # Counted from the column of the tile's corner, float32 holds the columns well.
            u0 = (m[0, 1] * top + m[0, 2] * left + m[0, 3]) / w0
            origin = math.floor(min(max(u0, -padded), 2 * padded))
            u0, uy, ux = (u0 - origin) * w0, m[0, 1] - origin * m[2, 1], m[0, 2] - origin * m[2, 2]
            origin += _ROW_PAD
            narrow, parallel = _span(m, top, left) < LANES - 1.5, m[2, 1] == 0 and m[2, 2] == 0 and w0 == 1
            for line in range(-(-min(_TILE, height - top) // _TALL)):
                u, w = (u0 + uy * line * _TALL, uy, ux), (w0 + m[2, 1] * line * _TALL, m[2, 1], m[2, 2])
                if not narrow:
                    bases[0] = origin
                    _add_patches(y, view * padded, u, w, bases, tile, line, 2)
                    continue
                # A patch's window starts at or below its lowest corner. Beyond the row it holds zeros alone.
                for patch in range(0, _PATCHES, LANES):
                    x, lowest = to_floats(lane_numbers() + patch) * _WIDE, splat(np.inf)
                    for corner in range(4):
                        j, i = (_TALL - 1) * (corner // 2), x + (_WIDE - 1) * (corner % 2)
                        column = fma(i, ux, u[0] + j * uy)
                        lowest = smaller(lowest, column if parallel else column / fma(i, w[2], w[0] + j * w[1]))
                    base = truncate(clip(lowest + (origin - 0.1), 0, padded - LANES - 1))
                    store_ints(bases, patch, base)
                    store(bases, _PATCHES + patch, to_floats(base) - origin)
                if parallel:
                    _add_patches(y, view * padded, u, w, bases, tile, line, 0)
                else:
                    _add_patches(y, view * padded, u, w, bases, tile, line, 1)
        for j in range(min(_TILE, height - top)):
            for i in range(min(_TILE, width - left)):
                own = (j // _TALL * _PATCHES + i // _WIDE) * LANES + j % _TALL * _WIDE + i % _WIDE
                at = (top + j) * down + (left + i) * across
                poke(out, at, peek(out, at) + peek(tile, own))


@kernel
def _onto_stack(y: np.ndarray, terms: np.ndarray, target: Target, first: int, stop: int) -> None:
    """Back-project ``(view, padded column, slice)``, of a whole number of strips of views.

    `terms` holds the matrices' entries for y, x and 1, with the views innermost.
    """
    (views, padded, depth), (_, height, width), strip = y.shape, target[1], stack.STRIP
    tiles, tile = -(-width // _STACK_TILE), aligned(_STACK_TILE, _STACK_TILE, depth)
    index, weights = aligned(1, _STACK_LINE, strip), aligned(2, _STACK_LINE, strip)
    for number in range(first, stop):
        top, left = number // tiles * _STACK_TILE, number % tiles * _STACK_TILE
        clear(tile)
        for v0 in range(0, views, strip):
            for x0 in range(left, min(left + _STACK_TILE, width), _STACK_LINE):
                wide = min(_STACK_LINE, width - x0)
                for j in range(top, min(top + _STACK_TILE, height)):
                    for v in range(v0, v0 + strip, LANES):
                        us = fma(load(terms, v), j, load(terms, 2 * views + v))
                        ws = fma(load(terms, 3 * views + v), j, load(terms, 5 * views + v))
                        du, dw = load(terms, views + v), load(terms, 4 * views + v)
                        rows = (lane_numbers() + (v - v0)) * padded
                        for i in range(wide):
                            near = splat(1) / fma(dw, x0 + i, ws)
                            u = clip(fma(fma(du, x0 + i, us), near, 1), 0, padded - 2)
                            whole = truncate(u)
                            high = (u - to_floats(whole)) * (near * near)
                            store_ints(index, i * strip + v - v0, (whole + rows) * depth)
                            store(weights, 2 * i * strip + v - v0, near * near - high)
                            store(weights, (2 * i + 1) * strip + v - v0, high)
                    for i in range(wide):
                        voxel = ((j - top) * _STACK_TILE + x0 - left + i) * depth
                        stack.collect(y, v0 * padded * depth, depth, (index, weights, i), tile, voxel, depth)
        add_tile(tile, top, left, target)


@inline
def _applied(terms: np.ndarray, a: int, j: int, i: int) -> Any:
    """Return a row of a vector of matrices, applied to the voxel ``(0, j, i)``."""
    return fma(
        load(terms, (4 * a + 1) * LANES), j, fma(load(terms, (4 * a + 2) * LANES), i, load(terms, (4 * a + 3) * LANES))
    )


@inline
def _blend(y: np.ndarray, v0: int, seen: tuple[Any, ...], nz: int, room: np.ndarray, lines: np.ndarray) -> None:
    """Blend two detector columns into a line for each of a vector of views, as far as a column of voxels reaches."""
    (_, padded, tall), (column, row, step, weight) = y.shape, seen
    u = clip(column, 0, padded - 2)
    k = truncate(u)
    store_ints(room, 0, k)
    store(room, LANES, (u - to_floats(k)) * weight)
    store(room, 2 * LANES, weight)
    store_ints(room, 3 * LANES, truncate(clip(row - 1, 0, tall)) & -LANES)
    store_ints(room, 4 * LANES, truncate(clip(fma(step, nz - 1, row + 3), 0, tall)))
    for v in range(min(LANES, len(y) - v0)):
        at, line = ((v0 + v) * padded + peek_int(room, v)) * tall, address(lines, v * lines.shape[2] + _CONE_PAD)
        high, left, right = splat(peek(room, LANES + v)), address(y, at), address(y, at + tall)
        low = peek(room, 2 * LANES + v) - high
        for r in range(peek_int(room, 3 * LANES + v), peek_int(room, 4 * LANES + v), LANES):
            store(line, r, fma(low, load(left, r), high * load(right, r)))


@inline
def _sample(lines: np.ndarray, views: int, row: Any, step: Any, nz: int, room: np.ndarray, column: Any) -> None:
    """Add those lines, sampled from `row` on in steps, to a column of the tile."""
    (stride, steepest), starts = (lines.shape[2], np.float32(0)), address(room, LANES * (LANES + 1))
    store(room, 0, step)
    for v in range(LANES):
        steepest = max(steepest, peek(room, v))
        store_ints(room, (v + 1) * LANES, lane_numbers() * np.int64(peek(room, v) * np.float32(ONE)))
    n, packets = packet_size(steepest), 0
    # Where each packet starts in each line is noted first, so that the sums need no scalar arithmetic.
    for z in range(0, nz, n):
        place = fma(step, z, row)
        whole = truncate(clip(place + _CONE_PAD, 0, stride - _CONE_PAD))
        store_ints(starts, 2 * LANES * packets, lane_numbers() * stride + whole)
        store_ints(starts, (2 * packets + 1) * LANES, truncate(clip(place - to_floats(whole - _CONE_PAD), 0, 1) * ONE))
        packets += 1
    for packet in range(packets):
        lows, rises, own = splat(0), splat(0), address(starts, 2 * LANES * packet)
        for v in range(views):
            positions = load_ints(room, (v + 1) * LANES) + peek_int(own, LANES + v)
            low, high = pick_pairs(lines, peek_int(own, v), positions >> BITS)
            lows += low
            rises = fma(to_floats(positions & (ONE - 1)), high - low, rises)
        add_product(column, packet * n, leading(fma(rises, 1 / ONE, lows), n), 1)


@kernel
def _onto_cone(y: np.ndarray, matrices: np.ndarray, target: Target, first: int, stop: int) -> None:
    """Back-project ``(view, padded column, row)``, a vector of views at a time."""
    (views, _, tall), (nz, height, width) = y.shape, target[1]
    tiles, depth = -(-width // _CONE_TILE), (nz // LANES + 2) * LANES
    tile, lines = aligned(_CONE_TILE, _CONE_TILE, depth), aligned(1, LANES, tall + 2 * _CONE_PAD)
    room, terms = aligned(1, LANES + 5 + 2 * nz, LANES), aligned(3, 4, LANES)
    for number in range(first, stop):
        top, left = number // tiles * _CONE_TILE, number % tiles * _CONE_TILE
        clear(tile)
        for v0 in range(0, views, LANES):
            for a in range(3):
                for v in range(LANES):
                    m = matrices[min(v0 + v, views - 1), a]
                    terms[a, 0, v], terms[a, 1, v], terms[a, 2, v] = m[0], m[1], m[2]
                    terms[a, 3, v] = m[1] * top + m[2] * left + m[3]
            for j in range(min(_CONE_TILE, height - top)):
                for i in range(min(_CONE_TILE, width - left)):
                    near = splat(1) / _applied(terms, 2, j, i)
                    u, row = fma(_applied(terms, 0, j, i), near, 1), _applied(terms, 1, j, i) * near
                    step = load(terms, 4 * LANES) * near
                    _blend(y, v0, (u, row, step, near * near), nz, room, lines)
                    column = address(tile, (j * _CONE_TILE + i) * depth)
                    if views - v0 >= LANES:  # a constant number lets the loop unroll
                        _sample(lines, LANES, row, step, nz, room, column)
                    else:
                        _sample(lines, views - v0, row, step, nz, room, column)
        add_tile(tile, top, left, target)


def count_tiles(shape: tuple[int, ...], side: int) -> int:
    """Return how many cover a slice."""
    return math.prod(-(-n // side) for n in shape[-2:])


def target_of(out: np.ndarray) -> Target:
    """Return slices of an accumulator as the kernels take them."""
    (nz, ny, nx), (deep, down, across) = out.shape, out.strides
    assert nz == 1 or deep == 4, "z must lie innermost, as in an accumulator"
    return layout.flat(out), (nz, ny, nx), (down // 4, across // 4)


def _columns_first(y: np.ndarray, views: int) -> np.ndarray:
    """Return projections as ``(view, column, row)``, with one empty column before and two behind."""
    _, rows, columns = y.shape
    packed = layout.zeros(views, columns + 3, layout.whole_vectors(rows))
    layout.transpose(y, packed[: len(y), 1:-2, :rows])
    return packed


def onto_slice(y: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    """Add the back projection of a sinogram to one slice of an accumulator."""
    padded = layout.zeros(len(y), y.shape[1] + 2 * _ROW_PAD)
    padded[:, _ROW_PAD:-_ROW_PAD] = y
    spread(_onto_slice, count_tiles(out.shape, _TILE), out.size * len(y), padded, matrices, target_of(out[None]))


def onto_stack(y: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    """Add the back projection of at most ``stack.DEPTH`` rows to as many slices."""
    extra = -len(y) % stack.STRIP
    terms = np.pad(matrices[:, ::2, 1:].reshape(-1, 6), ((0, extra), (0, 0)), mode="edge")
    arguments = _columns_first(y, len(y) + extra), np.ascontiguousarray(terms.T, np.float32), target_of(out)
    spread(_onto_stack, count_tiles(out.shape, _STACK_TILE), out.size * len(y), *arguments)


def onto_cone(y: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    """Add the back projection of whole views to slices of an accumulator."""
    arguments = _columns_first(y, len(y)), matrices, target_of(out)
    spread(_onto_cone, count_tiles(out.shape, _CONE_TILE), out.size * len(y), *arguments)
