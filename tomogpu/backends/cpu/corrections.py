"""The corrections of ``preprocess.reference``, a row at a time. Rows are copied into lines of whole vectors."""

import itertools
from typing import Any

import numpy as np

from tomogpu.backends.cpu.comparisons import bits_of, from_bits, if_below
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.layout import frozen
from tomogpu.backends.cpu.ranks import of_rank, ranks_of_seven, row_median
from tomogpu.backends.cpu.resampling import moved as moved
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.vector import (
    count_positive,
    fma,
    load,
    magnitude,
    peek,
    poke,
    smaller,
    splat,
    store,
    to_floats,
    total,
)
from tomogpu.common.threads import spread

# NumPy looks through so many pixels in no time, and spares a small scan the wait for the compiler.
_GLANCE = 2**19
_NONE = np.empty(0, np.float32)

Spot = tuple[int, int, float, float]
"""A pixel's row and column, its excess over the median of its column, and that median."""


def _flat(array: np.ndarray | None, dtype: Any = np.float32) -> np.ndarray:
    return frozen(np.ascontiguousarray(_NONE if array is None else array, dtype).ravel())


def _lines(y: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(y).reshape(-1, y.shape[2])


@inline
def _copy(source: np.ndarray, start: int, target: np.ndarray, to: int, count: int) -> None:
    whole = count - count % LANES
    for k in range(0, whole, LANES):
        store(target, to + k, load(source, start + k))
    for k in range(whole, count):
        poke(target, to + k, peek(source, start + k))


@inline
def _continue(line: np.ndarray, count: int) -> None:
    """Repeat twice the ends of the `count` values that start at the line's third."""
    for k in range(2):
        poke(line, k, peek(line, 2))
        poke(line, count + 2 + k, peek(line, count + 1))


@inline
def _negative_log(value: Any) -> Any:
    # The mantissa is taken between the root of a half and that of two, where the series of artanh is short.
    shifted = bits_of(value) + (0x3F800000 - 0x3F3504F3)
    power, mantissa = to_floats((shifted >> 23) - 127), from_bits((shifted & 0x7FFFFF) + 0x3F3504F3)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    series = fma(fma(fma(fma(q, -2 / 9, -2 / 7), q, -2 / 5), q, -2 / 3), q, -2)
    result = fma(power, -np.log(2), series * s)
    return if_below(1.2e-38, value, if_below(value, np.inf, result, np.nan), np.nan)


@kernel
def _line_integrals(counts: np.ndarray, fields: tuple[Any, ...], out: np.ndarray, first: int, stop: int) -> None:
    flats, dark, places, shift, open_beam, log, lit_start, lit_stop, first_mark = fields
    _, rows, columns = counts.shape
    room, frame = columns + LANES, rows * columns
    value, floor, early, late = aligned(room), aligned(room), aligned(room), aligned(room)
    for line in range(first, stop):
        view, at = line // rows, line % rows * columns
        stored = counts[view, line % rows]
        for k in range(columns):
            poke(value, k, np.float32(stored[k]))
        if len(dark):
            _copy(dark, at, floor, 0, columns)
        share, group = 0.0, 0
        if len(places):
            group = min(int(places[view]), len(flats) // frame - 2)
            share = places[view] - group
            _copy(flats, (group + 1) * frame + at, late, 0, columns)
        if len(flats):
            _copy(flats, group * frame + at, early, 0, columns)
        taken = shift[view] if len(shift) else 0.0
        for k in range(0, columns, LANES):
            y = if_below(load(value, k), first_mark, load(value, k), np.nan) - load(floor, k)
            if len(flats):
                beam = fma(load(late, k) - load(early, k), share, load(early, k)) - load(floor, k)
                y = y / if_below(0, beam, beam, np.nan)
            store(value, k, (_negative_log(y * (1 / open_beam)) if log else y) - taken)
        for k in range(lit_start):
            poke(value, k, peek(value, lit_start))
        for k in range(lit_stop, columns):
            poke(value, k, peek(value, lit_stop - 1))
        _copy(value, 0, out, line * columns, columns)


def line_integrals(counts: np.ndarray, fields: Any, out: np.ndarray | None = None) -> np.ndarray:
    """See the reference."""
    out, arrays = (
        np.empty(counts.shape, np.float32) if out is None else out,
        map(_flat, (fields.flats, fields.dark, fields.places, fields.shift)),
    )
    constants = *arrays, float(fields.open_beam), bool(fields.log), *map(int, fields.lit), float(fields.first_mark)
    spread(_line_integrals, out.size // counts.shape[2], 4 * out.size, frozen(counts), constants, out)
    return out


@inline
def _is_finite(y: np.ndarray, start: int, count: int) -> bool:
    zeros, whole = splat(0), count - count % LANES
    for k in range(0, whole, LANES):
        zeros += load(y, start + k) * 0
    for k in range(whole, count):
        zeros += peek(y, start + k) * np.float32(0)
    return total(zeros) == 0


@kernel
def _mend(y: np.ndarray, offsets: np.ndarray, erratic: np.ndarray, counts: np.ndarray, first: int, stop: int) -> None:
    columns = y.shape[1]
    for line in range(first, stop):
        row, at, count = y[line], line * columns % max(len(offsets), 1), 0
        for k in range(columns if len(offsets) else 0):
            poke(row, k, peek(row, k) - peek(offsets, at + k))
        for k in range(columns if len(offsets) else 0):
            count += erratic[at + k]
        if count or not _is_finite(row, 0, columns):
            good, count = -1, 0
            for k in range(columns + 1):
                if k < columns and (not np.isfinite(row[k]) or (len(offsets) and erratic[at + k])):
                    count += 1
                    continue
                for gap in range(good + 1, k if count < columns else 0):
                    left, right = row[good if good >= 0 else k], row[k if k < columns else good]
                    row[gap] = left + (right - left) * (gap - good) / (k - good)
                good = k
        if len(counts):
            counts[line] = count


def mend(y: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """See the reference."""
    if y.size <= _GLANCE and np.isfinite(y).all():
        return y
    spread(_mend, counts.size, y.size, lines := _lines(y), _flat(None), _flat(None, np.uint8), counts.reshape(-1))
    return lines.reshape(y.shape)


def without_stripes(y: np.ndarray, offsets: np.ndarray, erratic: np.ndarray) -> np.ndarray:
    """See the reference."""
    lines = _lines(y)
    spread(_mend, len(lines), y.size, lines, _flat(offsets), _flat(erratic, np.uint8), np.empty(0, np.int32))
    return lines.reshape(y.shape)


@inline
def _stands_alone(own: np.ndarray, at: int, columns: int, median: float, ranked: np.ndarray) -> bool:
    """Say whether a pixel departs from its row as it does from the `median` of its column."""
    size = min(len(ranked), columns - 1 + columns % 2)
    start = 2 + min(max(at - size // 2, 0), columns - size)
    for k in range(size):
        place = k
        while place and ranked[place - 1] > own[start + k]:
            ranked[place], place = ranked[place - 1], place - 1
        ranked[place] = own[start + k]
    return (own[2 + at] - ranked[size // 2]) / (own[2 + at] - median) > 0.5


@inline
def _shows(frame: np.ndarray, row: int, column: int, spot: Spot) -> bool:
    """Say whether a pixel may be the `spot` of another view."""
    rows, columns = frame.shape
    shows = False
    if 0 <= row < rows and 0 <= column < columns:
        left = (frame[row, column] - frame[row, max(column - 4, 0)]) / spot[2]
        right = (frame[row, column] - frame[row, min(column + 4, columns - 1)]) / spot[2]
        shows = left + right > np.float32(0.6) and min(left, right) > np.float32(0.1)
        shows |= (frame[row, column] - spot[3]) / spot[2] > np.float32(0.6)
        if rows >= 7 and row == spot[0] and column == spot[1]:
            beside = frame[row, max(column - 1, 0)] + frame[row, min(column + 1, columns - 1)]
            shows &= (beside - np.float32(2) * spot[3]) / spot[2] > np.float32(0.12)
    return shows


@kernel
def _is_followed(y: np.ndarray, view: int, spot: Spot, reach: int, slack: int) -> bool:
    row, column, _, _ = spot
    before = y[view - 1 if view else min(1, len(y) - 1)]
    for down in range(-2, 3 if len(y) > 1 else -2):
        for right in range(-reach, reach + 1):
            if _shows(before, row + down, column + right, spot):
                if view == 0 or view == len(y) - 1:
                    return True
                for i in range(-1, 2):
                    for j in range(-slack, slack + 1):
                        if _shows(y[view + 1], row - down + i, column - right + j, spot):
                            return True
    return False


@kernel
def _hits(y: np.ndarray, chosen: np.ndarray, limits: tuple[Any, ...], out: np.ndarray, first: int, stop: int) -> None:
    factor, spot_row, reach, slack = limits
    (_, rows, columns), ranked = y.shape, aligned(spot_row)
    stride = (columns + 3) // LANES * LANES + 2 * LANES
    window, own, steps = aligned(7, stride), aligned(stride), aligned(stride)
    result, spare = aligned(stride), aligned(stride)
    held = np.full(7, -1)
    for task in range(first, stop):
        view, row = chosen[task // rows], task % rows
        line = view * rows + row
        _copy(y, line * columns, own, 2, columns)
        _continue(own, columns)
        for k in range(0, columns, LANES):
            store(steps, k, magnitude(load(own, k + 3) - load(own, k + 2)))
        steps[columns - 1 :] = np.inf
        least = of_rank(steps, -(-columns // LANES), (columns - 1) // 2) * factor
        top = line - row + min(max(row - 3, 0), rows - 7)
        for k in range(7):
            if rows < 7:
                for column in range(columns if columns >= 7 else 0):
                    poke(window, k * stride + column, own[2 + k + min(max(column - 3, 0), columns - 7)])
            elif held[(top + k) % 7] != top + k:
                held[(top + k) % 7] = top + k
                _copy(y, (top + k) * columns, window, (top + k) % 7 * stride, columns)
        for k in range(0, columns, LANES):
            value = load(own, k + 2)
            store(result, k, value)
            low, median, high = ranks_of_seven(window, k, stride)
            excess = magnitude(value - median) - fma(smaller(median - low, high - median), 2, least)
            if max(rows, columns) >= 7 and count_positive(excess):
                store(spare, 0, excess)
                store(spare, LANES, median)
                for lane in range(min(LANES, columns - k)):
                    if spare[lane] > 0 and _stands_alone(own, k + lane, columns, spare[LANES + lane], ranked):
                        spot = row, k + lane, result[k + lane] - spare[LANES + lane], spare[LANES + lane]
                        if not _is_followed(y, view, spot, reach, slack):
                            result[k + lane] = spare[LANES + lane]
        _copy(result, 0, out, task * columns, columns)


def without_hits(y: np.ndarray, chosen: np.ndarray, factor: float, spot_row: int, reach: int, slack: int) -> np.ndarray:
    """See the reference."""
    out = np.empty((len(chosen), *y.shape[1:]), np.float32)
    given = frozen(np.ascontiguousarray(y)), _flat(chosen, np.int64), (float(factor), spot_row, reach, slack)
    spread(_hits, out.size // y.shape[2], 20 * out.size, *given, out)
    return out


def group_means(y: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """See the reference. NumPy adds whole frames as fast as they can be read."""
    return np.array([y[first:stop].mean(axis=0) for first, stop in itertools.pairwise(ends)])


@kernel
def _unrest(y: np.ndarray, offsets: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    views, rows, columns = y.shape
    steady, sums = aligned(columns + 2 * LANES), aligned(columns + LANES)
    for row in range(first, stop):
        clear(sums)
        for view in range(views):
            for k in range(columns):
                poke(steady, k + 2, peek(y, (view * rows + row) * columns + k) - peek(offsets, row * columns + k))
            _continue(steady, columns)
            for k in range(0, columns, LANES):
                store(sums, k, fma(magnitude(load(steady, k + 2) - row_median(steady, k)), 1 / views, load(sums, k)))
        _copy(sums, 0, out, row * columns, columns)


def unrest(y: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """See the reference."""
    out = np.empty(y.shape[1:], np.float32)
    spread(_unrest, len(out), 4 * y.size, frozen(np.ascontiguousarray(y)), _flat(offsets), out)
    return out


@kernel
def _binned(y: np.ndarray, down: int, across: int, out: np.ndarray, first: int, stop: int) -> None:
    (_, rows, columns), sums = out.shape, aligned(out.shape[2] * across)
    for line in range(first, stop):
        clear(sums)
        for row in range(line % rows * down, (line % rows + 1) * down):
            for k in range(len(sums)):
                poke(sums, k, peek(sums, k) + peek(y, (line // rows * y.shape[1] + row) * y.shape[2] + k))
        for k in range(columns):
            block = np.float32(0)
            for j in range(across):
                block += peek(sums, k * across + j)
            poke(out, line * columns + k, block / np.float32(down * across))


def binned(y: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """See the reference."""
    out = np.empty((len(y), y.shape[1] // factors[0], y.shape[2] // factors[1]), np.float32)
    spread(_binned, out.size // out.shape[2], y.size, frozen(np.ascontiguousarray(y)), *map(int, factors), out)
    return out


@kernel
def _polynomial(y: np.ndarray, factors: np.ndarray, first: int, stop: int) -> None:
    columns, line = y.shape[1], aligned(y.shape[1] + LANES)
    for at in range(first * columns, stop * columns, columns):
        _copy(y, at, line, 0, columns)
        for k in range(0, columns, LANES):
            result = splat(0)
            for factor in factors[::-1]:
                result = (result + factor) * load(line, k)
            store(line, k, result)
        _copy(line, 0, y, at, columns)


def polynomial(y: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """See the reference."""
    lines = _lines(y)
    spread(_polynomial, len(lines), y.size, lines, _flat(factors))
    return lines.reshape(y.shape)


@kernel
def _widened(y: np.ndarray, fade: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    columns, pad = y.shape[1], len(fade)
    for line in range(first, stop):
        at = line * (columns + 2 * pad) + pad
        _copy(y, line * columns, out, at, columns)
        for k in range(pad):
            poke(out, at - 1 - k, y[line, 0] * peek(fade, k))
            poke(out, at + columns + k, y[line, columns - 1] * peek(fade, k))


def widened(y: np.ndarray, fade: np.ndarray) -> np.ndarray:
    """See the reference."""
    out, lines = np.empty((*y.shape[:2], y.shape[2] + 2 * len(fade)), np.float32), frozen(_lines(y))
    spread(_widened, len(lines), out.size, lines, _flat(fade), out)
    return out
