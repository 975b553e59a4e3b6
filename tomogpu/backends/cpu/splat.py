"""The transpose of FBP's back projection, for its gradient. A task owns one view."""

import math

import numpy as np

from tomogpu.backends.cpu.jit import kernel


@kernel
def splat(x: np.ndarray, matrices: np.ndarray, planar: bool, out: np.ndarray, first: int, stop: int) -> None:
    """Spread each voxel, over its depth squared, onto the pixels around the place where it projects."""
    (nz, ny, nx), (_, rows, columns) = x.shape, out.shape
    for view in range(first, stop):
        m, y = matrices[view], out[view]
        for j in range(ny):
            for i in range(nx):
                near = 1 / (m[2, 1] * j + m[2, 2] * i + m[2, 3])
                u = (m[0, 1] * j + m[0, 2] * i + m[0, 3]) * near
                if not -1 < u < columns:
                    continue
                left = math.floor(u)
                high = (u - left) * near * near
                low = near * near - high
                for k in range(nz):
                    v = k if planar else (m[1, 0] * k + m[1, 1] * j + m[1, 2] * i + m[1, 3]) * near
                    for row in range(max(math.floor(v), 0), min(math.ceil(v) + 1, rows)):
                        value = x[k, j, i] * (1 - abs(v - row))
                        if left >= 0:
                            y[row, left] += value * low
                        if left + 1 < columns:
                            y[row, left + 1] += value * high
