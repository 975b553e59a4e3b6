"""The solvers' fused steps on flat arrays. Tasks are blocks of a fixed size, so sums repeat bit for bit."""

from typing import Any

import numpy as np

from tomogpu.backends.cpu.jit import inline, kernel, summing_kernel
from tomogpu.backends.cpu.vector import fma, larger, smaller

BLOCK = 2**14


@inline
def updated(x: Any, residuals: Any, weights: Any, numbers: tuple[float, float, float, float]) -> Any:
    """Return SART's update of a vector of voxels, from their sums of weighted residuals and of those weights."""
    step, least, low, high = numbers
    return smaller(high, larger(low, fma(residuals / larger(least, weights), step, x)))  # in this order a NaN stays


@summing_kernel
def dot(a: np.ndarray, b: np.ndarray, sums: np.ndarray, first: int, stop: int) -> None:
    """Sum ``a * b`` over each block."""
    for block in range(first, stop):
        p, q = a[block * BLOCK : (block + 1) * BLOCK], b[block * BLOCK : (block + 1) * BLOCK]
        total = 0.0
        for i in range(len(p)):
            total += np.float64(p[i]) * q[i]
        sums[block] = total


@kernel
def combine(x: np.ndarray, a: float, b: float, y: np.ndarray, first: int, stop: int) -> None:
    """Set ``x = a * x + b * y``."""
    x, y = x[first * BLOCK : stop * BLOCK], y[first * BLOCK : stop * BLOCK]
    for i in range(len(x)):
        x[i] = a * x[i] + b * y[i]


@kernel
def residual(r: np.ndarray, y: np.ndarray, weights: np.ndarray, first: int, stop: int) -> None:
    """Set ``r = weights * (y - r)``. Empty weights count as 1."""
    part = slice(first * BLOCK, stop * BLOCK)
    r, y, weights = r[part], y[part], weights[part]
    for i in range(len(r)):
        r[i] = (y[i] - r[i]) * (weights[i] if len(weights) else np.float32(1))


@kernel
def descend(
    x: np.ndarray, g: np.ndarray, scale: np.ndarray, step: float, low: float, high: float, first: int, stop: int
) -> None:
    """Set ``x = clip(x + step * scale * g, low, high)``. An empty scale counts as 1."""
    part = slice(first * BLOCK, stop * BLOCK)
    x, g, scale = x[part], g[part], scale[part]
    rate, floor, ceiling = np.float32(step), np.float32(low), np.float32(high)
    for i in range(len(x)):
        value = x[i] + rate * (scale[i] if len(scale) else np.float32(1)) * g[i]
        x[i] = floor if value < floor else ceiling if value > ceiling else value
