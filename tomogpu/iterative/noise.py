"""Estimating the noise of a scan from the scan itself."""

import math

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.iterative.order import scattered

_SAMPLES = 2**17
# Third differences along the rows remove the object's smooth projection, and scale the noise by this.
_ORDER, _GAIN = 3, math.sqrt(20)
_MEDIAN_OF_NORMAL = 0.6745


def sample_rows(backend: Backend, y: Array) -> np.ndarray:
    """Return some detector rows from all over the scan, on the host."""
    rows = y.reshape(-1, y.shape[-1])
    chosen = np.unique(scattered(_SAMPLES // rows.shape[1] + 1, len(rows)))
    if rows.size > _SAMPLES:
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


def inverse_variances(backend: Backend, y: Array, mismatch: float) -> Array | None:
    """Return weights, at most 1, for noise that grows along denser rays as counting noise does; None if it does not.

    The variance is fitted as ``exp(a + b y)``, and has ``mismatch²`` added, which no ray is free of.
    """
    rows = sample_rows(backend, y)
    if rows.size < 512 or rows.shape[1] < 16 or noise_level(rows, np.inf) == 0:
        return None
    differences = np.abs(np.diff(rows, _ORDER)).ravel() / (_GAIN * _MEDIAN_OF_NORMAL)
    readings = np.lib.stride_tricks.sliding_window_view(rows, _ORDER + 1, axis=1).mean(axis=2).ravel()
    groups = np.array_split(np.argsort(readings), 8)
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
