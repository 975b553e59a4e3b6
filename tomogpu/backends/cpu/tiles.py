"""The tiled back projection. A task takes one of the largest tiles, and goes down to its smallest ones in turn.

A tile holds a window of each view, as ``(column, row)``. Rows are matched once, so a merge only shifts columns.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends.cpu import layout, leaves, stack
from tomogpu.backends.cpu.backproject import Target, add_tile, count_tiles, target_of
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.leaves import Box, applied
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.vector import (
    address,
    clip,
    fma,
    lane_numbers,
    larger,
    load,
    magnitude,
    prefetch,
    splat,
    store,
    to_floats,
)
from tomogpu.backends.merging import FINER, GROUP, ROW_LIFT, ROW_REACH, SLICES, Group, extents, window_columns
from tomogpu.common.threads import borrowed, spread

assert FINER == 2
# The columns that a window is allotted beyond its own. Cutting one writes a little to both sides of it.
_SPARE = 12


class _Tables(NamedTuple):
    """A group for the kernel. The first index is the stage: 0 for the sources, and then the levels."""

    matrices: np.ndarray
    """To the finer columns. In a stack, the row is the slice."""
    reference: np.ndarray
    counts: np.ndarray
    before: np.ndarray
    share: np.ndarray
    ranges: np.ndarray
    slots: np.ndarray
    """How many windows each stage holds. The sources take turns in a few."""
    margins: np.ndarray
    widths: np.ndarray
    starts: np.ndarray
    """Where each stage's windows begin in the memory, in columns."""
    side: int
    rows: int
    """Those of the views."""
    tallest: int
    planar: bool


@inline
def _middle(m: np.ndarray, axis: int, box: Box) -> float:
    return applied(m, axis, (box[0] + box[1]) / 2, (box[2] + box[3]) / 2)


