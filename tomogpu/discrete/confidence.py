"""How likely each label is to be wrong, by the same model that gave it.

Runs under random forces show where the scan and the prior leave labels free. A test for blobs adds the flaws that the
scan hints at, but that were too faint to be kept.
"""

from dataclasses import replace

import numpy as np

from tomogpu.backends import Array
from tomogpu.backends.arrays import in_parts
from tomogpu.discrete.anneal import Annealing, Labelled, labels_of
from tomogpu.discrete.pyramid import Tier
from tomogpu.physics import tuning
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.flaws import flaw_odds
from tomogpu.physics.mixture import Mixture

# The passes of a shaken run.
_PASSES = 60
# The chance of an error where nothing is known: labels are never worse than a toss among a few.
_WORST = 0.6


def freedom(pyramid: list[Tier], estimate: Estimate, random: np.random.Generator, draws: int) -> Array:
    """Return the share of shaken runs on the coarsest tier that change each label of the finest."""
    coarse, fine = pyramid[0], pyramid[-1]
    backend = fine.system.A.backend
    if in_parts(coarse.system.x):  # it is the finest, and narrow
        coarse = coarse.in_one_piece()
    factors = np.array(coarse.factors)

    def labels(drawn: Estimate) -> Array:
        x = backend.blur(fine.enlarge(drawn.x, coarse), tuple(0.5 * factors * (factors > 1)))
        return labels_of(fine, replace(estimate, x=x))

    start = replace(estimate, x=coarse.shrink(estimate.x))
    own = labels(start)
    changed = backend.xp.zeros_like(estimate.x)
    for _ in range(draws // 2):
        force = backend.blur(backend.asarray(random.standard_normal(start.x.shape, np.float32)), tuning.SHAKE_RADIUS)
        force *= np.float32(
            tuning.SHAKE * np.clip(estimate.misfit, 1, 2) * np.sqrt(force.size / float(backend.dot(force, force)))
        )
        for signed in (force, -force):
            run = Annealing(coarse, start, None, random, fresh=True, wary=True)
            changed += labels(run.shaken(signed, _PASSES)) != own
    return backend.blur(changed * np.float32(1 / draws), tuple(0.5 * factors))


def chance_of_error(fine: Tier, found: Labelled, doubt: Array) -> Array:
    """Return the probability that each label is wrong. `doubt` is its `freedom`, or what a prior gave to others."""
    backend = fine.system.A.backend
    # A voxel that is half of one material and half of another is a toss.
    evenness = Mixture(backend, found.estimate.x, found.estimate.levels, found.labels).evenness()
    doubt = backend.xp.maximum(doubt, evenness**2 / 2)
    odds = flaw_odds(fine.readings, *found)
    doubt = backend.xp.maximum(doubt, backend.xp.minimum(odds, np.float32(tuning.FLAW_TRUST)))
    return backend.xp.minimum(doubt, np.float32(_WORST))
