"""How likely each label is to be right, and the warning if the scan leaves many open.

Chains of other images that fit the scan show where the labels are free to change. How often they do is no probability
yet: cool chains stay with the labels' own mistakes, and hot ones scatter even where the scan is enough. So a logistic
model weighs them with other signs. ``python -m benchmarks.confidence`` measures it, and fits its weights anew.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.backends.arrays import in_parts
from tomogpu.common.messages import warn
from tomogpu.discrete.anneal import Estimate, vote
from tomogpu.discrete.chains import Chains, Schedule
from tomogpu.discrete.pyramid import Tier
from tomogpu.geometry.beams import poses_of

_COOL, _HOT = Schedule(8, 16, 0.6, memory=False), Schedule(16, 50, 3.0, memory=True)
# The chance of an error where nothing is known: labels are never worse than a toss among a few.
WORST = 0.6
# The weights of `Signs`, by name; a pair stands for the product. The quick ones spare the hot chains.
Weights = dict[str | tuple[str, str], float]
QUICK: Weights = {
    "one": 2.77,
    "shaky": 0.36,
    "shaky_around": 1.21,
    "unrest": 1.02,
    "pattern": 6.14,
    "greyness": -0.33,
    ("unrest", "pattern"): 0.6,
}
FULL: Weights = {
    "one": 2.23,
    "shaky": -0.05,
    "shaky_around": 0.53,
    "open_around": 0.89,
    "edge": -1.07,
    "grey": 1.69,
    "unrest": -1.13,
    "openness": 0.35,
    "greyness": -0.4,
    "pattern": 0.4,
    ("open_around", "unrest"): 0.18,
    ("open_around", "pattern"): 0.54,
    ("edge", "unrest"): -1.12,
    ("edge", "pattern"): -2.69,
    ("grey", "greyness"): 0.29,
    ("shaky", "unrest"): -0.16,
}
# With a prior, its own doubt takes the place of the hot chains.
GUIDED: Weights = {
    "one": 4.39,
    "doubted": 1.9,
    "doubted_around": 0.46,
    "shaky_around": 0.32,
    "edge": 0.28,
    "unrest": 0.37,
    "pattern": 1.35,
}
# The foretold share of errors that is warned of: between 1 %, which must pass, and 8 %, which must not.
WARNED = 0.03
# Levels within this share of their range are doubted, if noise moves edges by this many voxels.
_CLOSE, _NOISY = 0.15, 0.3
# A narrower grid is mostly boundary, where voxels are partly filled and no label is right.
_NARROWEST = 32


class Signs:
    """What hints at errors in the `labels` of an estimate on the finest tier: maps and numbers, mostly logarithms."""

    one = 1.0

    def __init__(
        self, pyramid: list[Tier], estimate: Estimate, labels: Array, random: np.random.Generator, doubt: Array = None
    ) -> None:
        """`doubt` is the share that a prior gave to other labels, if one was used."""
        self._doubt, self.guided = doubt, doubt is not None
        self._coarse, self._fine, self._random = pyramid[0], pyramid[-1], random
        if in_parts(self._coarse.system.x):  # it is the finest, and narrow
            self._coarse = self._coarse.in_one_piece()
        self._backend = backend = self._fine.system.A.backend
        image = backend.xp.take(backend.asarray(estimate.levels), labels)
        self._estimate, self._factors = replace(estimate, x=self._coarse.shrink(image)), np.array(pyramid[0].factors)
        self._grey = backend.xp.minimum(abs(estimate.x - image) * np.float32(1 / np.diff(estimate.levels).mean()), 1)
        self._edge = (backend.unlike(labels, False, 0, 0.0) > 0).astype(np.float32)

    def _labels(self, x: Array) -> Array:
        if self._coarse.grid != self._fine.grid:
            x = self._backend.blur(
                self._fine.enlarge(x, self._coarse), tuple(0.5 * self._factors * (self._factors > 1))
            )
        return vote(self._backend, x, self._estimate.levels, 0, 1.0)

    def _changed(self, schedule: Schedule) -> Array:
        """Return the share of chains that change each label. Volumes make up for fewer chains by their neighbours."""
        schedule = schedule._replace(chains=schedule.chains // min(1 << int(math.log2(len(self._estimate.x))), 4))
        own, changed = self._labels(self._estimate.x), self._backend.xp.zeros_like(self._edge)
        for x in Chains(self._coarse, self._estimate, schedule, self._random):
            changed += self._labels(x) != own
        return changed * np.float32(1 / schedule.chains)

    @cached_property
    def _cool(self) -> Array:
        return self._changed(_COOL)

    @cached_property
    def _hot(self) -> Array:
        return self._changed(_HOT)

    def _around(self, shares: Array, radius: Any, least: float) -> Array:
        return self._backend.xp.log(self._backend.blur(shares, tuple(radius * np.ones(3))) + np.float32(least))

    def _per_edge(self, shares: Array) -> float:
        """Return a share as a shift of the boundaries, in coarse voxels."""
        return math.log(0.02 + min(float(shares.sum()) / (float(self._edge.sum()) * self._factors[1] + 1), 3))

    @property
    def shaky(self) -> Array:
        """How often cool chains change a label."""
        return self._around(self._cool, 0.5 * self._factors, 0.01)

    @property
    def shaky_around(self) -> Array:
        """The same, in the neighbourhood."""
        return self._around(self._cool, 3 * self._factors, 0.003)

    @property
    def open_around(self) -> Array:
        """How often hot chains change the labels in the neighbourhood."""
        return self._around(self._hot, 3 * self._factors, 0.003)

    @property
    def edge(self) -> Array:
        """How near a boundary is."""
        return self._around(self._edge, 1, 0.05)

    @property
    def grey(self) -> Array:
        """How far the continuous image is from its label."""
        return self._around(self._grey, 1, 0.02)

    @property
    def doubted(self) -> Array:
        """How unsure a prior was of the label."""
        return self._around(self._doubt, 1, 0.005) if self.guided else 0.0

    @property
    def doubted_around(self) -> Array:
        """The same, in the neighbourhood."""
        return self._around(self._doubt, 3 * self._factors, 0.003) if self.guided else 0.0

    @property
    def unrest(self) -> float:
        """How far cool chains move the boundaries."""
        return self._per_edge(self._cool)

    @property
    def openness(self) -> float:
        """How far hot chains do."""
        return self._per_edge(self._hot)

    @property
    def greyness(self) -> float:
        """How wide the boundaries are."""
        return self._per_edge(self._grey)

    @cached_property
    def pattern(self) -> float:
        """How alike the misfits of nearby rays are. Those of noise are not, and those of wrong labels are."""
        system, backend = self._coarse.system, self._backend
        left = self._estimate.response.paths(system) - system.A.forward(self._estimate.x)
        left = left if system.weights is None else left * backend.xp.sqrt(system.weights)
        # A misfit far below one voxel's worth is the grid's own, whatever its pattern.
        least = left.size * (0.1 * max(system.A.voxel_size[1:]) * np.diff(self._estimate.levels).mean()) ** 2
        # Rays within a voxel of each other share its error, so those two voxels apart are compared.
        pixel = poses_of(self._coarse.projector.geometry).pixel_at_origin()[1]
        lag = max(round(2 * max(system.A.voxel_size[1:]) / pixel), 2) if self._coarse.grid == self._fine.grid else 2
        alike = float(backend.dot(backend.asarray(left[..., lag:]), backend.asarray(left[..., :-lag])))
        return float(np.clip(alike / (float(backend.dot(left, left)) + least), 0, 0.6))

    def term(self, name: str | tuple[str, str]) -> Any:
        """Return a sign, or the product of two."""
        return getattr(self, name) if isinstance(name, str) else getattr(self, name[0]) * self.term(name[1])

    def errors(self, weights: Weights) -> Array:
        """Return the chance that each label is wrong."""
        xp, odds = self._backend.xp, self._backend.xp.zeros_like(self._edge)
        for name, weight in weights.items():
            odds += weight * self.term(name)
        return np.float32(WORST / 2) * (1 + xp.tanh(odds * np.float32(0.5)))


def check_levels(estimate: Estimate) -> None:
    """Warn if two estimated levels are so close that, under this noise, they are likely to be one material."""
    gaps = np.diff(estimate.levels)
    if len(gaps) > 1 and gaps.min() < _CLOSE * np.ptp(estimate.levels) and estimate.radius > _NOISY:
        warn(
            "levels-alike",
            "levels",
            f"the scan does not determine the labels: {gaps.argmin()} and {gaps.argmin() + 1} have nearly the same "
            "level. If they are one material, another was missed and the labels are misnumbered; give the levels",
        )


def judged(signs: Signs, mask: Array | None, full: bool) -> Array | None:
    """Warn if many labels are likely to be wrong. If `full`, return the probability that each one is right."""
    errors = signs.errors(GUIDED if signs.guided else FULL if full else QUICK)
    if mask is not None:
        errors *= mask
    if (share := float(errors.mean())) > WARNED and errors.shape[-1] >= _NARROWEST:
        warn(
            "labels-undetermined",
            "prior",
            f"the scan does not determine the labels: {100 * share:.0f} % or more may be "
            f"wrong{'' if full else '; --confidence (confidence=) shows where'}. More views, a wider arc or less "
            "noise would help",
        )
    return 1 - errors if full else None
