"""A scan as the model sees it: how far each ray can be trusted, where haze would lie, and a sample of the rays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tomogpu.backends import Array
from tomogpu.iterative.noise import inverse_variances, sample_rows
from tomogpu.iterative.order import scattered
from tomogpu.iterative.system import System
from tomogpu.iterative.tv import Scales
from tomogpu.physics import tuning
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.fitting import Fit, Rays
from tomogpu.physics.mixture import contents
from tomogpu.physics.response import Response, summed

_RAYS = 2**13
_ROWS = 16


def photon_weights(system: System) -> Array | None:
    """Return the system's own weights, or else those that follow the scan's noise."""
    if system.weights is not None:
        return system.weights
    return inverse_variances(system.A.backend, system.y, Scales(system).mismatch)


class Readings:
    """The data of a system. Its weights are lowered at the edges of shadows, which voxels cannot match exactly."""

    def __init__(self, system: System) -> None:
        self.backend = system.A.backend
        weights = 1.0 if system.weights is None else system.weights
        if system.weights is not None and not float(system.weights.min()):  # a dead ray may read anything
            system = replace(system, y=system.y * (system.weights > 0))
        roughness = self._roughness(system)
        least = tuning.LEAST_NOISE * self._smoothest(system.y, roughness * weights)
        self.heard = Scales(system).noise
        """The noise of a ray of weight 1."""
        self.noise = max(self.heard, least) or 1.0
        """The same, but no less than what voxels are likely to miss."""
        edges = roughness * (tuning.EDGE / self.noise) ** 2
        self.system = replace(system, weights=weights / (1 + weights * edges))
        self._given = weights

    def weights_for(self, levels: np.ndarray) -> Array:
        """Return the weights with which to seek an image of these levels.

        An error at an edge only shifts that edge within its voxel, unless there is a fainter contrast for it to feign.
        """
        harm = np.float32((1 - np.diff(levels).min() / np.ptp(levels)) ** 2)
        lowered: Array = self.system.weights
        return self._given * lowered / (lowered + harm * (self._given - lowered) + (lowered == 0))

    def _roughness(self, system: System) -> Array:
        """Return the local mean square of what a blur of one pixel takes away."""
        blur = self.backend.blur
        pixel = (0, 1, 1)
        if system.weights is None:
            return blur((system.y - blur(system.y, pixel)) ** 2, pixel)
        live = (system.weights > 0).astype(np.float32)
        smooth = blur(system.y * live, pixel) / (blur(live, pixel) + 1e-9)
        return blur(((system.y - smooth) * live) ** 2, pixel)

    def _smoothest(self, y: Array, roughness: Array) -> float:
        """Return the roughness of the shadow's smoothest tenth, as an RMS. The mean would be that of a metal alone.

        A little of the mean is added, as the shadow of flat faces has none.
        """
        depth = abs(self.sampled(y))
        squares = self.sampled(roughness)[depth >= depth.mean() / 4]
        return math.sqrt(np.quantile(squares, 0.1) + squares.mean() / 2000)

    @cached_property
    def spread(self) -> Array:
        """The share of the beam that the object removes, blurred as scatter spreads it."""
        from scipy.ndimage import gaussian_filter1d

        backend = self.backend
        y = self.system.y
        rows, columns = y.shape[1:]
        chosen = np.unique(np.linspace(0, rows - 1, _ROWS).round())
        some = backend.to_host(backend.xp.take(y, backend.asarray(chosen, np.int64), axis=1))
        removed = -np.expm1(-np.maximum(some - min(np.quantile(some, 0.02), some.max() / 4), 0))
        across = gaussian_filter1d(removed.mean(axis=1, keepdims=True), tuning.HAZE_WIDTH * columns, mode="nearest")
        down = np.interp(np.arange(rows), chosen, removed.mean(axis=(0, 2)) / (removed.mean() or 1))
        down = gaussian_filter1d(down, tuning.HAZE_WIDTH * columns, mode="nearest")
        return backend.xp.ones_like(y) * backend.asarray(across) * backend.asarray(down[:, None])

    def sampled(self, array: Array) -> np.ndarray:
        """Return the values of the rays in `some`."""
        values = sample_rows(self.backend, array, 8 * _RAYS).ravel()
        return values if len(values) <= _RAYS else values[scattered(_RAYS, len(values))]

    @cached_property
    def some(self) -> Rays:
        """The rays to which a response is fitted. Their weights are inverse variances."""
        weights = self.sampled(self.system.weights) / self.noise**2
        return Rays(self.sampled(self.system.y), weights, self.sampled(self.spread))

    def paths(self, estimate: Estimate) -> list[Array]:
        """Return each ray's path through each material of an estimate's labels."""
        return [self.system.A.forward(share) for share, _ in contents(self.backend, estimate, None)]

    def fit(self, paths: Sequence[Array], known: np.ndarray | None, searching: bool = False) -> Fit:
        """Return what fits a response to these paths. `known` are the caller's levels."""
        if known is not None:
            known = np.abs(known).max(keepdims=True) if len(paths) == 1 else known[-len(paths) :]
        return Fit(self.some, np.array([self.sampled(path) for path in paths]), known, searching)

    def left(self, response: Response, paths: Sequence[Array]) -> Array:
        """Return what the paths leave of the readings."""
        return self.system.y - response.readings(self.backend.xp, paths, self.spread)

    def size(self, left: Array) -> float:
        """Return an RMS in units of the noise."""
        return self.system.size(left) / self.noise / math.sqrt(self.system.y.size)

    def _least_left(self, estimate: Estimate, known: np.ndarray | None, as_they_are: bool = False) -> Array:
        paths = self.paths(estimate)
        response = self.fit(paths, known)(estimate.response, 6)
        return self.left(response.scaled(estimate.response.mean / response.mean) if as_they_are else response, paths)

    def distance(self, estimate: Estimate, known: np.ndarray | None) -> float:
        """Return the size of what an estimate's labels leave, under the response that suits them."""
        return self.size(self._least_left(estimate, known))

    def misfit(self, estimate: Estimate, known: np.ndarray | None, as_they_are: bool = False) -> float:
        """Return the `distance`, where the noise includes as much of the model's own error as is needed and likely.

        If `as_they_are`, the estimate's levels must be the means along the rays.
        """
        xp, y = self.backend.xp, self.system.y
        left = self._least_left(estimate, known, as_they_are)
        # Blur and glare carry an error from the thick rays into the thin ones.
        squares = xp.maximum(y * y, np.float32(float(self.backend.dot(y, y)) / y.size))
        error = self.system.weights * squares * np.float32((tuning.TOLERANCE / self.noise) ** 2)
        return min(self.size(left), max(self.size(left / xp.sqrt(1 + error)), 1.0))

    def along(self, values: np.ndarray, response: Response, paths: Sequence[Array]) -> Array:
        """Return each ray's mean of a value for each material, by what they absorb. An empty ray has the first's."""
        paths = [paths[0] + min(self.system.A.voxel_size), *paths[1:]]
        return summed(response.thin * values, paths) / summed(response.thin, paths)

    def straightened(self, response: Response, paths: Sequence[Array] = (), weights: Array = None) -> System:
        """Return the system of line integrals through the mean levels, as shares of the top one.

        The paths only tell which materials share a ray, so they cannot draw an edge. One material needs none.
        """
        xp = self.backend.xp
        direct, share = response.cleared(xp, self.system.y, self.spread)
        softness = float(response.softness[0])
        fading = float(response.mean[0] / response.thin[0])
        if len(paths) > 1:
            softness = self.along(response.softness, response, paths)
            fading = self.along(response.mean / response.thin, response, paths)
        y, slope = response.unhardened(xp, direct, softness)
        weights = (self.system.weights if weights is None else weights) * (slope * share / fading) ** 2
        return replace(self.system, y=y * (fading / response.slope), weights=weights)
