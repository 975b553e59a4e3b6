"""Finding an object's materials and the response together.

A response is fitted to a labelling, the scan is straightened by it and reconstructed, and so on in turn.
"""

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
from tomogpu.physics.mixture import Mixture, undimmed
from tomogpu.physics.readings import Readings
from tomogpu.physics.starts import Starts


class Materials:
    """The search for the materials in some readings. Only the `free` voxels may hold any."""

    def __init__(self, readings: Readings, free: Array | None, subsets: Subsets, known: np.ndarray | None) -> None:
        self.readings = readings
        self._backend = readings.backend
        self._free = free
        self._subsets = subsets
        self.known = known

    def _solver(self, x: Array) -> TotalVariation:
        """Return TV without an upper bound. Under a bound that is too low, a shape swells, and then confirms it."""
        system = replace(self.readings.system, x=x.copy(), low=0.0)
        scales = Scales(system)
        return TotalVariation(system, self._free, self._subsets, scales, tuning.STRENGTH * scales.back_projected_noise)

    @cached_property
    def _rough(self) -> Array:
        solver = self._solver(self.readings.system.x)
        for _ in range(tuning.ROUGH_PASSES):
            solver.step()
        return solver.system.x

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.readings, self._rough, self._free)

    def occupied(self, count: int) -> Array:
        """Return the voxels that may hold one of so many materials, be it far lighter than the densest."""
        smooth = self._backend.blur(self._rough, 1.0)
        lightest = self._starts.by_readings(min(count, MOST_MATERIALS))[1]
        return smooth > np.float32(min(tuning.FAINT * float(smooth.max()), lightest / 4))

    def settled(self, start: Estimate) -> Estimate:
        """Alternate between the response and the image. The solver keeps its state, as a restart would drift."""
        readings = self.readings
        solver = self._solver(self._rough)
        estimate = replace(start)
        data = readings.system.y
        for _ in range(tuning.ROUNDS):
            paths = readings.paths(estimate)
            response = readings.fit(paths, self.known)(estimate.response)
            straight = readings.straightened(response, paths).y * np.float32(response.slope)
            solver.shift_data(straight - data)
            data = straight
            for _ in range(tuning.ROUND_PASSES):
                solver.step()
            estimate.adopt(response.ascending())
            estimate.x = solver.system.x * np.float32(1 / estimate.response.slope)
            if self.known is None:  # a given material may be absent, as from a slab
                estimate.x = undimmed(self._backend, estimate.x, estimate.levels)
        return replace(estimate, misfit=readings.distance(estimate, self.known))

    def _recut(self, estimate: Estimate) -> Estimate:
        """Drop the least needed material, straighten by the others, and cut anew. Cupping may have hidden one."""
        levels = estimate.levels
        if estimate.lumped or not estimate.response.bends or levels[0]:
            return estimate
        fewer = self.settled(min(map(estimate.without, range(1, len(levels))), key=self.cost))
        straight = self.readings.straightened(fewer.response, self.readings.paths(fewer))
        levels = Starts(Readings(straight), fewer.x, self._free).by_readings(len(levels))
        return min(estimate, self.settled(fewer.with_levels(np.r_[0, levels[1:]])), key=self.cost)

    def best_of(self, count: int) -> Estimate:
        """Return the likeliest estimate with so many materials."""
        return min((self.settled(Estimate.plain(self._rough, own)) for own in self._starts(count)), key=self.cost)

    def counted(self, most: int) -> Estimate:
        """Return the estimate with the fewest materials that explain the scan; or with as many as clearly help."""
        best = self.best_of(2)
        while best.misfit > tuning.ENOUGH and len(best.levels) < most:
            more = self.best_of(len(best.levels) + 1)
            if more.misfit > tuning.HELPS * best.misfit:
                return best
            best = more
        if best.lumped and best.response.bends and best.misfit < tuning.ENOUGH:
            # A core that is a little lighter than its shell feigns hardening.
            two = self.best_of(3)
            if not two.response.bends and self.cost(two) < self.cost(best):
                return two
        return best

    @cached_property
    def with_known(self) -> Estimate | None:
        """The likeliest estimate with the caller's levels, if these can be materials."""
        known = self.known
        if known is None or known[0] < 0 or len(known) > MOST_MATERIALS:
            return None
        # Under a tube, the image may show far less of a metal than its thin layer's level. A flat one shows none.
        shown = [known]
        with suppress(FlatError):
            shown += [levels for levels in self._starts(len(known)) if (levels[0] > 0) == (known[0] > 0)]
        return min((self.settled(Estimate.plain(self._rough, levels)) for levels in shown), key=self.cost)

    def freed(self) -> Self:
        """Return the search without the caller's levels."""
        other = copy(self)
        other.known = None
        return other

    def found(self, count: int) -> tuple[list[Estimate], list[Estimate]]:
        """Return the likeliest estimate, if it explains the scan; and those from which a discrete search should start.

        Where the views leave the image open, its labels mislead the fit. So then it starts from a single energy.
        """
        known = self.known
        if known is None:
            guesses = [Estimate.plain(self._rough, levels) for levels in self._starts(count)]
            best = self._recut(min(map(self.settled, guesses), key=self.cost))
        else:
            guesses = [Estimate.plain(self.readings.system.x, known)]
            if self.with_known is None:
                return [], guesses
            best = self.with_known
        if best.misfit < tuning.TRUSTED:
            return [best], [best]
        if self.readings.misfit(best, known) > tuning.UNEXPLAINED:
            return [], guesses
        # A rough image's spare level lies on the smear of a short arc, and would meet the scan better than the truth.
        return [], [best] if known is None and count > 2 else [best, *guesses]

    def cost(self, estimate: Estimate) -> float:
        """Return how unlikely an estimate is: by its misfit, at whatever noise suits that, and by its boundaries."""
        misfit = self.readings.distance(estimate, self.known)
        labels = Mixture(self._backend, estimate.x, estimate.levels).labels()
        faces = float(self._backend.unlike(labels, False, 0, 0.0).sum(dtype=np.int64)) / 2
        return self.readings.system.y.size * np.log(misfit or 1e-30) + tuning.FACE * faces
