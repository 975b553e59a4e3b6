"""Estimating the noise of a scan from the scan itself."""

import math
from functools import reduce

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.iterative.order import scattered

_SAMPLES = 2**17
# Third differences along the rows remove the object's smooth projection, and scale the noise by this.
_ORDER, _GAIN = 3, math.sqrt(20)
_MEDIAN_OF_NORMAL = 0.6745
# Rays are sorted by their readings into so many groups, each with its own noise.
_GROUPS = 8
# The mean size of normal noise that is cut at its standard deviation, and the steps in which that is solved for.
_CUT_MEAN, _CUTS = 0.6313, 10
# The roughness of a projection of voxels, in units of one; and the most that it may be if the air is silent.
_ROUGH, _SILENT = 0.3, 3.0


def sample_rows(backend: Backend, y: Array, samples: int = _SAMPLES) -> np.ndarray:
    """Return some detector rows from all over the scan, on the host."""
    rows = y.reshape(-1, y.shape[-1])
    chosen = np.unique(scattered(samples // rows.shape[1] + 1, len(rows)))
    if rows.size > samples:
        rows = backend.xp.take(rows, backend.asarray(chosen, np.int64), axis=0)
    return backend.to_host(rows).astype(np.float64)


def noise_level(rows: np.ndarray, graininess: float) -> float:
    """Return the standard deviation of white noise in detector rows. Edges are too few to move a median.

    An object made of voxels has a rough projection too. Up to `graininess`, that is not taken for
    noise if the air is silent.
    """
    differences = np.abs(np.diff(rows, _ORDER))
    if np.count_nonzero(differences) <= 4 * _ORDER * len(rows) < differences.size / 2:
        return 0.0  # a few edges between flat stretches
    heard = differences[differences > 1e-6 * differences.max(initial=0)]
    level = float(np.median(heard)) / (_GAIN * _MEDIAN_OF_NORMAL) if heard.size else 0.0
    return 0.0 if level < graininess and heard.size < 0.98 * differences.size else level


def _spread(backend: Backend, sizes: Array, chosen: Array, count: float) -> float:
    """Return the standard deviation of some differences, from a mean of their sizes in which the large ones are cut."""
    spread = float(backend.dot(sizes, chosen)) / count
    for _ in range(_CUTS):
        spread = float(backend.dot(backend.xp.minimum(sizes, np.float32(spread)), chosen)) / count / _CUT_MEAN
    return spread


def mean_noise(backend: Backend, y: Array, weights: Array | None, voxel: float) -> float:
    """Return the root mean square of weighted noise, which may differ between dense and empty rays.

    It is 0 if the roughness of an object made of voxels would explain it; `voxel` is what one adds to a ray.
    Only single numbers leave the backend.
    """
    xp, every = backend.xp, slice(None, None, y.size // _SAMPLES | 1)
    rows = y.reshape(-1, y.shape[-1])[every]
    if rows.shape[1] < 32:  # edges would be all that it hears
        return 0.0

    def taps(values: Array) -> list[Array]:
        return [values[:, k : values.shape[1] - _ORDER + k] for k in range(_ORDER + 1)]

    a, b, c, d = taps(rows)
    sizes, readings, least = abs(a - d + 3 * (c - b)) * np.float32(1 / _GAIN), a + b + c + d, xp.ones_like(a)
    if weights is not None:
        least = reduce(xp.minimum, taps(weights.reshape(-1, y.shape[-1])[every]))
    sizes *= xp.sqrt(least)
    live, low, high = (least > 0).astype(np.float32), float(readings.min()), float(readings.max())
    groups, variance = xp.floor((readings - np.float32(low)) * np.float32(0.999 * _GROUPS / (high - low or 1))), 0.0
    for group in range(_GROUPS):
        if count := float(backend.dot(chosen := live * (groups == group), live)):
            variance += count * _spread(backend, sizes, chosen, count) ** 2
    level, voxel = math.sqrt(variance / live.size), voxel * math.sqrt(float(backend.dot(least, live)) / live.size)
    heard = float(backend.dot((sizes > 1e-6 * float(sizes.max())).astype(np.float32), live))
    return 0.0 if level < voxel * (_SILENT if heard < 0.98 * float(backend.dot(live, live)) else _ROUGH) else level


def inverse_variances(backend: Backend, y: Array, mismatch: float) -> Array | None:
    """Return weights, at most 1, for noise that grows along denser rays as counting noise does; None if it does not.

    The variance is fitted as ``exp(a + b y)``, and has ``mismatch²`` added, which no ray is free of.
    """
    rows = sample_rows(backend, y)
    if rows.size < 512 or rows.shape[1] < 16 or noise_level(rows, np.inf) == 0:
        return None
    differences = np.abs(np.diff(rows, _ORDER)).ravel() / (_GAIN * _MEDIAN_OF_NORMAL)
    readings = np.lib.stride_tricks.sliding_window_view(rows, _ORDER + 1, axis=1).mean(axis=2).ravel()
    groups = np.array_split(np.argsort(readings), _GROUPS)
    means, spreads = [readings[g].mean() for g in groups], [np.median(differences[g]) for g in groups]
    if min(spreads) <= 0 or np.ptp(means) <= 0:
        return None
    growth, base = np.polyfit(np.subtract(means, means[0]) / np.ptp(means), 2 * np.log(spreads), 1)
    if growth < 0.2:
        return None
    # Weights taken from a ray's own noise would favour its low readings.
    share = (backend.blur(y, (0, 0, 4)) - np.float32(means[0])) * np.float32(1 / np.ptp(means))
    floor = np.float32(mismatch**2 / np.exp(base))
    return (1 + floor) / (backend.xp.exp(np.float32(min(growth, 4)) * backend.xp.clip(share, 0, 1.2)) + floor)
