"""The tiled back projection. A task takes one of the largest tiles, and goes down to its smallest ones in turn.

A tile holds a window of each view, as ``(column, row)``. Rows are matched once, so a merge only shifts columns.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends.cpu import layout, stack
from tomogpu.backends.cpu.backproject import (
    CONE_TILE,
    Target,
    add_cone_views,
    add_tile,
    cone_scratch,
    count_tiles,
    target_of,
)
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.vector import (
    address,
    clip,
    fma,
    lane_numbers,
    larger,
    load,
    magnitude,
    splat,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.backends.merging import FINER, GROUP, ROW_REACH, SIDES, SLICES, Group, extents, window_columns
from tomogpu.common.threads import borrowed, spread

assert (SIDES[-1], GROUP, FINER) == (CONE_TILE, stack.STRIP, 2)

Box = tuple[int, int, int, int]
"""A tile's first and last line, and its first and last column."""


class _Tables(NamedTuple):
    """A group for the kernel. The first index is the stage: 0 for the sources, and then the levels."""

    matrices: np.ndarray
    """To the finer columns. In a stack, the row is the slice."""
    reference: np.ndarray
    counts: np.ndarray
    before: np.ndarray
    share: np.ndarray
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
def _at(m: np.ndarray, axis: int, y: float, x: float) -> float:
    return m[axis, 1] * y + m[axis, 2] * x + m[axis, 3]


@inline
def _middle(m: np.ndarray, axis: int, box: Box) -> float:
    return _at(m, axis, (box[0] + box[1]) / 2, (box[2] + box[3]) / 2)


