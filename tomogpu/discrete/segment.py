"""`segment`: labels from the scan alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.common import checks, messages
from tomogpu.common.checks import Seed
from tomogpu.discrete import levels as grey
from tomogpu.discrete.anneal import labels_of
from tomogpu.discrete.learned.prior import suitable_prior
from tomogpu.discrete.outline import KINDS
from tomogpu.discrete.phases import Phases
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.iterative.stopping import Callback, Loop, asks_to_stop
from tomogpu.iterative.system import Problem
from tomogpu.operators.projector import Projector, needs
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.readings import photon_weights


def weighted(A: Projector, y: Any, mask: Any = None, weights: Any = None) -> Problem:
    """Return the problem with the given weights, or with those that follow the scan's noise."""
    problem = Problem(A, y, mask=mask, weights=weights, compact=False)
    problem.system.weights = photon_weights(problem.system)
    return problem


@needs(18, 16)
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

    The noise, the beam's hardening, the scatter and, if only their number is given, the levels are all estimated
    from the scan. The image is found by total variation under a growing pull towards the levels, from coarse
    voxels to fine ones. A warning says if the labels do not explain the scan.

    Parameters
    ----------
    A, y, progress
        As for `sirt`.
    levels
        The number of materials, air included, or their attenuations. Negative ones must be given.
        Under a tube, each may be that of a thin layer, the mean along the rays, or any between these.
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
        Whether to give the probability that each label is right, in the result's `confidence`. It takes a few
        more runs on coarse voxels. With or without it, a warning says if the scan leaves many labels open.
    prior
        What `tomogpu.torch.learn` has learned of such parts in this beam and arc, or the path of its file. It needs
        PyTorch. If its labels fit the scan worse than those without it, a warning says so, and those are returned.

    Returns
    -------
    Segmentation
        Labels ``(y, x)`` or ``(z, y, x)``, and their levels in attenuation per unit of length.
        Where the beam hardens, estimated levels are those of thin layers.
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
    watched = 0

    def imaged(estimate: Estimate, labels: Array) -> tuple[np.ndarray, Array]:
        found = estimate.thin_levels.astype(np.float32) if known is None else known
        return found, backend.xp.take(backend.asarray(found), labels)

    def after_pass(estimate: Estimate, final: bool = False) -> bool:
        nonlocal watched
        advance(1)
        if not (final and callback):
            return False
        watched += 1
        image = imaged(estimate, labels_of(phases.pyramid[-1], estimate))[1]
        given = system if weights is not None else replace(system, weights=None)
        residual = given.size(system.y - system.A.forward(image))
        return asks_to_stop(callback(watched, problem.binding.image(image, y), residual))

    with messages.bar(loop.name, None, "pass", progress) as advance:
        phases = Phases(A, problem, count, known, passes, random, after_pass)
        last, doubt = phases.labelled(outline, prior)
    misfit, sure = phases.judged(last, doubt, confidence)
    found, image = imaged(*last)
    labels, image, sure = (x if x is None else problem.binding.image(x, y) for x in (last.labels, image, sure))
    return Segmentation(labels, found, image, sure, misfit)
