"""Total variation, with a growing pull towards the levels and a response that is fitted on the way."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tomogpu import legacy
from tomogpu.backends import Array, Backend
from tomogpu.discrete.levels import in_order, least_squares, midpoints
from tomogpu.discrete.pyramid import Tier
from tomogpu.discrete.response import Response
from tomogpu.iterative import checkpoint
from tomogpu.iterative.order import Subsets
from tomogpu.iterative.tv import Scales, TotalVariation

# In a volume, each subset's own steps cost more than its projections, and the pull can be renewed less often.
_SUBSETS, _VOLUME_SUBSETS = 8, 4
# The TV weight, in units of the noise's pull at a voxel: for a run from nothing, and for one that refines.
_FRESH_WEIGHT, _REFINING_WEIGHT = 0.7, 1.4
# The share of the first that is dropped if there is little noise; a known surface lets more go.
_RELIEF, _BOUND_RELIEF = 0.3, 0.87
# The radius of the vote, per root of the distance by which noise may move an edge.
_RADIUS = 1.15
# The pull towards the voted levels, as a share of the TV weight; little noise adds up to 1.
_ATTRACTION = 0.6
# The share of a gap by which a run may move a level, and what it may add without noise. Left free, a rare material's
# level drifts off to fit the noise of a common one.
_LEEWAY, _CALM_LEEWAY = 0.07, 0.3
SHARPNESS = 1.5
"""How steeply a finished image is drawn to its levels, for its labels and its misfit."""


@dataclass
class Estimate:
    """An image and its levels, both as shares of the top level, and the response that links them to the data."""

    x: Array
    levels: np.ndarray
    response: Response
    misfit: float = np.inf
    radius: float = 0.0
    """How far, in voxels, the noise lets a boundary wander."""
    carried = ("levels", "response")


class Labelled(NamedTuple):
    """An estimate, and its labels."""

    estimate: Estimate
    labels: Array


def shares_above(backend: Backend, x: Array, levels: np.ndarray, sharpness: float) -> list[Array]:
    """Return, for each gap between levels, how far each voxel is across it: from 0 to 1, steeper if sharp."""
    return [
        backend.xp.clip((x - np.float32(middle)) * np.float32(sharpness / gap) + np.float32(0.5), 0, 1)
        for middle, gap in zip(midpoints(levels), np.diff(levels), strict=True)
    ]


def sharpened(backend: Backend, x: Array, levels: np.ndarray, sharpness: float) -> Array:
    """Return the image with its values drawn towards the nearest levels."""
    shares = shares_above(backend, x, levels, sharpness)
    return np.float32(levels[0]) + sum(np.float32(gap) * s for gap, s in zip(np.diff(levels), shares, strict=True))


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


class Annealing:
    """One run on one tier. `top` is the top level if the levels are known."""

    carried = ("estimate", "_solver", "_paths", "_force")

    def __init__(
        self, tier: Tier, start: Estimate, top: float | None, random: np.random.Generator, fresh: bool
    ) -> None:
        self._tier, self._top, self._fresh, self._backend = tier, top, fresh, tier.system.A.backend
        self.estimate = estimate = replace(start, x=tier.held(start.x.copy(), start.levels))
        self._paths = estimate.response.paths(tier.system)
        system = replace(
            tier.system, x=estimate.x, y=self._paths, low=float(estimate.levels[0]), high=float(estimate.levels[-1])
        )
        scales, side = Scales(system), min(system.A.voxel_size[1:])
        self._noise = scales.noise * estimate.response.slope
        # The noise's pull at a voxel, over the data's stiffness there, is a distance by which an edge may be off.
        wander = scales.back_projected_noise / (scales.cover * side * np.ptp(estimate.levels))
        estimate.radius, self._calm = _RADIUS * np.sqrt(wander), 1 / (1 + 4 * wander**2)
        strength = _FRESH_WEIGHT if fresh else _REFINING_WEIGHT
        earlier = tier.factors == (1, 1, 1) and legacy.annealed_as_an_image(checkpoint.will_restore, _VOLUME_SUBSETS)
        subsets = _VOLUME_SUBSETS if tier.deep and not earlier else _SUBSETS
        if fresh:
            strength *= 1 - (_RELIEF if tier.body is None else _BOUND_RELIEF) * float(self._calm)
        self._subsets = Subsets(tier.projector, min(len(system.y), subsets), "random", random)
        self._solver = TotalVariation(system, tier.free, self._subsets, scales, strength * scales.back_projected_noise)
        self._force: Array = 0
        inner, gaps = start.levels[1:-1], (_LEEWAY + _CALM_LEEWAY * self._calm**4) * np.diff(start.levels)
        self._leeway = inner - gaps[:-1], inner + gaps[1:]
        if estimate.levels[0] >= 0:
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
            force = backend.blur(voted - smooth, 1.0) * np.float32((_ATTRACTION + calm) / np.ptp(levels))
        force *= np.float32(self._solver.weight * progress)
        self._solver.pull += force - self._force
        self._force = force

    def _calibrate(self, sharpness: float) -> None:
        """Fit the response and any inner levels, and hand the solver the paths that follow."""
        system, estimate = self._tier.system, self.estimate
        if self._top is None and len(estimate.levels) > 2:
            self._fit_inner_levels()
        paths = self._project(sharpness)
        response, _ = estimate.response.refitted(system, paths, self._noise, self._top)
        # TV dims small objects. Making up for that by a denser material would dim them further, without end.
        if response.slope > estimate.response.slope and float(estimate.x.max()) < 0.9 * estimate.levels[-1]:
            return
        estimate.response = response
        paths = estimate.response.paths(system)
        self._solver.shift_data(paths - self._paths)
        self._paths = paths

    def _project(self, sharpness: float) -> Array:
        x, levels = self.estimate.x, self.estimate.levels
        return self._tier.system.A.forward(self._tier.held(sharpened(self._backend, x, levels, sharpness), levels))

    def _fit_inner_levels(self) -> None:
        backend, estimate = self._backend, self.estimate
        labels = vote(backend, estimate.x, estimate.levels, max(estimate.radius, 0.7))
        tier, only = self._tier, np.eye(len(estimate.levels))
        columns = [
            tier.system.A.forward(tier.held((labels == k).astype(np.float32), own)) for k, own in enumerate(only)
        ]
        fitted, _ = least_squares(backend, columns, self._paths, self._tier.system.weights, estimate.levels)
        levels = np.r_[
            estimate.levels[0], (estimate.levels[1:-1] + fitted[1:-1] / (fitted[-1] or 1)) / 2, estimate.levels[-1]
        ]
        levels[1:-1] = levels[1:-1].clip(*self._leeway)
        if in_order(levels):
            estimate.levels = levels
            if tier.body is not None:  # the rim follows its level
                estimate.x[...] = tier.held(estimate.x, levels)

    def run(self, passes: int, after_pass: Callable[[Estimate], bool], kept: bool = False) -> Estimate:
        """Iterate until `after_pass` says to stop, with checkpoints if `kept`. A fresh start lets the pull grow."""
        slow = 1 + self._tier.deep
        for done in checkpoint.passes(self._backend, passes, annealing=self) if kept else range(1, passes + 1):
            self._solver.step()
            share = done / passes
            if done % (2 * slow) == 0:
                self._attract(max(share - 0.1, 0) if self._fresh else min(4 * share, 1))
            if done % (slow * (2 if self._fresh else 5)) == 0 and share > 0.05:
                # Labels that the views leave open would mislead the fit, so they are sharpened late.
                self._calibrate(1 + (2 * (1 - self._calm) * share if self._fresh else 2))
            if after_pass(self.estimate):
                break
        paths = self._project(SHARPNESS)
        _, self.estimate.misfit = self.estimate.response.refitted(self._tier.system, paths, self._noise, self._top)
        return self.estimate
