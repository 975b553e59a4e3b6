"""`segment`: labels from the scan alone."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.common import checks, messages
from tomogpu.common.checks import Seed
from tomogpu.common.messages import warn
from tomogpu.discrete import levels as grey
from tomogpu.discrete.anneal import SHARPNESS, Annealing, Estimate, Labelled, vote
from tomogpu.discrete.confidence import Signs, check_levels, judged
from tomogpu.discrete.first_look import bounding_box, level_guesses, rough_image
from tomogpu.discrete.learned.prior import suitable_prior
from tomogpu.discrete.outline import KINDS, ContradictedError, Outline
from tomogpu.discrete.pyramid import Tier, tiers
from tomogpu.discrete.search import Search
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.iterative.noise import inverse_variances
from tomogpu.iterative.stopping import Callback, Loop, asks_to_stop
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tv import Scales
from tomogpu.operators.projector import Projector, needs

# A run from nothing, on the coarsest tier, has this many times the passes of a run that refines.
_FRESH, _VOLUME_FRESH = 4, 2


def weighted(A: Projector, y: Any, mask: Any = None, weights: Any = None) -> Problem:
    """Return the problem with the given weights, or with those that follow the scan's noise."""
    problem = Problem(A, y, mask=mask, weights=weights, compact=False)
    if weights is None:
        system = problem.system
        system.weights = inverse_variances(problem.binding.backend, system.y, Scales(system).mismatch)
    return problem


@needs(16, 8)
def segment(
    A: Projector,
    y: Any,
    levels: Any,
    iterations: int = 50,
    *,
    seed: Seed = 0,
    mask: Any = None,
    weights: Any = None,
    callback: Callback = None,
    progress: bool = False,
    outline: str | None = None,
    confidence: bool = False,
    prior: Any = None,
) -> Segmentation:
    """Label an object of a few materials, from few, noisy or limited-angle views. It needs no tuning.

    The noise, the reading of air, the beam hardening and, if only their number is given, the levels
    are all estimated from the scan. The image is found by total variation under a growing pull towards
    the levels, from coarse voxels to fine ones.

    Parameters
    ----------
    A, y, progress
        As for `sirt`.
    levels
        The number of materials, air included, or their attenuations. Negative ones must be given.
    iterations
        The passes over the data on the final grid. Coarser grids take a multiple of it.
    seed
        For the order of the views.
    mask
        A boolean image that is false where there is known to be nothing.
    weights
        How much each ray counts. The default follows the noise found in the scan.
    callback
        As for `dart`, on the final grid.
    outline
        ``"smooth"`` if the object is known to be solid, of one material, at a smooth convex surface. That surface is
        fitted to the shadows' edges, and tells the beam hardening. If the scan contradicts it, a warning says so.
    confidence
        Whether to give the probability that each label is right, in the result's `confidence`. It takes up to
        five times as long. With or without it, a warning says if the scan leaves many labels open.
    prior
        What `tomogpu.torch.learn` has learned of such parts in this beam and arc, or the path of its file. It needs
        PyTorch. If its labels fit the scan worse than those without it, a warning says so, and those are returned.

    Returns
    -------
    Segmentation
        Labels ``(y, x)`` or ``(z, y, x)``, and their levels in attenuation per unit of length.
        Where the beam hardens, estimated levels are the mean attenuation along the rays.
    """
    loop, (count, known) = Loop("segment", iterations, callback, progress), grey.parse(levels)
    passes, random = checks.count("iterations", iterations), np.random.default_rng(seed)
    checks.choice("outline", outline, KINDS)
    checks.choice("confidence", confidence, (True, False))
    if (outline or prior is not None) and known is not None and known[0] != 0:
        subject = "an outline has" if outline else "a prior's part has"
        raise ValueError(f"{subject} air around it, so the lowest of the levels must be 0, not {known[0]:g}")
    prior = prior if prior is None else suitable_prior(prior, A.geometry, count)
    problem = weighted(A, y, mask, weights)
    system, backend = problem.system, problem.binding.backend
    pyramid = tiers(A, system, problem.free)
    rough = rough_image(pyramid[0], random) if known is None or known[0] == 0 else None
    if rough is not None and (box := bounding_box(pyramid[0], rough, system.x.shape)):
        pyramid = tiers(A, system, problem.free, box)
        rough = rough_image(pyramid[0], random) if known is None else None
    guesses = [known] if known is not None else level_guesses(pyramid[0], rough, count)
    top = None if known is None else float(np.abs(known).max())

    def voted(estimate: Estimate) -> Labelled:
        return Labelled(
            estimate, pyramid[-1].labelled(vote(backend, estimate.x, estimate.levels, estimate.radius, SHARPNESS))
        )

    def result(estimate: Estimate, labels: Array) -> Segmentation:
        found = known
        if found is None:
            slope = estimate.response.mean_slope(system, system.A.forward(estimate.x))
            found = (estimate.levels * slope).astype(np.float32)
        return Segmentation(labels, found, backend.xp.take(backend.asarray(found), labels))

    with messages.bar(loop.name, None, "pass", progress) as advance:
        watched = 0

        def after_pass(estimate: Estimate, final: bool = False) -> bool:
            nonlocal watched
            advance(1)
            if not (final and callback):
                return False
            watched, image = watched + 1, result(*voted(estimate)).image
            residual = replace(system, weights=None if weights is None else system.weights).size(
                system.y - system.A.forward(image)
            )
            return asks_to_stop(callback(watched, problem.binding.image(image, y), residual))

        search = Search(pyramid[0], top, random, (_VOLUME_FRESH if pyramid[0].deep else _FRESH) * passes, after_pass)
        estimate, bound = search.likeliest(guesses), False
        try:
            if outline:
                surface = Outline.of(pyramid[-1])
                estimate, label = search.within(surface, estimate, roughly=prior is not None)
                pyramid, bound = [surface.bound(tier, label) if label else tier for tier in pyramid], True
        except ContradictedError as reason:
            warn(
                "outline-refused",
                "outline",
                f"the outline is left out, as the scan shows no solid, smooth, convex surface: {reason}",
            )

        def refined(start: Estimate, coarser: Tier, finer: list[Tier], seen: bool = True) -> Labelled:
            """Only the run that is `seen` has the callback and the checkpoints."""
            for tier in finer:
                start, coarser = replace(start, x=tier.enlarge(start.x, coarser)), tier
                final, run = seen and tier is pyramid[-1], Annealing(tier, start, top, random, fresh=False)
                start = run.run(passes, partial(after_pass, final=final), kept=final)
            return voted(start)

        @cache
        def plainly() -> Labelled:
            rough = search.densest(estimate) if known is None and count == 2 and not bound else estimate
            return refined(rough, pyramid[0], pyramid[1:] or pyramid, seen=prior is None)

        if prior is None:
            last, doubt = plainly(), None
        else:
            from tomogpu.discrete.learned.guidance import Guidance

            # Within an outline the density is known, and so even the rough estimate is a fair witness.
            witness = voted(replace(estimate, x=pyramid[-1].enlarge(estimate.x, pyramid[0]))) if bound else plainly()
            guidance = Guidance(prior, pyramid, witness, top)
            last, doubt = guidance.settled(refined(guidance.start, pyramid[-1], pyramid[-1:]), plainly, bound)
    found = result(*last)
    if known is None:
        check_levels(last.estimate)
    sure = judged(Signs(pyramid, *last, random, doubt), problem.free, confidence)
    labels, image, sure = (x if x is None else problem.binding.image(x, y) for x in (found.labels, found.image, sure))
    return Segmentation(labels, found.levels, image, sure)