@inline
def _shadow(m: np.ndarray, axis: int, box: Box, z: int) -> tuple[float, float]:
    """Return the lowest and the highest column, or row, of a tile's slice."""
    low, high = np.inf, -np.inf
    for corner in range(4):
        y, x = box[corner // 2], box[2 + corner % 2]
        place = (applied(m, axis, y, x) + m[axis, 0] * z) / applied(m, 2, y, x)
        low, high = min(low, place), max(high, place)
    return low, high


@inline
def _window(m: np.ndarray, box: Box, margin: int, widest: int) -> tuple[int, int]:
    """Return the first column and their number."""
    low, high = _shadow(m, 0, box, 0)
    first = math.floor(low) - margin
    return first, min(math.ceil(high) + margin + 1 - first, widest)


@inline
def _matching(m: np.ndarray, reference: np.ndarray, box: Box) -> tuple[float, float]:
    """Return the shift and the scale that take the reference's row to a view's, at the tile's centre."""
    depth, other = _middle(m, 2, box), _middle(reference, 2, box)
    scale = m[1, 0] / depth / (reference[1, 0] / other)
    return _middle(m, 1, box) / depth - scale * _middle(reference, 1, box) / other, scale


@inline
def _arch(x: Any) -> Any:
    return larger(x * (1 - x), 0)


@inline
def _long_cubic(distance: Any) -> Any:
    """Keys's kernel of six samples with the `ROW_LIFT`, as a sum of pieces that each end at a whole distance."""
    d = magnitude(distance)
    a, b, c = larger(1 - d, 0), larger(2 - d, 0), larger(3 - d, 0)
    cubic = (c * c * (1 - c) + b * b * fma(b, 8, -4) + a * a * fma(a, -23, 5)) * (1 / 12)
    return fma(2 * _arch(a) - 3 * _arch(b) + _arch(c), ROW_LIFT, cubic)


@inline
def _column(y: np.ndarray, view: int, column: int, row: int) -> Any:
    """Return the address of a row. Beyond the detector, the column is an empty one."""
    _, padded, stride = y.shape
    at = address(y, (view * padded + min(max(column + 1, 0), padded - 1)) * stride + row)
    prefetch(at, padded * stride + LANES // 2)  # the next view's window lies nearly here
    return at


@inline
def _put(out: Any, at: int, tall: int, before: Any, value: Any) -> None:
    store(out, at - tall, (before + value) * 0.5)
    store(out, at, value)


@inline
def _cut(y: np.ndarray, view: int, weights: Any, own: tuple[int, int, int], window: tuple[int, int], out: Any) -> None:
    """Write a vector of rows of a window, four columns at a time. `own` has the taps' first row, number, and `tall`."""
    (base, taps, tall), (first, columns) = own, window
    before = splat(0)
    for column in range(first // 2, (first + columns) // 2 + 1, 4):
        p, q = _column(y, view, column, base), _column(y, view, column + 1, base)
        r, s = _column(y, view, column + 2, base), _column(y, view, column + 3, base)
        a = b = c = d = splat(0)
        for tap in range(taps):
            weight = load(weights, tap * LANES)
            a, b = fma(weight, load(p, tap), a), fma(weight, load(q, tap), b)
            c, d = fma(weight, load(r, tap), c), fma(weight, load(s, tap), d)
        at = (2 * column - first) * tall
        _put(out, at, tall, before, a)
        _put(out, at + 2 * tall, tall, a, b)
        _put(out, at + 4 * tall, tall, b, c)
        _put(out, at + 6 * tall, tall, c, d)
        before = d


@inline
def _row_taps(start: float, scale: float, rows: int, weights: np.ndarray) -> tuple[int, int]:
    """Write the weights for a vector of rows from `start` on. Return where the first tap reads, and their number."""
    end = start + (scale - 1) * (LANES - 1)
    base = max(math.floor(min(start, end)) + 1 - ROW_REACH, -LANES)
    taps = min(min(math.ceil(max(start, end)) + ROW_REACH, rows) - base, weights.size // LANES)
    lanes = to_floats(lane_numbers())
    for tap in range(taps):
        row = lanes + (base + tap)
        inside = clip(row + 1, 0, 1) * clip(rows - row, 0, 1)
        store(weights, tap * LANES, _long_cubic(fma(lanes, scale - 1, start - base - tap)) * inside)
    return base, taps


@inline
def _shifted(tables: _Tables, stage: int, kept: int, view: int, box: Box, windows: np.ndarray) -> tuple[Any, ...]:
    """Return the column in memory from which a source goes to a kept view, and its weights by Keys's kernel of four."""
    stop = tables.ranges[stage, kept, 1]
    view, present = min(view, stop - 1), view < stop
    m, k, wide = tables.matrices[stage - 1, view], tables.matrices[stage, kept], tables.widths[stage - 1]
    near, depth = 1 / _middle(m, 2, box), _middle(k, 2, box)
    share = tables.share[stage, view]
    weight = present * (1 - share if tables.before[stage, view] == kept else share) * (depth * near) ** 2
    start = (
        windows[stage, kept, 0] - windows[stage - 1, view, 0] + _middle(m, 0, box) * near - _middle(k, 0, box) / depth
    )
    whole = math.floor(start)
    t = start - whole
    s = 1 - t
    column = tables.starts[stage - 1] + view % tables.slots[stage - 1] * wide
    column += max(min(whole - 1, wide - windows[stage, kept, 1] - 3), 0)
    inner = splat(weight * ((1.5 * t - 2.5) * t * t + 1)), splat(weight * ((1.5 * s - 2.5) * s * s + 1))
    return column, (splat(-0.5 * weight * t * s * s), inner[0], inner[1], splat(-0.5 * weight * t * t * s))


@inline
def _three(source: Any, tall: int) -> tuple[Any, Any, Any]:
    return load(source, 0), load(source, tall), load(source, 2 * tall)


@inline
def _filtered(weights: tuple[Any, ...], earlier: tuple[Any, Any, Any], value: Any) -> tuple[Any, tuple[Any, Any, Any]]:
    """Return the weighted sum of four columns, and the last three of them."""
    total = fma(weights[0], earlier[0], fma(weights[1], earlier[1], fma(weights[2], earlier[2], weights[3] * value)))
    return total, (earlier[1], earlier[2], value)


@inline
def _merge(tables: _Tables, stage: int, kept: int, box: Box, tall: int, windows: np.ndarray, memory: Any) -> None:
    """Make a kept view's window from its sources, three at a time."""
    first, stop = tables.ranges[stage, kept, 0], tables.ranges[stage, kept, 1]
    own = tables.starts[stage] + kept * tables.widths[stage]
    for view in range(first, stop, 3):
        a, weights_a = _shifted(tables, stage, kept, view, box, windows)
        b, weights_b = _shifted(tables, stage, kept, view + 1, box, windows)
        c, weights_c = _shifted(tables, stage, kept, view + 2, box, windows)
        for row in range(0, tall, LANES):
            p, q, r = address(memory, a * tall + row), address(memory, b * tall + row), address(memory, c * tall + row)
            last_a, last_b, last_c = _three(p, tall), _three(q, tall), _three(r, tall)
            target = address(memory, (own - 3) * tall + row)
            for at in range(3 * tall, (windows[stage, kept, 1] + 3) * tall, tall):
                from_a, last_a = _filtered(weights_a, last_a, load(p, at))
                from_b, last_b = _filtered(weights_b, last_b, load(q, at))
                from_c, last_c = _filtered(weights_c, last_c, load(r, at))
                store(target, at, from_a + from_b + (from_c if view == first else from_c + load(target, at)))


@inline
def _place_windows(tables: _Tables, stage: int, box: Box, windows: np.ndarray) -> None:
    for view in range(tables.counts[stage]):
        first, columns = _window(
            tables.matrices[stage, view], box, tables.margins[stage], tables.widths[stage] - _SPARE
        )
        windows[stage, view, 0], windows[stage, view, 1] = first, columns


@inline
def _rows_of(tables: _Tables, box: Box, nz: int) -> tuple[int, int]:
    """Return the first of the reference's rows that a tile needs, and their number in whole vectors."""
    if tables.planar:
        return 0, tables.tallest
    low, high, last = np.inf, -np.inf, len(tables.counts) - 1
    for view in range(tables.counts[last]):
        m = tables.matrices[last, view]
        shift, scale = _matching(m, tables.reference, box)
        for z in (0, nz - 1):
            a, b = _shadow(m, 1, box, z)
            low, high = min(low, (a - shift) / scale), max(high, (b - shift) / scale)
    first = math.floor(low - 0.01)
    return first, min(-(-(math.floor(high + 0.01) + 2 - first) // LANES) * LANES, tables.tallest)


@inline
def _onto_windows(tables: _Tables, box: Box, first_row: int, windows: np.ndarray, out: np.ndarray) -> None:
    """Write the matrices to the last level's windows."""
    last = len(tables.counts) - 1
    for view in range(tables.counts[last]):
        m = tables.matrices[last, view]
        shift, scale = (0.0, 1.0) if tables.planar else _matching(m, tables.reference, box)
        for axis in range(4):
            out[view, 0, axis] = m[0, axis] - windows[last, view, 0] * m[2, axis]
            out[view, 1, axis] = (m[1, axis] - (shift + scale * first_row) * m[2, axis]) / scale
            out[view, 2, axis] = m[2, axis]


@inline
def _box(top: int, left: int, side: int, shape: tuple[int, int, int]) -> Box:
    return top, min(top + side, shape[1]) - 1, left, min(left + side, shape[2]) - 1


@kernel
def _onto_tiles(y: np.ndarray, tables: _Tables, target: Target, memory: np.ndarray, first: int, stop: int) -> None:
    shape, last, side = target[1], len(tables.counts) - 1, tables.side
    tiles, tile = -(-shape[2] // side), aligned(leaves.SIDE, leaves.SIDE, (shape[0] // LANES + 2) * LANES)
    windows, matrices = np.empty((last + 1, tables.before.shape[1], 2), np.int64), np.empty((GROUP, 3, 4))
    weights, room = aligned(1, 4 * LANES + 2 * ROW_REACH, LANES), aligned(*leaves.ROOM)
    for number in range(first, stop):
        largest = _box(number // tiles * side, number % tiles * side, side, shape)
        first_row, tall = _rows_of(tables, largest, shape[0])
        _place_windows(tables, 0, largest, windows)
        _place_windows(tables, 1, largest, windows)
        for kept in range(tables.counts[1]):
            for view in range(tables.ranges[1, kept - 1, 1] if kept else 0, tables.ranges[1, kept, 1]):
                m = tables.matrices[0, view]
                shift, scale = (0.0, 1.0) if tables.planar else _matching(m, tables.reference, largest)
                window = windows[0, view, 0], windows[0, view, 1]
                slot = tables.starts[0] + view % tables.slots[0] * tables.widths[0]
                for row in range(0, tall, LANES):
                    base, taps = row, 1
                    store(weights, 0, 1)
                    if not tables.planar:
                        base, taps = _row_taps(shift + scale * (first_row + row), scale, tables.rows, weights)
                    _cut(y, view, weights, (base, taps, tall), window, address(memory, slot * tall + row))
            _merge(tables, 1, kept, largest, tall, windows, memory)

        for leaf in range(4 ** (last - 1)):  # each pair of its bits chooses a quarter
            top, left = largest[0], largest[2]
            for stage in range(2, last + 1):
                quarter, own = leaf >> 2 * (last - stage), side >> (stage - 1)
                top, left = top + own * (quarter >> 1 & 1), left + own * (quarter & 1)
                if top < shape[1] and left < shape[2] and leaf % 4 ** (last - stage) == 0:
                    box = _box(top, left, own, shape)
                    _place_windows(tables, stage, box, windows)
                    for kept in range(tables.counts[stage]):
                        _merge(tables, stage, kept, box, tall, windows, memory)
            if top >= shape[1] or left >= shape[2]:
                continue
            views, wide = tables.counts[last], tables.widths[last]
            merged = memory[tables.starts[last] * tall :][: views * wide * tall].reshape(views, wide, tall)
            _onto_windows(tables, largest, first_row, windows, matrices)
            clear(tile)
            if tables.planar:
                leaves.add_stack(merged, matrices, _box(top, left, leaves.SIDE, shape), tile, room)
            else:
                leaves.add_cone(merged, matrices, _box(top, left, leaves.SIDE, shape), shape[0], tile, room)
            add_tile(tile, top, left, target)


def _tables(matrices: np.ndarray, planar: bool, shape: tuple[int, ...], rows: int, group: Group) -> _Tables:
    stages = [group.views, *(level.views for level in group.levels)]
    counts = np.array([len(views) for views in stages])
    fine = np.zeros((len(stages), counts.max(), 3, 4))
    before, share = np.zeros(fine.shape[:2], np.int64), np.zeros(fine.shape[:2])
    for stage, views in enumerate(stages):
        fine[stage, : len(views)] = matrices[views] * np.array([[FINER], [1], [1]])
    ranges = np.zeros((*fine.shape[:2], 2), np.int64)
    for stage, level in enumerate(group.levels, 1):
        ranges[stage, : len(level.views)] = level.ranges
        before[stage, : len(level.before)], share[stage, : len(level.share)] = level.before, level.share
    bounds = extents(matrices, shape, group, shape[0])
    widths = np.array(window_columns(group, bounds)) + _SPARE
    slots = np.r_[np.diff(ranges[1]).max(), counts[1:]]
    starts = np.r_[0, (widths * slots).cumsum()] + 2
    margins = np.array([group.margin, *(level.margin for level in group.levels)])
    tallest = layout.whole_vectors(shape[0] if planar else bounds.rows)
    reference, side = matrices[group.reference].copy(), group.levels[0].side
    return _Tables(
        fine, reference, counts, before, share, ranges, slots, margins, widths, starts, side, rows, tallest, planar
    )


def _size(tables: _Tables) -> int:
    return int(tables.starts[-1] + 1) * tables.tallest


def _share(spare: list[np.ndarray], y: np.ndarray, tables: _Tables, target: Target, first: int, stop: int) -> None:
    with borrowed(spare, partial(layout.zeros, _size(tables) * 5 // 4)) as memory:
        _onto_tiles(y, tables, target, memory, first, stop)


def _packed(filtered: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return some views as ``(view, column, row)``, with an empty column on each side."""
    _, rows, columns = filtered.shape
    # A vector of rows may begin before the first column, so zeros lie there too.
    shape = len(taken), columns + 2, layout.whole_vectors(rows)
    packed = layout.zeros(16 + math.prod(shape))[16:].reshape(shape)

    def pack(first: int, stop: int) -> None:
        for k in range(first, stop):
            layout.transpose(filtered[taken[k], None], packed[k, None, 1:-1, :rows])

    spread(pack, len(taken), packed.size)
    return packed


def add_groups(filtered: np.ndarray, matrices: np.ndarray, planar: bool, out: np.ndarray, groups: list[Group]) -> None:
    """See `Backend.back_project_tiles`."""
    spare: list[np.ndarray] = []
    parts = -(-len(out) // SLICES)
    step = stack.DEPTH if planar else layout.whole_vectors(-(-len(out) // parts))
    for group in groups:
        packed = None if planar else _packed(filtered, group.taken)
        for z in range(0, len(out), step):
            own, moved = out[z : z + step], matrices.copy()
            moved[:, :, 3] += matrices[:, :, 0] * z
            tables = _tables(moved, planar, own.shape, filtered.shape[1], group)
            views = _packed(filtered[:, z : z + step], group.taken) if planar else packed
            spare = [memory for memory in spare if len(memory) >= _size(tables)]
            tiles = count_tiles(own.shape, tables.side)
            spread(_share, tiles, 2 * GROUP * own.size, spare, views, tables, target_of(own))
