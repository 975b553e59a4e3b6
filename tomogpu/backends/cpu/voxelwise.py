"""FBP's back projection about any axis, and its transpose for the gradient, one voxel at a time."""

import math

import numpy as np

from tomogpu.backends.cpu.jit import kernel


@kernel
def gather(y: np.ndarray, matrices: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    """Add views with one empty pixel before each axis and two behind. A task owns one slice."""
    (_, ny, nx), (views, rows, columns) = out.shape, y.shape
    for k in range(first, stop):
        for view in range(views):
            m = matrices[view]
            for j in range(ny):
                across = m[0, 0] * k + m[0, 1] * j + m[0, 3]
                down = m[1, 0] * k + m[1, 1] * j + m[1, 3]
                depth = m[2, 0] * k + m[2, 1] * j + m[2, 3]
                for i in range(nx):
                    near = 1 / (depth + m[2, 2] * i)
                    u = min(max((across + m[0, 2] * i) * near + 1, 0), columns - 2)
                    v = min(max((down + m[1, 2] * i) * near + 1, 0), rows - 2)
                    left, top = int(u), int(v)
                    upper = y[view, top, left] + (u - left) * (y[view, top, left + 1] - y[view, top, left])
                    lower = y[view, top + 1, left] + (u - left) * (y[view, top + 1, left + 1] - y[view, top + 1, left])
                    out[k, j, i] += (upper + (v - top) * (lower - upper)) * near * near


@kernel
def splat(x: np.ndarray, matrices: np.ndarray, planar: bool, out: np.ndarray, first: int, stop: int) -> None:
    """Spread each voxel, over its depth squared, onto the pixels around its shadow. A task owns one view."""
    (nz, ny, nx), (_, rows, columns) = x.shape, out.shape
    for view in range(first, stop):
        m, y = matrices[view], out[view]
        varies = abs(m[0, 0]) + abs(m[2, 0]) > 1e-12
        near = low = high = 0.0
        left = 0
        for j in range(ny):
            for i in range(nx):
                for k in range(nz):
                    if k == 0 or varies:
                        near = 1 / (m[2, 0] * k + m[2, 1] * j + m[2, 2] * i + m[2, 3])
                        u = min(max((m[0, 0] * k + m[0, 1] * j + m[0, 2] * i + m[0, 3]) * near, -2), columns)
                        left = math.floor(u)
                        high = (u - left) * near * near
                        low = near * near - high
                    v = k if planar else (m[1, 0] * k + m[1, 1] * j + m[1, 2] * i + m[1, 3]) * near
                    for row in range(max(math.floor(v), 0), min(math.ceil(v) + 1, rows)):
                        value = x[k, j, i] * (1 - abs(v - row))
                        if 0 <= left < columns:
                            y[row, left] += value * low
                        if 0 <= left + 1 < columns:
                            y[row, left + 1] += value * high
