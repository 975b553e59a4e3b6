"""`segment`: labels from the scan alone."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tomogpu.common import checks, messages
from tomogpu.common.checks import Seed
from tomogpu.discrete import levels as grey
from tomogpu.discrete.anneal import Annealing, Estimate, vote
from tomogpu.discrete.confidence import Signs, check_levels, judged
from tomogpu.discrete.first_look import bounding_box, level_guesses, rough_image
from tomogpu.discrete.outline import KINDS, ContradictedError, Outline
from tomogpu.discrete.pyramid import tiers
from tomogpu.discrete.search import Search
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.iterative.noise import inverse_variances
from tomogpu.iterative.stopping import Callback, Loop, asks_to_stop
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tv import Scales
from tomogpu.operators.projector import Projector, needs

# A run from nothing, on the coarsest tier, has this many times the passes of a run that refines.
_FRESH, _VOLUME_FRESH = 4, 2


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
    if outline and known is not None and known[0] != 0:
        raise ValueError(f"an outline has air around it, so the lowest of the levels must be 0, not {known[0]:g}")
    problem = Problem(A, y, mask=mask, weights=weights, compact=False)
    system, backend = problem.system, problem.binding.backend
    if weights is None:
        system.weights = inverse_variances(backend, system.y, Scales(system).mismatch)
    pyramid = tiers(A, system, problem.free)
    rough = rough_image(pyramid[0], random) if known is None or known[0] == 0 else None
    if rough is not None and (box := bounding_box(pyramid[0], rough, system.x.shape)):
        pyramid = tiers(A, system, problem.free, box)
        rough = rough_image(pyramid[0], random) if known is None else None
    guesses = [known] if known is not None else level_guesses(pyramid[0], rough, count)
    top = None if known is None else float(np.abs(known).max())

    def result(estimate: Estimate) -> Segmentation:
        labels = pyramid[-1].labelled(vote(backend, estimate.x, estimate.levels, estimate.radius, sharpness=1.5))
        found = known
        if found is None:
            found = (estimate.levels * estimate.response.mean_slope(system, system.A.forward(estimate.x))).astype(
                np.float32
            )
        return Segmentation(labels, found, backend.xp.take(backend.asarray(found), labels))

    with messages.bar(loop.name, None, "pass", progress) as advance:
        watched = 0

        def after_pass(estimate: Estimate, final: bool = False) -> bool:
            nonlocal watched
            advance(1)
            if not (final and callback):
                return False
            watched, image = watched + 1, result(estimate).image
            residual = replace(system, weights=None if weights is None else system.weights).size(
                system.y - system.A.forward(image)
            )
            return asks_to_stop(callback(watched, problem.binding.image(image, y), residual))

        search = Search(pyramid[0], top, random, (_VOLUME_FRESH if pyramid[0].deep else _FRESH) * passes, after_pass)
        estimate, bound = search.likeliest(guesses), False
        try:
            if outline:
                surface = Outline.of(pyramid[-1])
                estimate, label = search.within(surface, estimate)
                pyramid, bound = [surface.bound(tier, label) if label else tier for tier in pyramid], True
        except ContradictedError as reason:
            checks.warn(f"the outline is left out, as the scan shows no solid, smooth, convex surface: {reason}")
        if known is None and count == 2 and not bound:
            estimate = search.densest(estimate)
        coarser = pyramid[0]
        for tier in pyramid[1:] or pyramid:
            start, coarser = replace(estimate, x=tier.enlarge(estimate.x, coarser)), tier
            watch = partial(after_pass, final=tier is pyramid[-1])
            estimate = Annealing(tier, start, top, random, fresh=False).run(passes, watch, kept=tier is pyramid[-1])
    found = result(estimate)
    if known is None:
        check_levels(estimate)
    sure = judged(Signs(pyramid, estimate, found.labels, random), problem.free, confidence)
    labels, image, sure = (x if x is None else problem.binding.image(x, y) for x in (found.labels, found.image, sure))
    return Segmentation(labels, found.levels, image, sure)
