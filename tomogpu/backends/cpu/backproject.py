"""The voxel-driven back projection of FBP and FDK. Every task owns a tile of voxel columns."""

import math

import numpy as np

from tomogpu.backends.cpu import layout, stack
from tomogpu.backends.cpu.jit import LANES, kernel
from tomogpu.backends.cpu.packets import BITS, ONE, fixed, packet_size
from tomogpu.backends.cpu.threads import spread
from tomogpu.backends.cpu.vector import (
    add_product,
    fma,
    gather_pairs,
    lane_numbers,
    larger,
    leading,
    load,
    load_ints,
    permute,
    smaller,
    splat,
    store,
    store_ints,
    to_floats,
    truncate,
)

_PAD = 2 * LANES
_TILE = 64
_STACK_TILE = 8
_STACK_VIEWS = stack.STRIP
_CONE_TILE = 8
_CONE_VIEWS = 8


@kernel
def _onto_slice(y: np.ndarray, matrices: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    """Back-project padded rows ``(view, column)`` onto tiles of an image, a vector of pixels at a time."""
    height, width = out.shape
    across, padded = -(-width // _TILE), y.shape[1]
    tile = np.empty((_TILE, _TILE), np.float32)
    index, fractions, weights = (np.empty(_TILE, np.int32), np.empty(_TILE, np.float32), np.empty(_TILE, np.float32))
    for number in range(first, stop):
        top, left = number // across * _TILE, number % across * _TILE
        tall, wide = min(_TILE, height - top), min(_TILE, width - left)
        tile.fill(0)
        for view in range(len(y)):
            m = matrices[view]
            for j in range(tall):
                u0 = splat(m[0, 1] * (top + j) + m[0, 2] * left + m[0, 3])
                w0 = splat(m[2, 1] * (top + j) + m[2, 2] * left + m[2, 3])
                du, dw, places = splat(m[0, 2]), splat(m[2, 2]), to_floats(lane_numbers())
                for i in range(0, wide, LANES):
                    near = splat(1) / larger(fma(places, dw, w0), 1e-9)
                    u = smaller(larger(fma(fma(places, du, u0), near, 1), 0), padded - 2)
                    whole = truncate(u)
                    store_ints(index, i, whole)
                    store(fractions, i, u - to_floats(whole))
                    store(weights, i, near * near)
                    places += LANES
                for i in range(0, wide, LANES):
                    low, high = gather_pairs(y, view * padded, load_ints(index, i))
                    add_product(tile, j * _TILE + i, fma(load(fractions, i), high - low, low), load(weights, i))
        for j in range(tall):
            for i in range(wide):
                out[top + j, left + i] += tile[j, i]


@kernel
def _onto_stack(y: np.ndarray, terms: np.ndarray, volume: np.ndarray, first: int, stop: int) -> None:
    """Back-project ``(view, padded column, slice)`` onto ``(y, x, slice)``.

    `terms` holds the matrices' entries for y, x and 1, with the views innermost.
    """
    height, width, depth = volume.shape
    views, padded, stride = len(y), y.shape[1], terms.shape[1]
    across = -(-width // (4 * _STACK_TILE))
    index = np.empty(_STACK_TILE * _STACK_VIEWS, np.int32)
    weights = np.empty(2 * _STACK_TILE * _STACK_VIEWS, np.float32)
    for number in range(first, stop):
        top, left = number // across * 4 * _STACK_TILE, number % across * 4 * _STACK_TILE
        for v0 in range(0, views, _STACK_VIEWS):
            count = min(_STACK_VIEWS, views - v0)
            for x0 in range(left, min(left + 4 * _STACK_TILE, width), _STACK_TILE):
                wide = min(_STACK_TILE, width - x0)
                for j in range(top, min(top + 4 * _STACK_TILE, height)):
                    for v in range(0, _STACK_VIEWS, LANES):
                        us = fma(load(terms, v0 + v), j, load(terms, 2 * stride + v0 + v))
                        ws = fma(load(terms, 3 * stride + v0 + v), j, load(terms, 5 * stride + v0 + v))
                        for i in range(wide):
                            near = splat(1) / fma(load(terms, 4 * stride + v0 + v), x0 + i, ws)
                            u = fma(fma(load(terms, stride + v0 + v), x0 + i, us), near, 1)
                            u = smaller(larger(u, 0), padded - 2)
                            whole = truncate(u)
                            high = (u - to_floats(whole)) * near * near
                            store_ints(index, i * _STACK_VIEWS + v, whole + (lane_numbers() + v) * padded)
                            store(weights, 2 * i * _STACK_VIEWS + v, near * near - high)
                            store(weights, (2 * i + 1) * _STACK_VIEWS + v, high)
                    for i in range(wide):
                        voxel = (j * width + x0 + i) * depth
                        stack.collect(
                            y, v0 * padded * depth, (0, depth, depth), count, index, weights, i, volume, voxel
                        )


@kernel
def _onto_cone(
    y: np.ndarray, rows: int, matrices: np.ndarray, volume: np.ndarray, nz: int, first: int, stop: int
) -> None:
    """Back-project ``(view, padded column, row)`` onto ``(y, x, z)``.

    For each column of voxels, two detector columns are blended into a line, which is then sampled along z.
    """
    height, width, depth = volume.shape
    views, padded, tall = y.shape
    across, stride = -(-width // _CONE_TILE), tall + 2 * _PAD
    lines = np.zeros((_CONE_VIEWS, stride), np.float32)
    leads, advances = np.empty(_CONE_VIEWS, np.int64), np.empty(_CONE_VIEWS, np.int64)
    ramps = np.empty(_CONE_VIEWS * LANES, np.int32)
    for number in range(first, stop):
        top, left = number // across * _CONE_TILE, number % across * _CONE_TILE
        for v0 in range(0, views, _CONE_VIEWS):
            for j in range(top, min(top + _CONE_TILE, height)):
                for i in range(left, min(left + _CONE_TILE, width)):
                    count, steepest = 0, 0.0
                    for view in range(v0, min(v0 + _CONE_VIEWS, views)):
                        m = matrices[view]
                        near = 1 / (m[2, 1] * j + m[2, 2] * i + m[2, 3])
                        u = (m[0, 1] * j + m[0, 2] * i + m[0, 3]) * near + 1
                        row, step = (m[1, 1] * j + m[1, 2] * i + m[1, 3]) * near, m[1, 0] * near
                        if not (0 < u < padded - 2 and row < rows and row + step * (nz - 1) > -1):
                            continue
                        k = int(u)
                        low, high = splat((1 - (u - k)) * near * near), splat((u - k) * near * near)
                        at, end = (view * padded + k) * tall, min(int(row + step * (nz - 1)) + 3, rows)
                        for r in range(max(int(row) - 1, 0) // LANES * LANES, end, LANES):
                            value = fma(low, load(y, at + r), high * load(y, at + tall + r))
                            store(lines, count * stride + _PAD + r, value)
                        leads[count], advances[count] = fixed(row), fixed(step)
                        store_ints(ramps, count * LANES, lane_numbers() * advances[count])
                        count, steepest = count + 1, max(steepest, step)
                    if not count:
                        continue
                    n = packet_size(steepest)
                    for z in range(0, nz, n):
                        lows, rises = splat(0), splat(0)
                        for v in range(count):
                            lead = leads[v] + z * advances[v]
                            positions = load_ints(ramps, v * LANES) + (lead & (ONE - 1))
                            at = v * stride + _PAD + min(max(lead >> BITS, -LANES - 1), rows)
                            low = permute(load(lines, at), positions >> BITS)
                            high = permute(load(lines, at + 1), positions >> BITS)
                            lows += low
                            rises = fma(to_floats(positions & (ONE - 1)), high - low, rises)
                        value = leading(fma(rises, 1 / ONE, lows), n)
                        add_product(volume, (j * width + i) * depth + z, value, 1)


def _tiles(shape: tuple[int, ...], side: int) -> int:
    return math.prod(-(-n // side) for n in shape[-2:])


def _columns_first(y: np.ndarray) -> np.ndarray:
    """Return projections as ``(view, column, row)``, with one empty column before and two behind."""
    views, rows, columns = y.shape
    packed = layout.zeros(views, columns + 3, layout.whole_vectors(rows))
    layout.transpose(y, packed[:, 1:-2, :rows])
    return packed


def onto_slice(y: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    """Add the back projection of a sinogram to an image."""
    padded = layout.zeros(len(y), y.shape[1] + 3)
    padded[:, 1:-2] = y
    spread(_onto_slice, _tiles(out.shape, _TILE), out.size * len(y), padded, matrices, out)


def onto_volume(y: np.ndarray, matrices: np.ndarray, planar: bool, out: np.ndarray) -> None:
    """Add the back projection to a volume; if `planar`, of at most ``stack.DEPTH`` slices."""
    nz, ny, nx = out.shape
    volume = layout.zeros(ny, nx, layout.whole_vectors(nz) + (0 if planar else LANES))
    work = out.size * len(y)
    if planar:
        terms = np.pad(matrices[:, ::2, 1:].reshape(-1, 6), ((0, _STACK_VIEWS), (0, 0)), mode="edge")
        terms = np.ascontiguousarray(terms.T, np.float32)
        spread(_onto_stack, _tiles(out.shape, 4 * _STACK_TILE), work, _columns_first(y), terms, volume)
    else:
        spread(_onto_cone, _tiles(out.shape, _CONE_TILE), work, _columns_first(y), y.shape[1], matrices, volume, nz)
    out += volume[..., :nz].transpose(2, 0, 1)
