"""The phases of `segment`: materials, search, outline, refinement and judgement."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from tomogpu import legacy
from tomogpu.backends import Array
from tomogpu.common.messages import warn
from tomogpu.discrete.anneal import Annealing, Labelled, labels_of
from tomogpu.discrete.box import bounding_box
from tomogpu.discrete.confidence import chance_of_error, freedom, grey, resolving
from tomogpu.discrete.learned.prior import Prior
from tomogpu.discrete.outline import ContradictedError, Outline
from tomogpu.discrete.pyramid import Tier, tiers
from tomogpu.discrete.search import Search
from tomogpu.discrete.verdict import check_doubt, check_rivals, checked_misfit, tolerated_doubt
from tomogpu.iterative import checkpoint
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tv import default_subsets
from tomogpu.operators.projector import Projector
from tomogpu.physics import rivals, tuning
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.materials import Materials


class Phases:
    """One call's way from a scan to labels. `after_pass` is told of each pass, and whether it is a `final` one."""

    def __init__(
        self,
        A: Projector,
        problem: Problem,
        count: int,
        known: np.ndarray | None,
        passes: int,
        random: np.random.Generator,
        after_pass: Callable[..., bool],
    ) -> None:
        self._count = count
        self._known = known
        self._passes = passes
        self._random = random
        self._after_pass = after_pass
        self._mask = problem.free
        self._unbound: Estimate | None = None
        """What the search found on the coarsest tier, if that was refined without an outline."""
        self.pyramid = tiers(A, problem.system, problem.free)
        self._materials = self._materials_on(self.pyramid[0])
        if known is None or known[0] == 0:
            box = bounding_box(self.pyramid[0], self._materials.occupied(count), problem.system.x.shape)
            if box:
                self.pyramid = tiers(A, problem.system, problem.free, box)
                self._materials = self._materials_on(self.pyramid[0])
        if rivals.fits_only_freed(self._materials):
            self._materials = self._materials.freed()
            self._known = None
        longer = tuning.VOLUME_SEARCH_PASSES if self.pyramid[0].deep else tuning.SEARCH_PASSES
        self._search = Search(self.pyramid[0], self._known, random, longer * passes, after_pass)

    def _materials_on(self, tier: Tier) -> Materials:
        return Materials(tier.readings, tier.free, default_subsets(tier.projector, self._random), self._known)

    def _searched(self) -> Estimate:
        """Return the likeliest estimate on the coarsest tier. Warn if it has a material that the scan does not show."""
        materials = self._materials
        runs, starts = materials.found(self._count)
        runs += map(self._search.run, starts)
        runs += map(self._search.run, rivals.exchanges(materials, rivals.likeliest(materials, runs)))
        estimate = rivals.likeliest(materials, runs)
        if (label := rivals.unseen(materials, estimate, self._search.run)) is not None:
            text = (
                f"the scan does not determine the labels: it shows no material {label} apart from the others. "
                "If there are fewer materials, say so; if one is too rare to be seen, give the values of the levels"
            )
            warn("levels-alike", "levels", text)
        return estimate

    def _outlined(self, free: Estimate, roughly: bool) -> Estimate | None:
        """Bind the tiers to a smooth surface, and return an estimate within it; None if the scan shows none."""
        try:
            surface = Outline.of(self.pyramid[-1])
            estimate, label = self._search.within(surface, free, roughly)
        except ContradictedError as reason:
            text = f"the outline is left out, as the scan shows no solid, smooth, convex surface: {reason}"
            warn("outline-refused", "outline", text)
            return None
        self.pyramid = [surface.bound(tier, label) if label else tier for tier in self.pyramid]
        return estimate

    def _voted(self, estimate: Estimate) -> Labelled:
        return Labelled(estimate, labels_of(self.pyramid[-1], estimate))

    def _refined(self, start: Estimate, coarser: Tier, finer: list[Tier], seen: bool = True) -> Labelled:
        """Only the run that is `seen` has the callback and the checkpoints."""
        for tier in finer:
            final = seen and tier is self.pyramid[-1]
            kept = final and not legacy.segmented_by_a_parabola(checkpoint.will_restore)
            unsure = self._known is None and tier is not coarser
            start = replace(start, x=tier.enlarge(start.x, coarser), overflows=unsure)
            annealing = Annealing(tier, start, self._known, self._random, fresh=False)
            start = annealing.run(self._passes, partial(self._after_pass, final=final), kept)
            coarser = tier
        return self._voted(start)

    def labelled(self, outline: str | None, prior: Prior | None) -> tuple[Labelled, Array | None]:
        """Return the labels, and the share that a prior gave to others."""
        free = self._searched()
        bound = self._outlined(free, roughly=prior is not None) if outline else None
        coarse, fine = self.pyramid[0], self.pyramid[-1]

        @cache
        def plainly() -> Labelled:
            rough = bound or (self._search.densest(free) if self._known is None and self._count == 2 else free)
            self._unbound = None if bound else rough
            return self._refined(rough, coarse, self.pyramid[1:] or self.pyramid, seen=prior is None)

        if prior is None:
            return plainly(), None
        from tomogpu.discrete.learned.guidance import Guidance

        # Within an outline the density is known, and so even the rough estimate is a fair witness.
        witness = self._voted(replace(bound, x=fine.enlarge(bound.x, coarse))) if bound else plainly()
        guidance = Guidance(prior, self.pyramid, witness, self._known)
        return guidance.settled(self._refined(guidance.start, fine, [fine]), plainly, bound is not None)

    def judged(self, found: Labelled, doubt: Array | None, full: bool) -> tuple[float, Array | None]:
        """Return the misfit and, if `full`, the probability that each label is right. Warn if either is bad."""
        fine = self.pyramid[-1]
        misfit = checked_misfit(fine.readings, found.estimate, self._known)
        if self._unbound and misfit <= tuning.UNEXPLAINED:
            check_rivals(self._materials, self._unbound)
        inside = 1 if self._mask is None else self._mask
        unheld = 0.0
        finer: list[Tier] = []
        if doubt is None:
            unheld = float((grey(fine.system.A.backend, found) * inside).mean())
            draws = tuning.DRAWS // (2 if fine.deep else 1) if full else tuning.QUICK_DRAWS
            coarse, *finer = resolving(self.pyramid, found)
            doubt = freedom(coarse, fine, found, self._random, draws)
        doubted = float((doubt * inside).mean())
        if finer and doubted / 2 < tolerated_doubt(found.labels) < doubted:
            # Any boundary moves by a share of a coarse voxel. Finer ones halve that, but not what is truly open.
            again = freedom(finer[0], fine, found, self._random, tuning.QUICK_DRAWS)
            doubted = min(doubted, float((again * inside).mean()))
        check_doubt(found.labels, doubted, unheld, full)
        return misfit, 1 - chance_of_error(fine, found, doubt) * inside if full else None
