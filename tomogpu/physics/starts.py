"""The levels that a rough image suggests."""

from collections.abc import Iterator

import numpy as np

from tomogpu.backends import Array
from tomogpu.physics.histogram import Histogram, sample_values
from tomogpu.physics.readings import Readings

# The thresholds that are tried: as shares of the image's peak, and of its commonest level, for materials close to that.
_CUTS = np.r_[np.geomspace(0.003, 0.2, 16, endpoint=False), np.linspace(0.2, 0.85, 14)]
_CLOSE_CUTS = np.array([0.88, 0.95, 1.05, 1.12])


class Starts:
    """Some ways to cut the `free` voxels of an image `x` into materials. None of them suits every object."""

    def __init__(self, readings: Readings, x: Array, free: Array | None) -> None:
        self._readings = readings
        self._free = free
        self._values = sample_values(readings.backend, x, free).clip(0)
        ranked = np.sort(self._values)
        common = ranked[np.searchsorted(mass := np.cumsum(np.sqrt(ranked)), mass[-1] / 2)] if ranked.size else 0
        self._cuts = np.sort(np.r_[float(x.max()) * _CUTS, common * _CLOSE_CUTS])
        layers = (readings.system.A.forward((x > np.float32(cut)).astype(np.float32)) for cut in self._cuts)
        rays = readings.some
        terms = np.stack([np.ones_like(rays.y), *map(readings.sampled, layers)])
        self._gram = terms * rays.weights @ terms.T
        self._moments = terms * rays.weights @ rays.y

    def _gain(self, chosen: list[int]) -> float:
        """Return how much of the readings the layers above these cuts explain, if each adds to the attenuation."""
        own = [0, *(1 + k for k in chosen)]
        gram = self._gram[np.ix_(own, own)]
        size = np.sqrt(np.diag(gram)) + 1e-300
        steps = np.linalg.lstsq(gram / size / size[:, None], self._moments[own] / size)[0] / size
        return self._moments[own] @ steps if (steps[1:] > 0).all() else 0.0

    def _medians(self, cuts: np.ndarray) -> np.ndarray:
        """Return the level of each class. One that no sampled voxel belongs to lies just above its cut."""
        labels = np.searchsorted(cuts, self._values)
        members = [self._values[labels == label] for label in range(len(cuts) + 1)]
        return np.array([np.median(own) if own.size else 1.01 * np.r_[0, cuts][k] for k, own in enumerate(members)])

    def by_readings(self, count: int) -> np.ndarray:
        """Return the levels of the cuts whose labels come nearest to the readings, however few voxels they hold."""
        chosen: list[int] = []
        for _ in range(3 * (count - 1)):  # add one at a time, then choose each anew, twice
            kept = chosen if len(chosen) < count - 1 else chosen[1:]
            chosen = max(([*kept, k] for k in range(len(self._cuts)) if k not in kept), key=self._gain)
        return self._medians(self._cuts[sorted(chosen)])

    def _lacks_air(self, levels: np.ndarray) -> bool:
        """Say whether even the emptiest rays meet much of the lowest level. A short arc smears images, but not this."""
        readings = self._readings
        A = readings.system.A
        lengths = readings.sampled(A.row_sums() if self._free is None else A.forward(self._free.astype(np.float32)))
        long = (lengths > lengths.max() / 4) & (readings.some.weights > 0)
        emptiest = np.quantile(readings.some.y[long] / lengths[long], 0.02) if long.any() else 0
        return bool(2 * emptiest > levels[0] > 0.15 * levels[1])

    def __call__(self, count: int) -> Iterator[np.ndarray]:
        """Yield some sets of levels: by Otsu's method, by the readings, and by Otsu's on a scale for wide ranges."""
        found = [self._medians(Histogram(self._values).otsu(count))]
        if self._lacks_air(found[0]):
            yield found[0]
        if count > 2:
            found += [self.by_readings(count), self._medians(Histogram(np.sqrt(self._values)).otsu(count) ** 2)]
        yield from (np.r_[0, levels[1:]] for levels in found)
