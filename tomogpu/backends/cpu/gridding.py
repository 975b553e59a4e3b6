"""Gridding for direct Fourier inversion. A task owns a band of the grid's lines."""

from typing import Any

import numpy as np

from tomogpu.backends.cpu.interpolation import within
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.vector import add_product, fma, lane_numbers, larger, peek, store, to_floats

BAND = 16


@inline
def bump(distance: Any) -> Any:
    """Return the narrow kernel of ``backends.spreading`` for a vector."""
    t = larger(fma(distance * -0.25, distance, 1), 0)
    square = t * t
    return square * square * t


@kernel
def grid_spokes(
    samples: np.ndarray, steps: np.ndarray, counts: np.ndarray, grid: np.ndarray, first: int, stop: int
) -> None:
    """See `Backend.grid_spokes`. Complex numbers come as pairs of floats."""
    slices, tall, wide = grid.shape
    bands = -(-tall // BAND)
    # Three lines to spare on either side take what spills over, and a vector's room ends each line.
    stride = wide + LANES
    band = np.empty((BAND + 6, stride), np.float32)
    cell, part = to_floats(lane_numbers() >> 1), to_floats(lane_numbers() & 1)
    weights = np.empty(LANES, np.float32)
    for task in range(first, stop):
        z, top = task // bands, task % bands * BAND
        band.fill(0)
        for view in range(len(samples)):
            down, across = steps[view, 0], steps[view, 1]
            k0, k1 = within(2.0 - top, down, -2, BAND + 0.999, 0, counts[view])
            at = (view * slices + z) * samples.shape[2]
            for k in range(k0, k1):
                a, b = k * down + (4 - top), k * across + wide // 4
                line, place = int(a), int(b)
                real, imaginary = peek(samples, at + 2 * k), peek(samples, at + 2 * k + 1)
                value = fma(part, imaginary - real, real)
                store(weights, 0, bump(to_floats(lane_numbers()) - (a - line + 1)))
                for shift in range(0, 8, LANES):
                    spread = value * bump(cell - (b - place + 1 - shift // 2))
                    for i in range(4):
                        add_product(band, (line + i) * stride + 2 * (place - 1) + shift, spread, weights[i])
        for i in range(min(BAND, tall - top)):
            for j in range(wide):
                grid[z, top + i, j] = band[i + 3, j]
