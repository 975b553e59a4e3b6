"""Thresholds from an image's histogram: Otsu's in two stages, and the count of valleys."""

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.iterative.order import scattered

_COARSE, _FINE = 32, 8
_SAMPLES = 2**18


def sample_values(backend: Backend, x: Array, support: Array | None = None) -> np.ndarray:
    """Return values from all over an image's support, on the host."""
    values = x.ravel() if support is None else backend.xp.take(x, backend.xp.flatnonzero(support))
    if values.size > _SAMPLES:
        chosen = scattered(_SAMPLES, values.size)
        values = backend.xp.take(values, backend.asarray(chosen, np.int64))
    return backend.to_host(values).astype(np.float64)


class FlatError(ValueError):
    """An image has a single value."""


class Histogram:
    """256 bins over the values' range, less a few outliers. Thresholds go by a `power` of the counts."""

    def __init__(self, values: np.ndarray, power: float = 1.0) -> None:
        low, high = np.quantile(values, (0.0005, 0.9995)) if values.size else (0.0, 0.0)
        if low == high and values.size:
            low, high = values.min(), values.max()
        if high - low <= 1e-6 * max(abs(low), abs(high)):
            raise FlatError(
                "the image is flat, so its levels cannot be estimated; check the data, or give their values"
            )
        self._values = values
        self._counts, self._edges = np.histogram(np.clip(values, low, high), _COARSE * _FINE, (low, high))
        self._mass = np.r_[0, np.cumsum(weights := self._counts**power)]
        self._moment = np.r_[0, np.cumsum(weights * np.arange(len(self._counts)))].astype(float)

    def valleys(self) -> int:
        """Count the dips of the histogram in 32 bins. A flat stretch counts once."""
        coarse = self._counts.reshape(_COARSE, _FINE).sum(axis=1)
        slopes = np.sign(np.diff(coarse))
        return int(np.count_nonzero(np.diff(slopes[slopes != 0]) > 0))

    def _score(self, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Return a class's share of the variance between classes, but for a constant."""
        return (self._moment[stop] - self._moment[first]) ** 2 / np.maximum(self._mass[stop] - self._mass[first], 1)

    def otsu(self, classes: int) -> np.ndarray:
        """Return the thresholds with the most variance between classes: among 32 bins, then each within its own."""
        cuts = np.arange(_COARSE + 1) * _FINE
        scores = np.where(cuts[:, None] < cuts, self._score(cuts[:, None], cuts), -np.inf)
        best, choices = scores[0], []
        for _ in range(classes - 1):
            totals = best[:, None] + scores
            best = totals.max(axis=0)
            choices.append(totals.argmax(axis=0))
        path = [_COARSE]
        for choice in reversed(choices):
            path.append(choice[path[-1]])
        bounds = np.r_[0, cuts[path[::-1]]]
        for k in range(1, classes):
            near = np.arange(max(bounds[k] - _FINE, bounds[k - 1]) + 1, min(bounds[k] + _FINE, bounds[k + 1]))
            bounds[k] = near[np.argmax(self._score(bounds[k - 1], near) + self._score(near, bounds[k + 1]))]
        return self._edges[bounds[1:-1]]

    def levels(self, thresholds: np.ndarray) -> np.ndarray:
        """Return each class's median; an empty one gets the middle of its range."""
        bounds, labels = (np.r_[self._edges[0], thresholds, self._edges[-1]], np.searchsorted(thresholds, self._values))
        members = (self._values[labels == k] for k in range(len(bounds) - 1))
        return np.array([np.median(v) if v.size else bounds[k : k + 2].mean() for k, v in enumerate(members)])
