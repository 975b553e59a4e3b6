"""The runs from nothing, on the coarsest tier, among which `segment` finds its first labels."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tomogpu.common.messages import note
from tomogpu.discrete.anneal import Annealing, vote
from tomogpu.discrete.outline import ContradictedError, Outline, envelope
from tomogpu.discrete.pyramid import Tier
from tomogpu.physics import tuning
from tomogpu.physics.estimate import Estimate

# The search for the density takes at most so many runs.
_MOST_RUNS = 12
# Within an outline, a run is this many times as long. It is refused if its misfit is this many times a free run's.
_BOUND_PASSES, _WORSE = 2, 1.3
# What fixing a surface may add to the misfit of a ray, in voxels.
_ROUGH = 0.25
# The densities from which those runs start, as factors on the one that the outline gives.
_BOUND_STEPS = (1.0, 1.01, 1.02, 0.99)


def _blended(runs: list[Estimate]) -> Estimate:
    """Return the mean of the runs that explain the data best."""
    best = min(runs, key=lambda found: found.misfit)
    shares = np.array([(best.misfit / found.misfit) ** 12 if found.misfit else 1.0 for found in runs])
    return replace(best, x=sum(np.float32(s) * found.x for s, found in zip(shares / shares.sum(), runs, strict=True)))


class Search:
    """`known` are the caller's levels."""

    def __init__(
        self,
        tier: Tier,
        known: np.ndarray | None,
        random: np.random.Generator,
        passes: int,
        after_pass: Callable[[Estimate], bool],
    ) -> None:
        self.tier, self._known, self._random, self._passes, self._after_pass = tier, known, random, passes, after_pass

    def run(self, start: Estimate) -> Estimate:
        """Return a run with the materials of `start`."""
        annealing = Annealing(self.tier, start, self._known, self._random, fresh=True, blank=True)
        return annealing.run(self._passes, self._after_pass)

    def densest(self, first: Estimate) -> Estimate:
        """Find the top level, and return the mean of the runs that explain the data best.

        Few or close views can be met by a larger, lighter object or by a smaller, denser one, and a run keeps much
        of the density that it starts with. Only the right one leaves no misfit and no grey.
        """
        runs = [first]

        def attempt(factor: float) -> bool:
            best = min(runs, key=lambda found: found.misfit)
            runs.append(self.run(replace(best, response=best.response.scaled(factor))))
            return runs[-1].misfit < best.misfit

        def settled() -> bool:
            first, second = sorted(runs, key=lambda found: found.misfit)[:2]
            return float(abs(first.x - second.x).mean()) < 0.01 * float(abs(first.x).mean())

        for factor in (tuning.WIDE_STEP, 1 / tuning.WIDE_STEP):
            before = len(runs)
            while len(runs) < _MOST_RUNS - len(tuning.NARROW_STEPS) and attempt(factor) and not settled():
                pass
            if len(runs) > before + 1 or settled():
                break
        for factor in tuning.NARROW_STEPS:
            if settled():
                break
            attempt(factor)
        return _blended(runs)

    def within(self, outline: Outline, free: Estimate, roughly: bool = False) -> tuple[Estimate, int | None]:
        """Return a run within an outline, and the label at its surface; or a `free` run and None, if better.

        If `roughly`, a known surface gets a single short run.
        """
        backend, count, tier = self.tier.system.A.backend, len(free.levels), outline.bound(self.tier, 1)
        labels, rim = vote(backend, free.x, free.levels, free.radius), tier.body * ~tier.free
        tier.surface = 1 + int(np.argmax([float((rim * (labels == k)).sum()) for k in range(1, count)]))
        alone = count == 2 and self._known is None
        if outline.is_sure(tier.grid):
            response, runs = (envelope(tier, free.response) if alone else None) or free.response, []
            for factor in _BOUND_STEPS[: None if alone and not (tier.deep or roughly) else 1]:
                x = tier.body * np.float32(0.75 * free.levels[tier.surface])
                run = Annealing(
                    tier, Estimate(x, free.levels, response.scaled(factor)), self._known, self._random, True
                )
                runs.append(run.run((1 if roughly else _BOUND_PASSES) * self._passes, self._after_pass))
            bound = _blended(runs)
        else:  # the chords are not known, so they do not tell the density
            search = Search(tier, self._known, self._random, self._passes, self._after_pass)
            bound = search.run(free)
            bound, free = (search.densest(bound), self.densest(free)) if alone else (bound, free)
            if free.misfit < bound.misfit <= _WORSE * free.misfit:
                note("the views show too little of the outline for it to help, so it is left out")
                return free, None
        rough = _ROUGH * max(tier.grid.voxel_size[1:]) * free.response.slope / tier.readings.noise
        if bound.misfit > _WORSE * math.hypot(free.misfit, rough):
            raise ContradictedError("its readings do not fit a solid rim of one material along its shadows' outline")
        return bound, tier.surface
