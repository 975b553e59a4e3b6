"""The discrete methods' steps: thresholding, finding boundaries, smoothing."""

import numpy as np

from tomogpu.backends.base import DRAWN
from tomogpu.backends.cpu.jit import kernel
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.steps import BLOCK

_U = np.uint32


@kernel
def classify(x: np.ndarray, thresholds: np.ndarray, labels: np.ndarray, first: int, stop: int) -> None:
    """Count the thresholds below each value."""
    for block in range(first, stop):
        values, out = x[block * BLOCK : (block + 1) * BLOCK], labels[block * BLOCK : (block + 1) * BLOCK]
        clear(out)
        for threshold in thresholds:
            for i in range(len(values)):
                out[i] += values[i] > threshold


@kernel
def unlike(labels: np.ndarray, diagonal: bool, key: int, limit: int, counts: np.ndarray, first: int, stop: int) -> None:
    """Count unlike neighbours along lines of voxels, and mark those whose hash is below `limit`."""
    nz, ny, nx = labels.shape
    for line in range(first, stop):
        z, y = divmod(line, ny)
        own, out = labels[z, y], counts[z, y]
        clear(out)
        for k in range(max(z - 1, 0), min(z + 2, nz)):
            for j in range(max(y - 1, 0), min(y + 2, ny)):
                for dx in range(-1, 2):
                    if diagonal or abs(k - z) + abs(j - y) + abs(dx) == 1:
                        a, b, other = own[max(-dx, 0) :], out[max(-dx, 0) :], labels[k, j, max(dx, 0) :]
                        for i in range(nx - abs(dx)):
                            b[i] += a[i] != other[i]
        if limit:
            for i in range(nx):
                bits = _U(_U(line * nx + i) * _U(0x9E3779B1) + _U(key))
                bits = _U(_U(bits ^ (bits >> _U(16))) * _U(0x85EBCA6B))
                bits = _U(_U(bits ^ (bits >> _U(13))) * _U(0xC2B2AE35))
                out[i] = DRAWN if _U(bits >> _U(8)) < _U(limit) else out[i]


@kernel
def smooth(x: np.ndarray, voxels: np.ndarray, taps: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    """Weigh the neighbourhood of each listed voxel. `taps` has one layer, or three."""
    nz, ny, nx = x.shape
    line, start = -1, 0
    z = y = 0
    for n in range(first, stop):
        if line < 0 or not start <= voxels[n] < start + nx:
            line = voxels[n] // nx
            start, (z, y) = line * nx, divmod(line, ny)
        i = np.uint64(voxels[n] - start)
        left, right = np.uint64(max(voxels[n] - start - 1, 0)), np.uint64(min(voxels[n] - start + 1, nx - 1))
        total = np.float32(0)
        for k in range(len(taps)):
            near = np.uint64(min(max(z + k - len(taps) // 2, 0), nz - 1))
            for j in range(3):
                row = np.uint64(min(max(y + j - 1, 0), ny - 1))
                total += taps[k, j, 0] * x[near, row, left] + taps[k, j, 1] * x[near, row, i]
                total += taps[k, j, 2] * x[near, row, right]
        out[n] = total


@kernel
def convolve_across(x: np.ndarray, taps: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    """Convolve along the middle one of three axes, a line of the last at a time."""
    count, radius = x.shape[1], len(taps) // 2
    for line in range(first, stop):
        k, j = divmod(line, count)
        own, total = x[k, j], out[k, j]
        for i in range(len(total)):
            total[i] = taps[radius] * own[i]
        for step in range(1, radius + 1):
            before, after, tap = x[k, max(j - step, 0)], x[k, min(j + step, count - 1)], taps[radius + step]
            for i in range(len(total)):
                total[i] += tap * (before[i] + after[i])


@kernel
def convolve_along(x: np.ndarray, taps: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    """Convolve each of some lines."""
    count, radius = x.shape[1], len(taps) // 2
    padded = aligned(count + 2 * radius)
    for line in range(first, stop):
        own, total, middle = x[line], out[line], padded[radius:]
        for i in range(count):
            middle[i] = own[i]
            total[i] = taps[radius] * own[i]
        for i in range(radius):
            padded[i], middle[count + i] = own[0], own[count - 1]
        for step in range(1, radius + 1):
            before, after, tap = padded[radius - step :], padded[radius + step :], taps[radius + step]
            for i in range(count):
                total[i] += tap * (before[i] + after[i])
