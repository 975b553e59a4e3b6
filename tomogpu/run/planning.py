"""Choosing the strategy, and slabs that fit a budget of memory."""

import bisect
import math
from contextlib import suppress
from dataclasses import replace

from tomogpu.common.machine import size_text
from tomogpu.common.messages import begin
from tomogpu.run import blocks, strategies
from tomogpu.run.cluster import LOCAL, Budget, Local
from tomogpu.run.needs import LARGEST_BATCH, Needs
from tomogpu.run.plan import RunPlan
from tomogpu.run.problem import ScanProblem
from tomogpu.run.resume import begun

# The bytes of a volume that is returned in memory, if the budget lets it be made in one piece.
_SMALL_VOLUME = 2**30
# An analytic method's larger volumes are made in so many slabs, so that writing overlaps the work, and a killed run
# loses only one. Slabs of a cone share rows, which are filtered for each, so they are not as thin as those of a stack.
_SLABS = 4
_THINNEST_OF_STACK = 2**27
# The kernels take slices in groups.
_GROUPS = (32, 16, 8)
_SLABS_PER_WORKER = 2


def _slabs(problem: ScanProblem, budget: Budget, kept: int) -> RunPlan:
    """Return the thickest slabs that fit the budget beside `kept` bytes of results; or refuse the problem."""
    needs = Needs(problem)
    method = problem.method
    count = problem.shape[0]
    plane = 4 * math.prod(problem.shape[1:])

    def thickest(room: float, beside: int) -> int:
        if needs(count) <= room:
            return count
        return bisect.bisect_right(range(1, count), room - beside, key=needs) if needs.divisible else 0

    if not (thickness := thickest(budget.host, kept)):
        least = min(needs(count), needs.least() + kept)
        raise MemoryError(
            f"{method.name} needs at least {size_text(least)} for this scan"
            f"{'' if needs.divisible or count == 1 else ', as it cannot go by slabs here'}, "
            f"but has {size_text(budget.host)}; raise --memory (memory=), or "
            f"{'write to a file (out=), or ' if needs.least() < least else ''}use --bin or --voxel-size"
        )
    # If no slab fits the GPU, the projector splits the work for it.
    on_device = thickest(budget.device, 0)
    thickness = min(thickness, on_device or thickness)
    small = thickness >= count and count <= max(_SMALL_VOLUME // plane, _GROUPS[0]) and budget.workers == 1
    if method.direct and not kept:
        thinnest = (_THINNEST_OF_STACK if needs.stack else _SMALL_VOLUME) // plane
        thickness = min(thickness, max(-(-count // _SLABS), thinnest, method.group))
    if budget.workers > 1 and needs.divisible:
        thickness = min(thickness, max(-(-count // (_SLABS_PER_WORKER * budget.workers)), 2 * needs.overlap))
    if thickness < count:
        solved = thickness + 2 * needs.overlap
        group = next((group for group in _GROUPS if solved % group <= thickness // 3 and solved >= group), 1)
        thickness -= solved % (method.group if group == 1 and solved > method.group < 8 else group)

    host = budget.host - (kept if thickness < count else 0)
    room = min(host, budget.device) - (2 * thickness * plane if method.by_views else 0)
    largest = LARGEST_BATCH * (1 if budget.device == math.inf else 4)  # a GPU's launches want many views
    return RunPlan(
        problem,
        strategies.streamed if method.by_views else strategies.by_slabs,
        thickness,
        needs.overlap,
        batch=int(min(max(room, 1), largest)),
        spare=int(min(host - needs(thickness), 2**62)),
        resident=bool(on_device),
        small=small,
    )


def _best_slabs(problem: ScanProblem, on_the_way: ScanProblem, budget: Budget, kept: int) -> RunPlan:
    """Prefer to fit the steps `on_the_way`, which spares them a pass over the scan but takes more memory."""
    plain = _slabs(problem, budget, kept)
    if any(step.fits for step in problem.preparation.steps):
        with suppress(MemoryError):
            other = _slabs(on_the_way, budget, kept)
            # Only a direct method gives the same result in thinner slabs.
            thick = other.thickness * (2 if problem.method.direct else 1) >= plain.thickness
            if thick and other.resident and other.small == plain.small:
                return other
    return plain


def plan(problem: ScanProblem, workers: Local = LOCAL) -> RunPlan:
    """Return slabs; or blocks, for one whole that does not fit or is to be shared, or if they are asked for."""
    begin("plan")
    recipe = problem.recipe
    budget = workers.budget(recipe.backend)
    budget = budget._replace(host=recipe.memory or budget.host)
    voxel = (5 if problem.method.labels else 4) + 4 * len(problem.side_volumes)
    kept = 0 if recipe.out or workers.client else voxel * math.prod(problem.shape)
    on_the_way = replace(problem, preparation=replace(problem.preparation, fits_on_the_way=True))
    # An unfinished run ends as it began.
    begun_by_slabs = begun(recipe).get("thickness") in range(1, problem.shape[0])
    may_store = problem.takes_blocks and len(problem.grid.shape) == 3 and budget.host > kept and not begun_by_slabs
    left = budget._replace(host=budget.host - kept)

    try:
        slabs = _best_slabs(problem, on_the_way, budget, kept)
    except MemoryError:
        if not may_store:
            raise
        return blocks.planned(on_the_way, left, workers)
    shared = budget.workers > 1 and not Needs(problem).divisible
    exact = recipe.scratch and slabs.by_slabs and not problem.is_separable
    if may_store and (shared or exact):
        with suppress(MemoryError):
            return blocks.planned(on_the_way, left, workers)
    return slabs
