"""The matched pair for a stack. Slices lie innermost, so one weight serves all of them."""

import math

import numpy as np

from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.threads import spread
from tomogpu.backends.cpu.vector import (
    add_product,
    fma,
    lane_numbers,
    larger,
    load,
    peek,
    peek_int,
    smaller,
    splat,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.geometry.rays import Tracks

DEPTH = 4 * LANES
"""How many slices are projected together."""
STRIP = 16
_RUNS = 16
_RAYS = 4


@inline
def _weigh(
    position: float,
    slope: float,
    length: float,
    size: int,
    steps: int,
    index: np.ndarray,
    weights: np.ndarray,
    slot: int,
) -> bool:
    """Write a ray's padded indices and its two weights for a strip's planes; say if it meets the grid."""
    end = position + slope * (steps - 1)
    if max(position, end) <= -1 or min(position, end) >= size:
        return False
    # Counted from here, the positions are small and positive, and float32 holds them well.
    base = math.floor(min(position, end))
    for j in range(0, STRIP, LANES):
        local = fma(to_floats(lane_numbers() + j), slope, position - base)
        local = smaller(larger(local, max(-1 - base, 0)), size - base)
        whole = truncate(local)
        high = (local - to_floats(whole)) * length
        store_ints(index, slot * STRIP + j, whole + (base + 1))
        store(weights, 2 * slot * STRIP + j, length - high)
        store(weights, (2 * slot + 1) * STRIP + j, high)
    return True


@inline
def collect(
    volume: np.ndarray,
    at: int,
    strides: tuple[int, int, int],
    steps: int,
    index: np.ndarray,
    weights: np.ndarray,
    slot: int,
    y: np.ndarray,
    pixel: int,
) -> None:
    """Add `steps` pairs of weighted voxels to a pixel, in every slice."""
    plane, across, depth = strides
    if depth == DEPTH:
        a0, a1, a2, a3 = (
            load(y, pixel),
            load(y, pixel + LANES),
            load(y, pixel + 2 * LANES),
            load(y, pixel + 3 * LANES),
        )
        b0 = b1 = b2 = b3 = splat(0)
        for j in range(steps):
            p = at + j * plane + peek_int(index, slot * STRIP + j) * across
            low, high = (splat(peek(weights, 2 * slot * STRIP + j)), splat(peek(weights, (2 * slot + 1) * STRIP + j)))
            a0, b0 = fma(low, load(volume, p), a0), fma(high, load(volume, p + across), b0)
            a1, b1 = fma(low, load(volume, p + LANES), a1), fma(high, load(volume, p + across + LANES), b1)
            p += 2 * LANES
            a2, b2 = fma(low, load(volume, p), a2), fma(high, load(volume, p + across), b2)
            a3, b3 = fma(low, load(volume, p + LANES), a3), fma(high, load(volume, p + across + LANES), b3)
        store(y, pixel, a0 + b0)
        store(y, pixel + LANES, a1 + b1)
        store(y, pixel + 2 * LANES, a2 + b2)
        store(y, pixel + 3 * LANES, a3 + b3)
        return
    for z in range(0, depth, LANES):
        a, b = load(y, pixel + z), splat(0)
        for j in range(steps):
            p = at + z + j * plane + peek_int(index, slot * STRIP + j) * across
            a = fma(peek(weights, 2 * slot * STRIP + j), load(volume, p), a)
            b = fma(peek(weights, (2 * slot + 1) * STRIP + j), load(volume, p + across), b)
        store(y, pixel + z, a + b)


@inline
def _deposit(
    volume: np.ndarray,
    at: int,
    strides: tuple[int, int, int],
    steps: int,
    index: np.ndarray,
    weights: np.ndarray,
    slot: int,
    y: np.ndarray,
    pixel: int,
) -> None:
    """Add a pixel to its ray's crossings of one strip, in every slice."""
    plane, across, depth = strides
    if depth == DEPTH:
        y0, y1, y2, y3 = (
            load(y, pixel),
            load(y, pixel + LANES),
            load(y, pixel + 2 * LANES),
            load(y, pixel + 3 * LANES),
        )
        for j in range(steps):
            p = at + j * plane + peek_int(index, slot * STRIP + j) * across
            for side in range(2):
                weight = splat(peek(weights, (2 * slot + side) * STRIP + j))
                add_product(volume, p, weight, y0)
                add_product(volume, p + LANES, weight, y1)
                add_product(volume, p + 2 * LANES, weight, y2)
                add_product(volume, p + 3 * LANES, weight, y3)
                p += across
        return
    for z in range(0, depth, LANES):
        value = load(y, pixel + z)
        for j in range(steps):
            p = at + z + j * plane + peek_int(index, slot * STRIP + j) * across
            add_product(volume, p, peek(weights, 2 * slot * STRIP + j), value)
            add_product(volume, p + across, peek(weights, (2 * slot + 1) * STRIP + j), value)


@kernel
def _sweep(
    volume: np.ndarray,
    y: np.ndarray,
    runs: np.ndarray,
    start: np.ndarray,
    slope: np.ndarray,
    length: np.ndarray,
    adjoint: bool,
    first: int,
    stop: int,
) -> None:
    """Project runs of one main axis. A task owns some runs or, in the adjoint, some strips of planes.

    Neighbouring rays of neighbouring views are taken together, as they cross the same voxels.
    """
    depth, columns, axis = volume.shape[2], y.shape[1], runs[0, 3]
    line = volume.shape[1] * depth
    strides = (depth, line, depth) if axis else (line, depth, depth)
    planes, size = volume.shape[axis] - 3, volume.shape[1 - axis] - 3
    r0, r1, s0, s1 = (0, len(runs), first, stop) if adjoint else (first, stop, 0, -(-planes // STRIP))
    index = np.empty(_RAYS * STRIP, np.int32)
    weights = np.empty(2 * _RAYS * STRIP, np.float32)
    hits = np.empty(_RAYS, np.int64)
    for j0 in range(s0 * STRIP, s1 * STRIP, STRIP):
        steps, at = min(STRIP, planes - j0), (j0 + 1) * strides[0]
        for block in range(r0, r1, _RUNS):
            for group in range(0, columns, _RAYS):
                for r in range(block, min(block + _RUNS, r1)):
                    view, n = runs[r, 0], 0
                    for k in range(max(group, runs[r, 1]), min(group + _RAYS, runs[r, 2])):
                        position = start[view, k] + slope[view, k] * j0
                        hits[n] = (view * columns + k) * depth
                        n += _weigh(position, slope[view, k], length[view, k], size, steps, index, weights, n)
                    for slot in range(n):
                        if adjoint:
                            _deposit(volume, at, strides, steps, index, weights, slot, y, hits[slot])
                        else:
                            collect(volume, at, strides, steps, index, weights, slot, y, hits[slot])


def project(tracks: Tracks, x: np.ndarray, y: np.ndarray, adjoint: bool) -> None:
    """Fill `y` from `x` or, in the adjoint, `x` from `y`, for at most ``DEPTH`` slices."""
    slices, height, width = x.shape
    depth = layout.whole_vectors(slices)
    volume, sinogram = layout.zeros(height + 3, width + 3, depth), layout.zeros(len(y), y.shape[2], depth)
    inner = volume[1:-2, 1:-2, :slices]
    if adjoint:
        layout.transpose(y, sinogram[..., :slices])
    else:
        layout.transpose(x.swapaxes(0, 1), inner)
    for axis, runs in enumerate(tracks.runs_by_axis):
        if len(runs):
            tasks = -(-x.shape[1 + axis] // STRIP) if adjoint else len(runs)
            table = (runs, tracks.start, tracks.slope, tracks.length)
            spread(_sweep, tasks, x.size * len(runs), volume, sinogram, *table, adjoint)
    if adjoint:
        layout.transpose(inner, x.swapaxes(0, 1))
    else:
        layout.transpose(sinogram[..., :slices], y)
