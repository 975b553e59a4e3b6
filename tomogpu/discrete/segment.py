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
from tomogpu.discrete.histogram import Histogram, sample_values
from tomogpu.discrete.pyramid import Tier, tiers
from tomogpu.discrete.response import Response
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.iterative.noise import inverse_variances, sample_rows
from tomogpu.iterative.stopping import Callback, Loop, asks_to_stop
from tomogpu.iterative.system import Problem
from tomogpu.iterative.tv import Scales, TotalVariation, default_subsets
from tomogpu.operators.projector import Projector, needs

# A run from nothing, on the coarsest tier, has this many times the passes of a run that refines.
_FRESH = 4
# The search tries the best response so far at these densities, and goes on while one helps.
_WIDE_STEP, _NARROW_STEPS, _MOST_RUNS = 1.1, (1.04, 0.96, 1.0, 1.02, 0.98), 12


def _least_attenuation(tier: Tier) -> float:
    """Return the mean attenuation along the emptiest rays. A short arc smears an image's values, but not this."""
    system, backend = tier.system, tier.system.A.backend
    lengths = system.A.row_sums() if tier.free is None else system.A.forward(tier.free.astype(np.float32))
    lengths, readings = sample_rows(backend, lengths), sample_rows(backend, system.y)
    long = (lengths > lengths.max() / 4) & (system.weights is None or sample_rows(backend, system.weights) > 0)
    return float(np.quantile(readings[long] / lengths[long], 0.02)) if long.any() else 0.0


def _first_guess(tier: Tier, count: int, random: np.random.Generator) -> np.ndarray:
    """Return levels from the histogram of a short TV reconstruction."""
    system = replace(tier.system, x=tier.system.x.copy(), low=0.0)
    scales = Scales(system)
    solver = TotalVariation(
        system, tier.free, default_subsets(tier.projector, random), scales, 2 * scales.back_projected_noise
    )
    for _ in range(30):
        solver.step()
    histogram = Histogram(sample_values(solver.backend, system.x, tier.free))
    levels = histogram.levels(histogram.otsu(count))
    if levels[0] < 0.15 * levels[1] or _least_attenuation(tier) < 0.5 * levels[0]:
        levels[0] = 0  # air
    return levels


def _search(run: Callable[[Estimate], Estimate], start: Estimate) -> Estimate:
    """Find the top level, and return the mean of the runs that explain the data best.

    Few or close views can be met by a larger, lighter object or by a smaller, denser one, and a run keeps much
    of the density that it starts with. Only the right one leaves no misfit and no grey.
    """
    runs = [run(start)]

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
    values = _first_guess(pyramid[0], count, random) if known is None else known.astype(float)
    scale = float(np.abs(values).max())
    top = None if known is None else scale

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

        estimate = Estimate(pyramid[0].system.x, values / scale, Response(0.0, scale))
        estimate = _search(from_nothing, estimate) if known is None else from_nothing(estimate)
        coarser = pyramid[0]
        for tier in pyramid[1:] or pyramid:
            start, coarser = replace(estimate, x=tier.enlarge(estimate.x, coarser)), tier
            watch = partial(after_pass, final=tier is pyramid[-1])
            estimate = Annealing(tier, start, top, random, fresh=False).run(passes, watch, kept=tier is pyramid[-1])
    found = result(estimate)
    return Segmentation(problem.binding.image(found.labels, y), found.levels, problem.binding.image(found.image, y))
