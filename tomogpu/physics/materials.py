"""Finding an object's materials and the response together.

A response is fitted to a labelling, the scan is straightened by it and reconstructed, and so on in turn.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from tomogpu.backends import Array
from tomogpu.iterative.order import Subsets
from tomogpu.iterative.tv import Scales, TotalVariation
from tomogpu.physics import tuning
from tomogpu.physics.estimate import MOST_MATERIALS, Estimate
from tomogpu.physics.histogram import FlatError
from tomogpu.physics.mixture import Mixture, midpoints, undimmed
from tomogpu.physics.readings import Readings
from tomogpu.physics.starts import Starts


class Materials:
    """The search for the materials in some readings. Only the `free` voxels may hold any."""

    def __init__(self, readings: Readings, free: Array | None, subsets: Subsets, known: np.ndarray | None) -> None:
        self._readings = readings
        self._backend = readings.backend
        self._free = free
        self._subsets = subsets
        self._known = known

    def _solver(self, x: Array) -> TotalVariation:
        """Return TV without an upper bound. Under a bound that is too low, a shape swells, and then confirms it."""
        system = replace(self._readings.system, x=x.copy(), low=0.0)
        scales = Scales(system)
        return TotalVariation(system, self._free, self._subsets, scales, tuning.STRENGTH * scales.back_projected_noise)

    @cached_property
    def _rough(self) -> Array:
        solver = self._solver(self._readings.system.x)
        for _ in range(tuning.ROUGH_PASSES):
            solver.step()
        return solver.system.x

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self._readings, self._rough, self._free)

    def occupied(self, count: int) -> Array:
        """Return the voxels that may hold one of so many materials, be it far lighter than the densest."""
        smooth = self._backend.blur(self._rough, 1.0)
        lightest = self._starts.by_readings(min(count, MOST_MATERIALS))[1]
        return smooth > np.float32(min(tuning.FAINT * float(smooth.max()), lightest / 4))

    def _settled(self, start: Estimate) -> Estimate:
        """Alternate between the response and the image. The solver keeps its state, as a restart would drift."""
        readings = self._readings
        solver = self._solver(self._rough)
        estimate = replace(start)
        data = readings.system.y
        for _ in range(tuning.ROUNDS):
            paths = readings.paths(estimate)
            response = readings.fit(paths, self._known)(estimate.response)
            straight = readings.straightened(response, paths).y * np.float32(response.slope)
            solver.shift_data(straight - data)
            data = straight
            for _ in range(tuning.ROUND_PASSES):
                solver.step()
            estimate.adopt(response.ascending())
            estimate.x = solver.system.x * np.float32(1 / estimate.response.slope)
            if self._known is None:  # a given material may be absent, as from a slab
                estimate.x = undimmed(self._backend, estimate.x, estimate.levels)
        return replace(estimate, misfit=readings.distance(estimate, self._known))

    def _recut(self, estimate: Estimate) -> Estimate:
        """Try the cuts of the straightened image too. In the rough one, cupping may have hidden a material."""
        if estimate.lumped or not estimate.response.bends or estimate.levels[0]:
            return estimate
        straight = self._readings.straightened(estimate.response, self._readings.paths(estimate))
        levels = Starts(Readings(straight), estimate.x, self._free).by_readings(len(estimate.levels))
        start = estimate.with_levels(np.r_[0, levels[1:]])
        return min(estimate, self._settled(start), key=self._cost)

    def _best_of(self, count: int) -> Estimate:
        return min((self._settled(Estimate.plain(self._rough, own)) for own in self._starts(count)), key=self._cost)

    def counted(self, most: int) -> Estimate:
        """Return the estimate with the fewest materials that explain the scan; or with as many as clearly help."""
        best = self._best_of(2)
        while best.misfit > tuning.ENOUGH and len(best.levels) < most:
            more = self._best_of(len(best.levels) + 1)
            if more.misfit > tuning.HELPS * best.misfit:
                return best
            best = more
        if best.lumped and best.response.bends and best.misfit < tuning.ENOUGH:
            # A core that is a little lighter than its shell feigns hardening.
            two = self._best_of(3)
            if not two.response.bends and self._cost(two) < self._cost(best):
                return two
        return best

    @cached_property
    def _with_known(self) -> Estimate | None:
        """The likeliest estimate with the caller's levels, if these can be materials."""
        known = self._known
        if known is None or known[0] < 0 or len(known) > MOST_MATERIALS:
            return None
        # Under a tube, the image may show far less of a metal than its thin layer's level. A flat one shows none.
        shown = [known]
        with suppress(FlatError):
            shown += [levels for levels in self._starts(len(known)) if (levels[0] > 0) == (known[0] > 0)]
        return min((self._settled(Estimate.plain(self._rough, levels)) for levels in shown), key=self._cost)

    def freed(self) -> Self:
        """Return the search without the caller's levels."""
        other = copy(self)
        other._known = None
        return other

    def fits_only_freed(self) -> bool:
        """Say whether the caller's levels are right as far as the scan tells, yet too far off to hold the fit to.

        The more a response bends, the less sure are its own levels.
        """
        readings, known, bound = self._readings, self._known, self._with_known
        if known is None or bound is None or known[0]:
            return False
        if bound.response.bend < tuning.STRAINED and readings.misfit(bound, known) <= tuning.UNEXPLAINED:
            return False
        with suppress(FlatError):
            free = self.freed()._best_of(len(known))
            thin, mean = free.thin_levels, free.levels * free.response.slope
            bend = free.response.bend
            near = np.all((mean / np.sqrt(bend) <= known) & (known <= thin * bend**2))
            return bool(near) and readings.misfit(free, None) <= tuning.UNEXPLAINED
        return False

    def found(self, count: int) -> tuple[list[Estimate], list[Estimate]]:
        """Return the likeliest estimate, if it explains the scan; and those from which a discrete search should start.

        Where the views leave the image open, its labels mislead the fit. So then it starts from a single energy.
        """
        known = self._known
        if known is None:
            guesses = [Estimate.plain(self._rough, levels) for levels in self._starts(count)]
            best = self._recut(min(map(self._settled, guesses), key=self._cost))
        else:
            guesses = [Estimate.plain(self._readings.system.x, known)]
            if self._with_known is None:
                return [], guesses
            best = self._with_known
        if best.misfit < tuning.TRUSTED:
            return [best], [best]
        if self._readings.misfit(best, known) > tuning.UNEXPLAINED:
            return [], guesses
        # A rough image's spare level lies on the smear of a short arc, and would meet the scan better than the truth.
        return [], [best] if known is None and count > 2 else [best, *guesses]

    def _cost(self, estimate: Estimate) -> float:
        """Return how unlikely an estimate is: by its misfit, at whatever noise suits that, and by its boundaries."""
        misfit = self._readings.distance(estimate, self._known)
        labels = Mixture(self._backend, estimate.x, estimate.levels).labels()
        faces = float(self._backend.unlike(labels, False, 0, 0.0).sum(dtype=np.int64)) / 2
        return self._readings.system.y.size * np.log(misfit or 1e-30) + tuning.FACE * faces

    def _worth(self, estimate: Estimate, fewer: Estimate) -> float:
        """Return how much likelier the labels are with a material than without, beyond what one must gain."""
        return self._cost(fewer) - self._cost(estimate) - tuning.WORTH

    def unseen(self, estimate: Estimate, search: Callable[[Estimate], Estimate] | None = None) -> int | None:
        """Return the label of an estimated material without which the labels are as likely, if there is one.

        A spare level may line a blurred edge, and seem of use there until a `search` without it sharpens that edge.
        """
        if self._known is not None or len(estimate.levels) < 3:
            return None
        label = min(range(1, len(estimate.levels)), key=lambda label: self._cost(estimate.without(label)))
        fewer = estimate.without(label)
        worth = self._worth(estimate, fewer)
        if search and worth > 0:
            rival = search(fewer) if estimate.radius else self._settled(fewer)  # made the way the estimate was
            worth = min(worth, self._worth(estimate, rival)) - self._feigned(estimate, label)
        return label if worth < 0 else None

    def _feigned(self, estimate: Estimate, label: int) -> float:
        """Return what a material could gain from the model's own error alone, on the rays that meet it."""
        readings = self._readings
        path = readings.sampled(readings.paths(estimate)[label - len(estimate.levels)])
        error = max(1 - (tuning.ENOUGH / (readings.distance(estimate, None) or 1)) ** 2, 0)
        return readings.system.y.size * np.mean(path > path.max() / 10) * error / 2

    def lacks_one(self, estimate: Estimate) -> bool:
        """Say whether one more material explains the scan far better. A strange response may have stood in for it."""
        count = len(estimate.levels)
        misfit = self._readings.distance(estimate, self._known)
        if tuning.TOO_FEW * misfit < 1 or count >= MOST_MATERIALS or estimate.levels[0] < 0:
            return False
        with suppress(FlatError):
            return self.freed()._best_of(count + 1).misfit < tuning.TOO_FEW * misfit
        return False

    def exchanges(self, estimate: Estimate) -> list[Estimate]:
        """Return starts that have an unseen material in each gap between the others."""
        if (label := self.unseen(estimate)) is None:
            return []
        fewer = estimate.without(label)
        return [fewer.with_levels(np.sort(np.r_[fewer.levels, place])) for place in midpoints(fewer.levels)]

    def likeliest(self, estimates: list[Estimate]) -> Estimate:
        """Choose by the cost. A material that the scan does not show hides among the others, not above them."""
        if self._known is None and len(estimates[0].levels) > 2:
            shown = [own for own in estimates if self._cost(own.without(-1)) - self._cost(own) > tuning.WORTH / 4]
            estimates = shown or estimates
        return min(estimates, key=self._cost)
