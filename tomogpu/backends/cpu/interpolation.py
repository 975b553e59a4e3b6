"""Linear interpolation at neighbouring positions from one window of memory, without a gather.

A packet is as many positions as fit within one window of samples. Positions are fixed-point
numbers, so stepping them is exact. A scalar holds the lowest one in full; the lanes hold theirs
modulo ``WINDOW``, in 32 bits that wrap.
"""

import math
from typing import Any

import numpy as np

from tomogpu.backends.cpu.jit import LANES, inline
from tomogpu.backends.cpu.vector import PAIR_WINDOW, WINDOW, fma, peek_int, pick_pairs, splat, to_floats

BITS = 33 - WINDOW.bit_length()
ONE = 1 << BITS
_NUMBERS = np.arange(WINDOW, dtype=np.int32)


@inline
def fixed(position: float) -> int:
    """Return the nearest fixed-point number."""
    return math.floor(position * ONE + 0.5)


@inline
def packet_size(spacing: float, slack: float = 0.001) -> int:
    """Return how many positions, this far apart, fit in one window."""
    return int(min((PAIR_WINDOW - 1 - slack) / spacing + 1, LANES))


@inline
def locate(lead: int, positions: Any) -> tuple[int, Any, Any]:
    """Return the window's start, each lane's place in it, and its fraction in units of ``1 / ONE``."""
    base = lead >> BITS
    # Read from memory, the number reaches every lane without an arithmetic instruction.
    index = (positions >> BITS) - peek_int(_NUMBERS, base & (WINDOW - 1))
    return base, index, to_floats(positions & (ONE - 1))


@inline
def march(
    sheet: np.ndarray, at: int, stride: int, steps: int, lead: int, lead_step: int, positions: Any, step: Any
) -> Any:
    """Sum a packet's samples over `steps` lines of `sheet`, of which the first starts at `at`."""
    lows, rises = splat(0), splat(0)
    for _ in range(steps):
        base, index, fraction = locate(lead, positions)
        low, high = pick_pairs(sheet, at + base, index)
        lows += low
        rises = fma(fraction, high - low, rises)
        at += stride
        lead += lead_step
        positions += step
    return fma(rises, 1 / ONE, lows)


@inline
def within(start: float, slope: float, low: float, high: float, first: int, stop: int) -> tuple[int, int]:
    """Narrow ``range(first, stop)`` to the j with ``low <= start + slope * j <= high``."""
    if abs(slope) < 1e-12:
        return first, stop if low <= start <= high else first
    a, b = (low - start) / slope, (high - start) / slope
    begin = math.ceil(min(max(min(a, b), first), stop))
    return begin, max(begin, math.floor(max(min(max(a, b), stop - 1), first - 1)) + 1)
