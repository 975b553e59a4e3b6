"""`segment`: labels from the scan alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tomogpu.common import checks, messages
from tomogpu.common.checks import Seed
from tomogpu.discrete import levels as grey
from tomogpu.discrete.anneal import Annealing, Estimate, vote
from tomogpu.discrete.first_look import bounding_box, level_guesses, rough_image
from tomogpu.discrete.pyramid import Tier, tiers
from tomogpu.discrete.response import Response
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.iterative.noise import inverse_variances
from tomogpu.iterative.stopping import Callback, Loop, asks_to_stop
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tv import Scales
from tomogpu.operators.projector import Projector, needs

# A run from nothing, on the coarsest tier, has this many times the passes of a run that refines.
_FRESH = 4
# What a face between two labels costs, as a logarithm of probability.
_FACE = 1.0
# The search tries the best response so far at these densities, and goes on while one helps.
_WIDE_STEP, _NARROW_STEPS, _MOST_RUNS = 1.1, (1.04, 0.96, 1.0, 1.02, 0.98), 12


def _start(tier: Tier, levels: np.ndarray) -> Estimate:
    scale = float(np.abs(levels).max())
    return Estimate(tier.system.x, levels / scale, Response(0.0, scale))


def _cost(tier: Tier, estimate: Estimate) -> float:
    """Return how unlikely a run's labels are: by their misfit, at whatever noise suits it, and by their boundaries."""
    backend = tier.system.A.backend
    labels = vote(backend, estimate.x, estimate.levels, estimate.radius, sharpness=1.5)
    faces = float(backend.unlike(labels, False, 0, 0.0).sum(dtype=np.int64)) / 2
    return tier.system.y.size * np.log(estimate.misfit or 1e-30) + _FACE * faces


def _search(run: Callable[[Estimate], Estimate], start: Estimate, first: Estimate) -> Estimate:
    """Find the top level, and return the mean of the runs that explain the data best.

    Few or close views can be met by a larger, lighter object or by a smaller, denser one, and a run keeps much
    of the density that it starts with. Only the right one leaves no misfit and no grey.
    """
    runs = [first]

    def attempt(factor: float) -> bool:
        best = min(runs, key=lambda found: found.misfit)
        runs.append(run(replace(start, levels=best.levels, response=best.response.scaled(factor))))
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
    best = min(runs, key=lambda found: found.misfit)
    shares = np.array([(best.misfit / found.misfit) ** 12 if found.misfit else 1.0 for found in runs])
    return replace(best, x=sum(np.float32(s) * found.x for s, found in zip(shares / shares.sum(), runs, strict=True)))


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

    Returns
    -------
    Segmentation
        Labels ``(y, x)`` or ``(z, y, x)``, and their levels in attenuation per unit of length.
        Where the beam hardens, estimated levels are the mean attenuation along the rays.
    """
    loop, (count, known) = Loop("segment", iterations, callback, progress), grey.parse(levels)
    passes, random = checks.count("iterations", iterations), np.random.default_rng(seed)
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
        labels = vote(backend, estimate.x, estimate.levels, estimate.radius, sharpness=1.5)
        labels = labels if problem.free is None else labels * problem.free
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

        def from_nothing(start: Estimate) -> Estimate:
            return Annealing(pyramid[0], start, top, random, fresh=True).run(_FRESH * passes, after_pass)

        starts = [_start(pyramid[0], values.astype(float)) for values in guesses]
        runs = [from_nothing(start) for start in starts]
        best = int(np.argmin([_cost(pyramid[0], run) for run in runs])) if len(runs) > 1 else 0
        estimate = runs[best]
        if known is None and count == 2:
            estimate = _search(from_nothing, starts[best], estimate)
        coarser = pyramid[0]
        for tier in pyramid[1:] or pyramid:
            start, coarser = replace(estimate, x=tier.enlarge(estimate.x, coarser)), tier
            watch = partial(after_pass, final=tier is pyramid[-1])
            estimate = Annealing(tier, start, top, random, fresh=False).run(passes, watch, kept=tier is pyramid[-1])
    found = result(estimate)
    return Segmentation(problem.binding.image(found.labels, y), found.levels, problem.binding.image(found.image, y))
