"""The runs from nothing, on the coarsest tier, among which `segment` finds its levels and its first labels."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tomogpu.common.messages import note
from tomogpu.discrete.anneal import SHARPNESS, Annealing, Estimate, vote
from tomogpu.discrete.outline import ContradictedError, Outline, envelope
from tomogpu.discrete.pyramid import Tier
from tomogpu.discrete.response import Response

# What a face between two labels costs, as a logarithm of probability.
_FACE = 1.0
# A top level with this share of the matter is idle.
_IDLE = 0.002
# The search tries the best response so far at these densities, and goes on while one helps.
_WIDE_STEP, _NARROW_STEPS, _MOST_RUNS = 1.1, (1.04, 0.96, 1.0, 1.02, 0.98), 12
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
    """`top` is the top level if the levels are known."""

    def __init__(
        self,
        tier: Tier,
        top: float | None,
        random: np.random.Generator,
        passes: int,
        after_pass: Callable[[Estimate], bool],
    ) -> None:
        self.tier, self._top, self._random, self._passes, self._after_pass = tier, top, random, passes, after_pass

    def _run(self, levels: np.ndarray, response: Response) -> Estimate:
        start = Estimate(self.tier.system.x, levels, response)
        return Annealing(self.tier, start, self._top, self._random, fresh=True).run(self._passes, self._after_pass)

    def _cost(self, estimate: Estimate) -> float:
        """Return how unlikely a run's labels are: by their misfit, at whatever noise suits it, and their boundaries."""
        backend = self.tier.system.A.backend
        labels = vote(backend, estimate.x, estimate.levels, estimate.radius, SHARPNESS)
        faces = float(backend.unlike(labels, False, 0, 0.0).sum(dtype=np.int64)) / 2
        return self.tier.system.y.size * np.log(estimate.misfit or 1e-30) + _FACE * faces

    def _top_is_idle(self, estimate: Estimate) -> bool:
        x, levels = self.tier.system.A.backend.blur(estimate.x, max(estimate.radius, 1.0)), estimate.levels
        # In a volume, noise seldom feigns an inclusion, and TV dims a true one more.
        clear, least = (0.35, 0.0) if self.tier.deep else (0.7, _IDLE)
        cuts = (levels[-2] + clear * (levels[-1] - levels[-2]), (levels[0] + levels[1]) / 2)
        top, matter = (int((x > np.float32(cut)).sum()) for cut in cuts)
        return top < max(least * matter, 1)

    def likeliest(self, guesses: list[np.ndarray]) -> Estimate:
        """Return the best of the runs from some sets of levels.

        A rare material that is denser than the rest is easy to see. So if the top level finds next to none, the
        material that is left over is taken to be a lighter one, which may hide among partly filled voxels.
        """
        scales = [float(np.abs(levels).max()) for levels in guesses]
        runs = [self._run(g.astype(float) / s, Response(0.0, s)) for g, s in zip(guesses, scales, strict=True)]
        if self._top is None and len(guesses[0]) > 2:
            best, runs = min(runs, key=self._cost), [run for run in runs if not self._top_is_idle(run)]
            used = best.levels[:-1] / best.levels[-2]
            for k, gap in enumerate(() if runs else np.diff(used)):
                runs.append(self._run(np.insert(used, k + 1, used[k] + gap / 2), best.response.scaled(best.levels[-2])))
        return min(runs, key=self._cost) if len(runs) > 1 else runs[0]

    def densest(self, first: Estimate) -> Estimate:
        """Find the top level, and return the mean of the runs that explain the data best.

        Few or close views can be met by a larger, lighter object or by a smaller, denser one, and a run keeps much
        of the density that it starts with. Only the right one leaves no misfit and no grey.
        """
        runs = [first]

        def attempt(factor: float) -> bool:
            best = min(runs, key=lambda found: found.misfit)
            runs.append(self._run(best.levels, best.response.scaled(factor)))
            return runs[-1].misfit < best.misfit

        def settled() -> bool:
            first, second = sorted(runs, key=lambda found: found.misfit)[:2]
            return float(abs(first.x - second.x).mean()) < 0.01 * float(abs(first.x).mean())

        for factor in (_WIDE_STEP, 1 / _WIDE_STEP):
            before = len(runs)
            while len(runs) < _MOST_RUNS - len(_NARROW_STEPS) and attempt(factor) and not settled():
                pass
            if len(runs) > before + 1 or settled():
                break
        for factor in _NARROW_STEPS:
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
        alone = count == 2 and self._top is None
        if outline.is_sure(tier.grid):
            response, runs = (envelope(tier) if alone else None) or free.response, []
            for factor in _BOUND_STEPS[: None if alone and not (tier.deep or roughly) else 1]:
                x = tier.body * np.float32(0.75 * free.levels[tier.surface])
                run = Annealing(tier, Estimate(x, free.levels, response.scaled(factor)), self._top, self._random, True)
                runs.append(run.run((1 if roughly else _BOUND_PASSES) * self._passes, self._after_pass))
            bound = _blended(runs)
        else:  # the chords are not known, so they do not tell the density
            search = Search(tier, self._top, self._random, self._passes, self._after_pass)
            bound = search._run(free.levels, free.response)
            bound, free = (search.densest(bound), self.densest(free)) if alone else (bound, free)
            if free.misfit < bound.misfit <= _WORSE * free.misfit:
                note("the views show too little of the outline for it to help, so it is left out")
                return free, None
        rough = _ROUGH * max(tier.grid.voxel_size[1:]) * free.response.slope * math.sqrt(tier.system.y.size)
        if bound.misfit > _WORSE * math.hypot(free.misfit, rough):
            raise ContradictedError("its readings do not fit a solid rim of one material along its shadows' outline")
        return bound, tier.surface
