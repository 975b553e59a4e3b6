"""How likely each label is to be wrong, by the same model that gave it.

Runs under random forces show where the scan and the prior leave labels free. A test for blobs adds the flaws that the
scan hints at, but that were too faint to be kept.
"""

from dataclasses import replace

import numpy as np

from tomogpu.backends import Array, Backend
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


def _labels_from(coarse: Tier, x: Array, fine: Tier, estimate: Estimate) -> Array:
    """Return the labels on the finest tier of an image on a coarser one."""
    radii = tuple(0.5 * factor * (factor > 1) for factor in coarse.factors)
    return labels_of(fine, replace(estimate, x=fine.system.A.backend.blur(fine.enlarge(x, coarse), radii)))


def resolving(pyramid: list[Tier], found: Labelled) -> list[Tier]:
    """Return the tiers in one piece, from the coarsest on that can hold the labels; or else the finest of them."""
    fine = pyramid[-1]
    whole = [tier for tier in pyramid if not in_parts(tier.system.x)]
    if not whole:  # the only one is narrow
        return [pyramid[0].in_one_piece()]
    part = float((found.labels > 0).sum())
    for k, tier in enumerate(whole[:-1]):
        kept = _labels_from(tier, tier.shrink(found.estimate.x), fine, found.estimate)
        if float((kept != found.labels).sum()) <= tuning.BLURRED * part:
            return whole[k:]
    return whole[-1:]


def freedom(coarse: Tier, fine: Tier, found: Labelled, random: np.random.Generator, draws: int) -> Array:
    """Return the share of shaken runs on a coarse tier that change each label of the finest."""
    backend = fine.system.A.backend
    estimate = found.estimate
    start = replace(estimate, x=coarse.shrink(estimate.x), overflows=False)
    own = _labels_from(coarse, start.x, fine, estimate)
    changed = backend.xp.zeros_like(estimate.x)
    for _ in range(draws // 2):
        force = backend.blur(backend.asarray(random.standard_normal(start.x.shape, np.float32)), tuning.SHAKE_RADIUS)
        force *= np.float32(
            tuning.SHAKE * np.clip(estimate.misfit, 1, 2) * np.sqrt(force.size / float(backend.dot(force, force)))
        )
        for signed in (force, -force):
            run = Annealing(coarse, start, None, random, fresh=True, wary=True)
            changed += _labels_from(coarse, run.shaken(signed, _PASSES).x, fine, estimate) != own
    return backend.blur(changed * np.float32(1 / draws), tuple(0.5 * factor for factor in coarse.factors))


def grey(backend: Backend, found: Labelled) -> Array:
    """Mark where the image is far from its label's level, though no boundary is near: as on a wall too thin to keep."""
    x, levels = found.estimate.x, found.estimate.levels
    lowest = levels - tuning.GREY * np.diff(levels, prepend=-np.inf)
    highest = levels + tuning.GREY * np.diff(levels, append=np.inf)
    below = x < backend.xp.take(backend.asarray(lowest), found.labels)
    above = x > backend.xp.take(backend.asarray(highest), found.labels)
    mixture = Mixture(backend, x, levels, found.labels)
    return ((below | above) & (mixture.low == mixture.high)).astype(np.float32)


def chance_of_error(fine: Tier, found: Labelled, doubt: Array) -> Array:
    """Return the probability that each label is wrong. `doubt` is its `freedom`, or what a prior gave to others."""
    backend = fine.system.A.backend
    # A voxel that is half of one material and half of another is a toss.
    evenness = Mixture(backend, found.estimate.x, found.estimate.levels, found.labels).evenness()
    doubt = backend.xp.maximum(doubt, evenness**2 / 2)
    doubt = backend.xp.maximum(doubt, grey(backend, found) * np.float32(tuning.GREY))
    odds = flaw_odds(fine.readings, *found)
    doubt = backend.xp.maximum(doubt, backend.xp.minimum(odds, np.float32(tuning.FLAW_TRUST)))
    return backend.xp.minimum(doubt, np.float32(_WORST))
