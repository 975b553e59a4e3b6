"""Total variation, with a growing pull towards the levels and a response that is fitted on the way."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.discrete.pyramid import Tier
from tomogpu.iterative import checkpoint
from tomogpu.iterative.order import Subsets
from tomogpu.iterative.tv import Scales, TotalVariation
from tomogpu.physics import tuning
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.mixture import Mixture, shares_above
from tomogpu.physics.response import Response

# In a volume, each subset's own steps cost more than its projections, and the pull can be renewed less often.
_SUBSETS, _VOLUME_SUBSETS = 8, 4


class Labelled(NamedTuple):
    """An estimate, and its labels."""

    estimate: Estimate
    labels: Array


def label_shares(backend: Backend, x: Array, levels: np.ndarray, radius: float, sharpness: float) -> Iterator[Array]:
    """Yield how common each label is around each voxel."""
    above = [backend.blur(share, radius) for share in shares_above(backend, x, levels, sharpness)]
    yield from (lower - upper for lower, upper in pairwise([1, *above]))
    yield above[-1]


def likeliest(backend: Backend, shares: Iterator[Array]) -> Array:
    """Return the label with the largest share in each voxel."""
    xp, most = backend.xp, next(shares)
    labels = xp.zeros(most.shape, np.uint8)
    for label, own in enumerate(shares, 1):
        labels, most = xp.maximum(labels, (own > most) * np.uint8(label)), xp.maximum(own, most)
    return labels


def vote(backend: Backend, x: Array, levels: np.ndarray, radius: float, sharpness: float = 2.0) -> Array:
    """Return the label that is most common around each voxel.

    Smoothing the image instead would line the edge between two materials with those in between.
    """
    return likeliest(backend, label_shares(backend, x, levels, radius, sharpness))


def labels_of(tier: Tier, estimate: Estimate) -> Array:
    """Return the voted labels. Where two materials meet, a mixed voxel goes to one of them, not to one in between."""
    backend = tier.system.A.backend
    labels = vote(backend, estimate.x, estimate.levels, estimate.radius, tuning.SHARPNESS)
    if len(estimate.levels) > 2:
        mixture = Mixture(backend, estimate.x, estimate.levels, labels)
        labels = backend.xp.where(mixture.high - mixture.low > 1, mixture.labels(), labels)
    return tier.labelled(labels)


class Annealing:
    """One run on one tier. `known` are the caller's levels.

    A `fresh` run lets the pull grow slowly, and if it is `blank` it takes only the materials from its start.
    A `wary` one keeps all its TV within a known surface, as a run under a random force must.
    """

    carried = ("estimate", "_solver", "_straight", "_force")

    def __init__(
        self,
        tier: Tier,
        start: Estimate,
        known: np.ndarray | None,
        random: np.random.Generator,
        fresh: bool,
        blank: bool = False,
        wary: bool = False,
    ) -> None:
        self._tier = tier
        self._known = known
        self._fresh = fresh
        self._backend = tier.system.A.backend
        self._first_means = start.response.mean
        self._force: Array = 0
        x = tier.held(self._backend.xp.zeros_like(start.x) if blank else start.x.copy(), start.levels)
        self.estimate = replace(start, x=x, response=replace(start.response))
        paths = () if start.lumped else tier.paths(start)
        straight = tier.readings.straightened(start.response, paths, tier.readings.weights_for(start.levels))
        self._straight = straight.y
        system = replace(straight, x=x)
        # On fine pixels, a real detector's noise is too smooth to be told by its differences alone.
        scales = Scales(system, noise=None if fresh else tier.readings.heard / start.response.slope)
        self._noise_pull = scales.back_projected_noise
        # The noise's pull at a voxel, over the data's stiffness there, is a distance by which an edge may be off.
        wander = self._noise_pull / (scales.cover * min(system.A.voxel_size[1:]) * np.ptp(start.levels))
        self.estimate.radius = tuning.RADIUS * np.sqrt(wander)
        self._calm = float(1 / (1 + 4 * wander**2))
        relief = tuning.RELIEF if wary or tier.body is None else tuning.BOUND_RELIEF
        refining = tuning.VOLUME_REFINING_STRENGTH if tier.deep else tuning.REFINING_STRENGTH
        strength = tuning.SEARCH_STRENGTH * (1 - relief * self._calm) if fresh else refining
        count = min(len(system.y), _VOLUME_SUBSETS if tier.deep else _SUBSETS)
        subsets = Subsets(tier.projector, count, "random", random)
        self._solver = TotalVariation(system, tier.free, subsets, scales, strength * self._noise_pull)
        if start.levels[0] >= 0:
            # Beyond the grid's sides there is nothing, so matter that touches them has an edge there too.
            for border in (np.s_[:, 0], np.s_[:, -1], np.s_[..., 0], np.s_[..., -1]):
                self._solver.pull[border] -= np.float32(self._solver.weight)

    def _attract(self, progress: float) -> None:
        """Renew the pull towards the levels: the linear part of a concave term of the cost."""
        backend, estimate, calm = self._backend, self.estimate, self._calm
        x, levels, radius = estimate.x, estimate.levels, max(1.2 * estimate.radius, 1.0)
        smooth = backend.blur(x, radius)
        if len(levels) == 2 and calm > 0.5:
            # With little noise, a double well settles what the views leave open.
            force = (smooth - np.float32(levels.mean())) * np.float32(2 * calm / np.ptp(levels))
        else:
            voted = backend.xp.take(backend.asarray(levels), vote(backend, x, levels, radius))
            force = backend.blur(voted - smooth, 1.0) * np.float32((tuning.ATTRACTION + calm) / np.ptp(levels))
        force *= np.float32(self._solver.weight * progress)
        self._solver.pull += force - self._force
        self._force = force

    def _within_leeway(self, response: Response, paths: list[Array]) -> Response:
        """Let the levels move together, but only a little against each other."""
        first = self._first_means
        amounts = np.array([float(path.sum()) for path in paths])
        common = amounts @ response.mean / (amounts @ first or 1) or 1
        below = (tuning.LEEWAY + tuning.CALM_LEEWAY * self._calm**4) * np.diff(first, prepend=0)
        allowed = response.mean.clip(common * (first - below), common * (first + np.r_[below[1:], below[-1]]))
        return response.scaled(allowed / response.mean)

    def _is_dim(self) -> bool:
        """Say whether the image falls short of its top level: at its peak, or in most of a single material."""
        x, levels = self.estimate.x, self.estimate.levels
        thin = levels.tolist() == [0, 1] and float(self._backend.dot(x, x)) < tuning.DIM * float(x.sum())
        return thin or float(x.max()) < 0.9 * levels[-1]

    def _calibrate(self, sharpness: float | None) -> None:
        """Fit the response, and hand the solver the scan that it straightens."""
        readings, estimate = self._tier.readings, self.estimate
        paths = self._tier.paths(estimate, sharpness)
        response = readings.fit(paths, self._known, searching=self._fresh)(estimate.response, 1)
        # TV dims small objects. Making up for that by a denser material would dim them further, without end.
        if response.slope > estimate.response.slope and self._is_dim():
            return
        estimate.adopt(response if estimate.lumped else self._within_leeway(response, paths))
        if self._tier.body is not None:  # the rim follows its level
            estimate.x[...] = self._tier.held(estimate.x, estimate.levels)
        straight = readings.straightened(estimate.response, paths).y
        self._solver.shift_data(straight - self._straight)
        self._straight = straight

    def _is_loose(self, done: int, passes: int) -> bool:
        """Say whether the top level is still too unsure to bound the image, or to attract it."""
        return self.estimate.overflows and done <= tuning.LOOSE_PASSES * passes

    def _overflows(self) -> bool:
        x = self.estimate.x
        return float(self._backend.xp.maximum(x - 1, 0).sum()) > tuning.OVERFLOW * float(x.sum())

    def _advance(self, done: int, passes: int) -> None:
        loose = self._is_loose(done, passes)
        self._solver.system.low = float(self.estimate.levels[0])
        self._solver.system.high = np.inf if loose else float(self.estimate.levels[-1])
        self._solver.step()
        if not loose and done % (4 if self._tier.deep else 2) == 0:
            self._attract(max(done / passes - 0.1, 0) if self._fresh else min(4 * done / passes, 1))

    def run(self, passes: int, after_pass: Callable[[Estimate], bool], kept: bool = False) -> Estimate:
        """Iterate until `after_pass` says to stop, with checkpoints if `kept`."""
        period = (2 if self._fresh else 5) * (2 if self._tier.deep else 1)
        for done in checkpoint.passes(self._backend, passes, refining=self) if kept else range(1, passes + 1):
            self._advance(done, passes)
            if done % period == 0 and self._is_loose(done, passes):
                self.estimate.overflows = self._overflows()
            if done % period == 0 and done > 0.05 * passes:
                # Labels that the views leave open would mislead the fit, so they are sharpened late.
                self._calibrate(1 + 2 * (1 - self._calm) * done / passes if self._fresh else None)
            if after_pass(self.estimate):
                break
        readings, paths = self._tier.readings, self._tier.paths(self.estimate, tuning.SHARPNESS)
        response = readings.fit(paths, self._known, searching=self._fresh)(self.estimate.response, 2)
        return replace(self.estimate, misfit=readings.size(readings.left(response, paths)))

    def shaken(self, force: Array, passes: int) -> Estimate:
        """Iterate under a further force, in units of the noise's pull. The response stays."""
        self._solver.pull += force * np.float32(self._noise_pull * (1 - tuning.CALM_RELIEF * self._calm))
        for done in range(1, passes + 1):
            self._advance(done, passes)
        return self.estimate