@inline
def _shadow(m: np.ndarray, axis: int, box: Box, z: int) -> tuple[float, float]:
    """Return the lowest and the highest column, or row, of a tile's slice."""
    low, high = np.inf, -np.inf
    for corner in range(4):
        y, x = box[corner // 2], box[2 + corner % 2]
        place = (_at(m, axis, y, x) + m[axis, 0] * z) / _at(m, 2, y, x)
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
def _long_cubic(distance: Any) -> Any:
    """Keys's kernel of six samples, as a sum of pieces that each end at a whole distance."""
    d = magnitude(distance)
    a, b, c = larger(1 - d, 0), larger(2 - d, 0), larger(3 - d, 0)
    return (c * c * (1 - c) + b * b * fma(b, 8, -4) + a * a * fma(a, -23, 5)) * (1 / 12)


@inline
def _cut(y: np.ndarray, view: int, rows: Any, own: tuple[int, int, int], window: tuple[int, int], out: Any) -> None:
    """Write a vector of rows of a window, from coarse columns. `own` has the taps' first row, number, and `tall`."""
    (_, padded, stride), (base, taps, tall), (first, columns) = y.shape, own, window
    before = splat(0)
    for column in range(first // 2, (first + columns) // 2 + 1):
        value = splat(0)
        if 0 <= column < padded - 2:
            source = address(y, (view * padded + column + 1) * stride + base)
            for tap in range(taps):
                value = fma(load(rows, tap * LANES), load(source, tap), value)
        at = (2 * column - first) * tall
        store(out, at - tall, (before + value) * 0.5)
        store(out, at, value)
        before = value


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
def _add_shifted(
    source: Any, fraction: float, weight: float, target: Any, columns: int, tall: int, fresh: bool
) -> None:
    """Add a window, read at a fraction behind its second column by Keys's kernel of four. A `fresh` target is set."""
    t = fraction
    h0, h1 = splat(weight * -0.5 * t * (1 - t) ** 2), splat(weight * ((1.5 * t - 2.5) * t * t + 1))
    h2, h3 = splat(weight * ((2 - 1.5 * t) * t + 0.5) * t), splat(weight * -0.5 * t * t * (1 - t))
    s1, s2, s3 = address(source, tall), address(source, 2 * tall), address(source, 3 * tall)
    for at in range(0, columns * tall, LANES):
        value = fma(h0, load(source, at), h1 * load(s1, at)) + fma(h2, load(s2, at), h3 * load(s3, at))
        store(target, at, value if fresh else value + load(target, at))


@inline
def _hand_on(tables: _Tables, stage: int, view: int, box: Box, tall: int, windows: np.ndarray, memory: Any) -> None:
    """Add a view of the stage before to the one or two of this stage that it goes to."""
    m, wide = tables.matrices[stage - 1, view], tables.widths[stage - 1]
    depth = _middle(m, 2, box)
    own = tables.starts[stage - 1] + (view * wide if stage > 1 else 0)
    for side in range(1 + (tables.share[stage, view] > 0)):
        kept = tables.before[stage, view] + side
        k = tables.matrices[stage, kept]
        other = _middle(k, 2, box)
        weight = abs(1 - side - tables.share[stage, view]) * (other / depth) ** 2
        first, columns, fresh = windows[stage, kept, 0], windows[stage, kept, 1], windows[stage, kept, 2]
        start = first - windows[stage - 1, view, 0] + (_middle(m, 0, box) / depth - _middle(k, 0, box) / other)
        whole = math.floor(start)
        source = address(memory, (own + max(min(whole - 1, wide - columns - 3), 0)) * tall)
        target = address(memory, (tables.starts[stage] + kept * tables.widths[stage]) * tall)
        _add_shifted(source, start - whole, weight, target, columns, tall, fresh > 0)
        windows[stage, kept, 2] = 0


@inline
def _place_windows(tables: _Tables, stage: int, box: Box, windows: np.ndarray) -> None:
    for view in range(tables.counts[stage]):
        first, columns = _window(tables.matrices[stage, view], box, tables.margins[stage], tables.widths[stage] - 4)
        windows[stage, view, 0], windows[stage, view, 1], windows[stage, view, 2] = first, columns, 1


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
def _add_stack_views(y: np.ndarray, matrices: np.ndarray, box: Box, tile: np.ndarray, room: np.ndarray) -> None:
    """Add the windows of a stack to a smallest tile."""
    views, wide, depth = y.shape
    terms, index, weights = room[0], room[1], room[2]
    for view in range(GROUP):
        for axis in range(2):
            m = matrices[min(view, views - 1)]
            terms[3 * axis, view], terms[3 * axis + 1, view] = m[2 * axis, 1], m[2 * axis, 2]
            terms[3 * axis + 2, view] = _at(m, 2 * axis, box[0], box[2])
    for j in range(box[1] - box[0] + 1):
        for i in range(box[3] - box[2] + 1):
            for v in range(0, GROUP, LANES):
                across = fma(load(terms, v), j, fma(load(terms, GROUP + v), i, load(terms, 2 * GROUP + v)))
                w = fma(load(terms, 3 * GROUP + v), j, fma(load(terms, 4 * GROUP + v), i, load(terms, 5 * GROUP + v)))
                near, view = splat(1) / w, to_floats(lane_numbers() + v)
                u = clip(fma(across, near, 1), 0, wide - 2)
                whole, weight = truncate(u), near * near * clip(views - view, 0, 1)
                high = (u - to_floats(whole)) * weight
                store_ints(index, i * GROUP + v, (whole + truncate(clip(view, 0, views - 1)) * wide) * depth)
                store(weights, 2 * i * GROUP + v, weight - high)
                store(weights, (2 * i + 1) * GROUP + v, high)
        for i in range(box[3] - box[2] + 1):
            stack.collect(y, 0, depth, (index, weights, i), tile, (j * CONE_TILE + i) * tile.shape[2], depth)


@inline
def _onto_windows(tables: _Tables, box: Box, first_row: int, windows: np.ndarray, out: np.ndarray) -> None:
    """Write the matrices to the last level's windows. The direct kernels count from the second column."""
    last = len(tables.counts) - 1
    for view in range(tables.counts[last]):
        m = tables.matrices[last, view]
        shift, scale = (0.0, 1.0) if tables.planar else _matching(m, tables.reference, box)
        for axis in range(4):
            out[view, 0, axis] = m[0, axis] - (windows[last, view, 0] + 1) * m[2, axis]
            out[view, 1, axis] = (m[1, axis] - (shift + scale * first_row) * m[2, axis]) / scale
            out[view, 2, axis] = m[2, axis]


@inline
def _box(top: int, left: int, side: int, shape: tuple[int, int, int]) -> Box:
    return top, min(top + side, shape[1]) - 1, left, min(left + side, shape[2]) - 1


@kernel
def _onto_tiles(y: np.ndarray, tables: _Tables, target: Target, memory: np.ndarray, first: int, stop: int) -> None:
    shape, last, side = target[1], len(tables.counts) - 1, tables.side
    tiles, scratch = -(-shape[2] // side), cone_scratch(shape[0], tables.tallest)
    windows, matrices = np.empty((last + 1, tables.before.shape[1], 3), np.int64), np.empty((GROUP, 3, 4))
    weights, room = layout.aligned(1, 4 * LANES + 2 * ROW_REACH, LANES), layout.aligned(3, 2 * CONE_TILE, GROUP)
    for number in range(first, stop):
        largest = _box(number // tiles * side, number % tiles * side, side, shape)
        first_row, tall = _rows_of(tables, largest, shape[0])
        _place_windows(tables, 0, largest, windows)
        _place_windows(tables, 1, largest, windows)
        for view in range(tables.counts[0]):
            m = tables.matrices[0, view]
            shift, scale = (0.0, 1.0) if tables.planar else _matching(m, tables.reference, largest)
            for row in range(0, tall, LANES):
                base, taps = row, 1
                store(weights, 0, 1)
                if not tables.planar:
                    base, taps = _row_taps(shift + scale * (first_row + row), scale, tables.rows, weights)
                window = windows[0, view, 0], windows[0, view, 1]
                _cut(y, view, weights, (base, taps, tall), window, address(memory, tables.starts[0] * tall + row))
            _hand_on(tables, 1, view, largest, tall, windows, memory)

        for leaf in range(4 ** (last - 1)):  # each pair of its bits chooses a quarter
            top, left = largest[0], largest[2]
            for stage in range(2, last + 1):
                quarter, own = leaf >> 2 * (last - stage), side >> (stage - 1)
                top, left = top + own * (quarter >> 1 & 1), left + own * (quarter & 1)
                if top < shape[1] and left < shape[2] and leaf % 4 ** (last - stage) == 0:
                    box = _box(top, left, own, shape)
                    _place_windows(tables, stage, box, windows)
                    for view in range(tables.counts[stage - 1]):
                        _hand_on(tables, stage, view, box, tall, windows, memory)
            if top >= shape[1] or left >= shape[2]:
                continue
            views, wide = tables.counts[last], tables.widths[last]
            merged = memory[tables.starts[last] * tall :][: views * wide * tall].reshape(views, wide, tall)
            _onto_windows(tables, largest, first_row, windows, matrices)
            scratch[0].fill(0)
            if tables.planar:
                _add_stack_views(merged, matrices, _box(top, left, CONE_TILE, shape), scratch[0], room)
            else:
                add_cone_views(merged, matrices, top, left, shape, scratch)
            add_tile(scratch[0], top, left, target)


def _tables(matrices: np.ndarray, planar: bool, shape: tuple[int, ...], rows: int, group: Group) -> _Tables:
    stages = [group.views, *(level.views for level in group.levels)]
    counts = np.array([len(views) for views in stages])
    fine = np.zeros((len(stages), counts.max(), 3, 4))
    before, share = np.zeros(fine.shape[:2], np.int64), np.zeros(fine.shape[:2])
    for stage, views in enumerate(stages):
        fine[stage, : len(views)] = matrices[views] * np.array([[FINER], [1], [1]])
    for stage, level in enumerate(group.levels, 1):
        before[stage, : len(level.before)], share[stage, : len(level.share)] = level.before, level.share
    bounds = extents(matrices, shape, group, shape[0])
    widths = np.array(window_columns(group, bounds)) + 4
    # The sources are cut one at a time, and that writes a little to both sides.
    starts = np.r_[2, (widths * np.r_[1, counts[1:]]).cumsum() + 4]
    margins = np.array([group.margin, *(level.margin for level in group.levels)])
    tallest = layout.whole_vectors(shape[0] if planar else bounds.rows)
    reference, side = matrices[group.reference].copy(), group.levels[0].side
    return _Tables(fine, reference, counts, before, share, margins, widths, starts, side, rows, tallest, planar)


def _size(tables: _Tables) -> int:
    return int(tables.starts[-1] + 1) * tables.tallest


def _share(spare: list[np.ndarray], y: np.ndarray, tables: _Tables, target: Target, first: int, stop: int) -> None:
    with borrowed(spare, partial(layout.zeros, _size(tables) * 5 // 4)) as memory:
        _onto_tiles(y, tables, target, memory, first, stop)


def _packed(filtered: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return some views as ``(view, column, row)``, with an empty column on each side."""
    _, rows, columns = filtered.shape
    packed = layout.zeros(len(taken), columns + 2, layout.whole_vectors(rows))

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
