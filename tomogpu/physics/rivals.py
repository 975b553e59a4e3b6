"""Weighing an estimate against its rivals: one with a material fewer, one with one more, and one with free levels."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from tomogpu.physics import tuning
from tomogpu.physics.estimate import MOST_MATERIALS, Estimate
from tomogpu.physics.histogram import FlatError
from tomogpu.physics.materials import Materials
from tomogpu.physics.mixture import midpoints


def _feigned(materials: Materials, estimate: Estimate, label: int) -> float:
    """Return what a material could gain from the model's own error alone, on the rays that meet it."""
    readings = materials.readings
    path = readings.sampled(readings.paths(estimate)[label - len(estimate.levels)])
    error = max(1 - (tuning.ENOUGH / (readings.distance(estimate, None) or 1)) ** 2, 0)
    return readings.system.y.size * np.mean(path > path.max() / 10) * error / 2


def unseen(
    materials: Materials, estimate: Estimate, search: Callable[[Estimate], Estimate] | None = None
) -> int | None:
    """Return the label of an estimated material without which the labels are as likely, if there is one.

    A spare level may line a blurred edge, and seem of use there until a `search` without it sharpens that edge.
    """
    if materials.known is not None or len(estimate.levels) < 3:
        return None
    costs = {label: materials.cost(estimate.without(label)) for label in range(1, len(estimate.levels))}
    label = min(costs, key=costs.__getitem__)
    needed = materials.cost(estimate) + tuning.WORTH
    cost = costs[label]
    if search and cost > needed:
        fewer = estimate.without(label)
        rival = search(fewer) if estimate.radius else materials.settled(fewer)  # made the way the estimate was
        cost = min(cost, materials.cost(rival)) - _feigned(materials, estimate, label)
    return label if cost < needed else None


def exchanges(materials: Materials, estimate: Estimate) -> list[Estimate]:
    """Return starts that have an unseen material in each gap between the others."""
    if (label := unseen(materials, estimate)) is None:
        return []
    fewer = estimate.without(label)
    return [fewer.with_levels(np.sort(np.r_[fewer.levels, place])) for place in midpoints(fewer.levels)]


def likeliest(materials: Materials, estimates: list[Estimate]) -> Estimate:
    """Choose by the cost. A material that the scan does not show hides among the others, not above them."""
    cost = materials.cost
    if materials.known is None and len(estimates[0].levels) > 2:
        shown = [own for own in estimates if cost(own.without(-1)) - cost(own) > tuning.WORTH / 4]
        estimates = shown or estimates
    return min(estimates, key=cost)


def lacks_one(materials: Materials, estimate: Estimate) -> bool:
    """Say whether one more material explains the scan far better. A strange response may have stood in for it."""
    count = len(estimate.levels)
    misfit = materials.readings.distance(estimate, materials.known)
    if tuning.TOO_FEW * misfit < 1 or count >= MOST_MATERIALS or estimate.levels[0] < 0:
        return False
    with suppress(FlatError):
        needed = materials.freed().best_of(count + 1).misfit / tuning.TOO_FEW
        # The rival is grey, which suits a real edge better. So the estimate gets the same chance.
        return needed < misfit and needed < materials.settled(estimate).misfit
    return False


def lighter(materials: Materials, estimate: Estimate) -> Estimate | None:
    """Return a likelier estimate at one energy, if it is only by hardening that this one has the caller's levels."""
    if materials.known is None or estimate.response.bend < tuning.DOUBTED_BEND:
        return None
    with suppress(FlatError):
        free = materials.freed().best_of(len(estimate.levels))
        if not free.response.bends and materials.freed().cost(free) + tuning.WORTH < materials.cost(estimate):
            return free
    return None


def fits_only_freed(materials: Materials) -> bool:
    """Say whether the caller's levels are right as far as the scan tells, yet too far off to hold the fit to.

    The more a response bends, the less sure are its own levels.
    """
    readings = materials.readings
    known = materials.known
    bound = materials.with_known
    if known is None or bound is None or known[0]:
        return False
    if bound.response.bend < tuning.STRAINED and readings.misfit(bound, known) <= tuning.UNEXPLAINED:
        return False
    with suppress(FlatError):
        free = materials.freed().best_of(len(known))
        mean = free.levels * free.response.slope
        bend = free.response.bend
        near = np.all((mean / np.sqrt(bend) <= known) & (known <= free.thin_levels * bend**2))
        return bool(near) and readings.misfit(free, None) <= tuning.UNEXPLAINED
    return False
