"""The matched pair for a stack. Slices lie innermost, so one weight serves all of them."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import (
    add_product,
    address,
    clip,
    fma,
    lane_numbers,
    load,
    peek,
    peek_int,
    prefetch,
    splat,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.common.threads import spread
from tomogpu.geometry.rays import Tracks

DEPTH = min(4 * LANES, 32)
"""How many slices are projected together."""
FEWEST = 8
"""Fewer slices are quicker one by one."""
STRIP = 16
"""How many pairs of voxels are summed at a time."""
# The first cache holds what a block of runs meets in a cell of a strip; the second, a band of several strips.
_RUNS, _CELL, _BAND, _STRIPS = 16, 8, 64, 4
_RAYS = 16
# A ray that meets a strip passes its middle within this distance of the grid.
_REACH = STRIP // 2 + 2
_U = np.uint64

Taps = tuple[np.ndarray, np.ndarray, int]
"""Offsets; a low and a high weight for each, ``STRIP`` of either in turn; and which ``STRIP`` of them are meant."""


@inline
def _weigh(
    middle: float, slope: float, length: float, ends: tuple[int, int], strides: tuple[int, int], taps: Taps
) -> None:
    """Write the taps of a ray that passes a strip's middle at a small, positive position, and is kept within `ends`."""
    index, weights, slot = taps
    for j in range(0, STRIP, LANES):
        planes = lane_numbers() + j
        local = clip(fma(to_floats(planes) - STRIP // 2, slope, middle), ends[0], ends[1])
        whole = truncate(local)
        high = (local - to_floats(whole)) * length
        store_ints(index, slot * STRIP + j, whole * strides[1] + planes * strides[0])
        store(weights, 2 * slot * STRIP + j, length - high)
        store(weights, (2 * slot + 1) * STRIP + j, high)


@inline
def _collect(volume: np.ndarray, at: int, across: int, taps: Taps, y: np.ndarray, pixel: int, vectors: int) -> None:
    index, weights = address(taps[0], taps[2] * STRIP), address(taps[1], 2 * taps[2] * STRIP)
    near, far = address(volume, at), address(volume, at + across)
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0)
    for j in range(STRIP):
        p, q = address(near, peek_int(index, j)), address(far, peek_int(index, j))
        low, high = splat(peek(weights, j)), splat(peek(weights, STRIP + j))
        a0, b0 = fma(low, load(p, 0), a0), fma(high, load(q, 0), b0)
        if vectors > 1:
            a1, b1 = fma(low, load(p, LANES), a1), fma(high, load(q, LANES), b1)
        if vectors > 2:
            a2, b2 = fma(low, load(p, 2 * LANES), a2), fma(high, load(q, 2 * LANES), b2)
            a3, b3 = fma(low, load(p, 3 * LANES), a3), fma(high, load(q, 3 * LANES), b3)
    add_product(y, pixel, a0 + b0, 1)
    if vectors > 1:
        add_product(y, pixel + LANES, a1 + b1, 1)
    if vectors > 2:
        add_product(y, pixel + 2 * LANES, a2 + b2, 1)
        add_product(y, pixel + 3 * LANES, a3 + b3, 1)


@inline
def collect(volume: np.ndarray, at: int, across: int, taps: Taps, y: np.ndarray, pixel: int, depth: int) -> None:
    """Add the weighted voxels at some taps, and those `across` from them, to a pixel, in `depth` slices."""
    if depth == DEPTH:
        _collect(volume, at, across, taps, y, pixel, DEPTH // LANES)
    else:
        for z in range(0, depth, LANES):
            _collect(volume, at + z, across, taps, y, pixel + z, 1)


@inline
def _deposit(volume: np.ndarray, at: int, across: int, taps: Taps, y: np.ndarray, pixel: int, vectors: int) -> None:
    """The transpose of `_collect`."""
    index, weights = address(taps[0], taps[2] * STRIP), address(taps[1], 2 * taps[2] * STRIP)
    sides = address(volume, at), address(volume, at + across)
    y0 = y1 = y2 = y3 = load(y, pixel)
    if vectors > 1:
        y1 = load(y, pixel + LANES)
    if vectors > 2:
        y2, y3 = load(y, pixel + 2 * LANES), load(y, pixel + 3 * LANES)
    for j in range(STRIP):
        offset = peek_int(index, j)
        for side in range(2):
            p, weight = address(sides[side], offset), splat(peek(weights, side * STRIP + j))
            add_product(p, 0, weight, y0)
            if vectors > 1:
                add_product(p, LANES, weight, y1)
            if vectors > 2:
                add_product(p, 2 * LANES, weight, y2)
                add_product(p, 3 * LANES, weight, y3)


@inline
def _apply(volume: np.ndarray, at: int, across: int, taps: Taps, y: np.ndarray, pixel: int, adjoint: bool) -> None:
    depth = volume.shape[2]
    if not adjoint:
        collect(volume, at, across, taps, y, pixel, depth)
    elif depth == DEPTH:
        _deposit(volume, at, across, taps, y, pixel, DEPTH // LANES)
    else:
        for z in range(0, depth, LANES):
            _deposit(volume, at + z, across, taps, y, pixel + z, 1)


class _Cell(NamedTuple):
    """A part of a strip. Positions across it count from `base`, which lies `at` this offset in its first plane."""

    middle: float
    base: int
    ends: tuple[int, int]
    at: int
    strides: tuple[int, int]


@inline
def _cross_cell(
    volume: np.ndarray,
    y: np.ndarray,
    rays: tuple[Any, ...],
    cursor: np.ndarray,
    cell: _Cell,
    room: tuple[np.ndarray, np.ndarray],
    adjoint: bool,
) -> None:
    """Take a run's rays from the `cursor` to the cell's end. Their taps are written first, a few rays at a time."""
    (start, slope, length, first), (index, weights), depth = rays, room, volume.shape[2]
    k, end, step, n = cursor[0], cursor[1], cursor[2], _RAYS
    while n == _RAYS:
        n, pixel = 0, (first + k) * depth
        while n < _RAYS and k != end:
            local = start[_U(k)] + slope[_U(k)] * cell.middle - cell.base
            if local >= 2 * _REACH + _CELL:
                break
            _weigh(local, slope[_U(k)], length[_U(k)], cell.ends, cell.strides, (index, weights, n))
            for z in range(0, DEPTH, 16):
                prefetch(y, (first + k) * depth + z)
            n, k = n + 1, k + step
        for slot in range(n):
            _apply(volume, cell.at, cell.strides[1], (index, weights, slot), y, pixel + slot * step * depth, adjoint)
    cursor[0] = k


@kernel
def _sweep(
    volume: np.ndarray,
    shape: tuple[int, int],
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

    Each run goes through each strip from side to side, and waits at the end of every cell for the other runs.
    """
    depth, axis, line = volume.shape[2], runs[0, 3], volume.shape[1] * volume.shape[2]
    strides, size = (depth, line) if axis else (line, depth), shape[1 - axis]
    r0, r1, s0, s1 = (0, len(runs), first, stop) if adjoint else (first, stop, 0, -(-shape[axis] // STRIP))
    index, weights = aligned(1, _RAYS, STRIP), aligned(2, _RAYS, STRIP)
    # For each strip and run: the next column, the one after the last, and the step.
    cursors = np.empty((_STRIPS, r1 - r0, 3), np.int64)
    for top in range(s0, s1, _STRIPS):
        strips = min(_STRIPS, s1 - top)
        for s in range(strips):
            middle = (top + s + 0.5) * STRIP
            for r in range(r0, r1):
                view, a, b = runs[r, 0], runs[r, 1], runs[r, 2] - 1
                rising = start[view, a] + slope[view, a] * middle <= start[view, b] + slope[view, b] * middle
                k, end, step = (a, b + 1, 1) if rising else (b, a - 1, -1)
                while k != end and start[view, k] + slope[view, k] * middle < -_REACH:
                    k += step
                cursors[s, r - r0, 0], cursors[s, r - r0, 1], cursors[s, r - r0, 2] = k, end, step
        for band in range(0, size + _REACH, _BAND):
            for block in range(r0, r1, _RUNS):
                for s in range(strips):
                    middle = (top + s + 0.5) * STRIP
                    for cell in range(band, min(band + _BAND, size + _REACH), _CELL):
                        # Counted from here, the positions are small and positive, and float32 holds them well.
                        base = cell - 2 * _REACH
                        at = ((top + s) * STRIP + 1) * strides[0] + (base + 1) * strides[1]
                        place = _Cell(middle, base, (-1 - base, size - base), at, strides)
                        for r in range(block, min(block + _RUNS, r1)):
                            view = _U(runs[_U(r), 0])
                            rays = start[view], slope[view], length[view], np.int64(view) * y.shape[1]
                            _cross_cell(volume, y, rays, cursors[_U(s), _U(r - r0)], place, (index, weights), adjoint)


def volume(shape: tuple[int, ...]) -> layout.Laid:
    """Return zeros in the kernel's layout, for at most ``DEPTH`` slices."""
    slices, height, width = shape
    # The padding makes whole strips, and keeps neighbouring lines out of each other's cache sets.
    tall, wide = (-(-n // STRIP) * STRIP + 3 for n in (height, width))
    padded = layout.zeros(tall, wide + (11 - wide) % 32, layout.whole_vectors(slices))
    return layout.Laid.within(padded, np.s_[1 : height + 1, 1 : width + 1, :slices])


def _sinogram(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return zeros ``(view, column, slice)``, padded likewise, and their inside."""
    views, slices, columns = shape
    padded = layout.zeros(views, columns + (columns // 16 | 1), layout.whole_vectors(slices))
    return padded, padded[:, :columns, :slices]


def _project(tracks: Tracks, x: np.ndarray, shape: tuple[int, ...], y: np.ndarray, adjoint: bool) -> None:
    for axis, runs in enumerate(tracks.runs_by_axis):
        if len(runs):
            tasks = -(-shape[1 + axis] // STRIP) if adjoint else len(runs)
            table, grain = (runs, tracks.start, tracks.slope, tracks.length), _STRIPS if adjoint else _RUNS
            spread(_sweep, tasks, math.prod(shape) * len(runs), x, shape[1:], y, *table, adjoint, grain=grain)


def forward(tracks: Tracks, x: np.ndarray, out: np.ndarray) -> None:
    """Project at most ``DEPTH`` slices."""
    sinogram, rays = _sinogram(out.shape)
    _project(tracks, layout.laid_out(x, partial(volume, x.shape)), x.shape, sinogram, adjoint=False)
    layout.transpose(rays, out)


def adjoint(tracks: Tracks, y: np.ndarray, out: np.ndarray) -> None:
    """Apply the transpose."""
    sinogram, rays = _sinogram(y.shape)
    layout.transpose(y, rays)
    with layout.summed_into(out, partial(volume, out.shape)) as sums:
        _project(tracks, sums, out.shape, sinogram, adjoint=True)
