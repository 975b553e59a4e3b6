"""Medians and ranks of vectors, lane by lane."""

from typing import Any

import numpy as np

from tomogpu.backends.cpu.comparisons import below, from_bits
from tomogpu.backends.cpu.jit import LANES, inline
from tomogpu.backends.cpu.vector import (
    lane_numbers,
    larger,
    load,
    smaller,
    to_floats,
    total,
)


@inline
def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    return smaller(a, b), larger(a, b)


@inline
def _median_of_five(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    # Neither the least nor the greatest of four can be the median.
    low, high = _ordered(larger(smaller(a, b), smaller(c, d)), smaller(larger(a, b), larger(c, d)))
    return larger(low, smaller(high, e))


@inline
def row_median(line: np.ndarray, at: int) -> Any:
    """Return the medians of five consecutive floats, from `at` on."""
    return _median_of_five(
        load(line, at), load(line, at + 1), load(line, at + 2), load(line, at + 3), load(line, at + 4)
    )


@inline
def ranks_of_seven(lines: np.ndarray, at: int, stride: int) -> tuple[Any, Any, Any]:
    """Return the least, the median and the greatest of seven vectors."""
    a, b = _ordered(load(lines, at), load(lines, at + stride))
    c, d = _ordered(load(lines, at + 2 * stride), load(lines, at + 3 * stride))
    (a, c), (b, d) = _ordered(a, c), _ordered(b, d)
    a, e = _ordered(a, load(lines, at + 4 * stride))
    e, d = _ordered(e, d)
    f, g = _ordered(load(lines, at + 5 * stride), load(lines, at + 6 * stride))
    return smaller(a, f), _median_of_five(b, c, e, f, g), larger(d, g)


@inline
def _count_below(values: np.ndarray, first: int, count: int, limit: Any) -> Any:
    found = lane_numbers() * 0
    for k in range(count):
        found += below(load(values, first + k * LANES), limit)
    return found


@inline
def of_rank(values: np.ndarray, count: int, rank: int) -> Any:
    """Return, in all lanes, the value of this rank among `count` vectors without a negative one."""
    bits = 0
    for bit in range(30, -1, -1):
        if total(to_floats(_count_below(values, 0, count, from_bits(bits + (1 << bit))))) <= rank:
            bits += 1 << bit
    return from_bits(bits)
