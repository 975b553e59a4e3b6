"""The memory that a problem takes, and from that its strategy, and slabs that fit a budget."""

import bisect
import math
from contextlib import suppress
from dataclasses import replace

from tomogpu.analytic.bands import Bands
from tomogpu.backends.fourier import working_bytes
from tomogpu.common.machine import size_text
from tomogpu.common.messages import begin, note
from tomogpu.geometry.beams import default_grid
from tomogpu.methods import HALO
from tomogpu.operators.checked import binding_of, memory_needed
from tomogpu.run import blocks, resume, strategies
from tomogpu.run.choices import without_algorithm
from tomogpu.run.cluster import LOCAL, Budget, Local
from tomogpu.run.plan import RunPlan
from tomogpu.run.problem import ScanProblem

# The bytes of a volume that is returned in memory, if the budget lets it be made in one piece.
_SMALL_VOLUME = 2**30
# An analytic method's larger volumes are made in so many slabs, so that writing overlaps the work, and a killed run
# loses only one. Slabs of a cone share rows, which are filtered for each, so they are not as thin as those of a stack.
_SLABS = 4
_THINNEST_OF_STACK = 2**27
# The kernels take slices in groups.
_GROUPS = (32, 16, 8)
# A faster algorithm pays if so many slices fit the budget with it.
_FEWEST = 2
_SLABS_PER_WORKER = 2
_LARGEST_BATCH = 2**29
"""An analytic method's batch of views gains nothing from more bytes."""
# The bytes for each column of each view: FBP's weights, and the projector's tables.
_WEIGHTS = 16
_TABLES = 64


class Needs:
    """The bytes that a problem takes, as a function of its slabs' thickness."""

    def __init__(self, problem: ScanProblem) -> None:
        self._problem = problem
        method = problem.method
        A = problem.projector("numpy")
        self._views, self._rows, self._columns = binding_of(A).matrix.y_shape
        self._sampling = binding_of(A).matrix.sampling
        self.stack = self._sampling.rays.kind == "planar"
        self.divisible = method.by_views or (self.stack and problem.options.get("callback") is None)
        """Whether slabs are problems of their own."""
        alone = problem.part(slice(0, 1))
        self._plane = alone.grid.shape[-2:]
        finer = default_grid(A.geometry).voxel_size[0] / problem.grid.voxel_size[0]
        mixed = (alone.rows.stop - alone.rows.start > 1 or finer != 1) and not method.direct
        self.overlap = math.ceil(max(method.halo, HALO if mixed else 0) * max(finer, 1))
        if method.by_views:
            # This also refuses a scan that FBP cannot take, before any work.
            self._bands = Bands(A, **problem.options)
            self._view = next(self._bands.of(slice(0, problem.shape[0]))).bytes_per_view

    def _steps(self, rows: int) -> int:
        """Return the bytes of a step that sees all views, for a result of so many rows."""
        halo = 2 * sum(step.halo for step in self._problem.preparation.steps)
        return 4 * self._problem.preparation.sets * self._views * min(rows + halo, self._rows) * self._columns

    def __call__(self, thickness: int) -> int:
        problem = self._problem
        count = problem.shape[0]
        lines = self._views * self._columns
        slices = min(thickness + 2 * self.overlap, count)
        solved = slices + sum(problem.ends)
        volume = 4 * solved * math.prod(self._plane)
        if (method := problem.method).by_views:
            views = max(self._view, min(volume // 2, _LARGEST_BATCH))
            if problem.preparation.sets:  # the end slabs of a cone reach the most rows
                ends = *self._bands.of(slice(0, slices)), *self._bands.of(slice(count - slices, count))
                views += 2 * self._steps(max(slices, *(band.rows.stop - band.rows.start for band in ends)))
            return 2 * volume + views + _WEIGHTS * lines + method.group_bytes(self._plane, self._views, self._columns)
        rows = len(problem.rows_of(problem.part(slice(0, slices))))
        shape = self._views, max(rows, slices if self.divisible else 0), self._columns
        data = 4 * math.prod(shape)
        # Beside the method's arrays: the slab being written, the one being read, and the steps'.
        others = (0 if thickness >= count else volume + data) + self._steps(shape[1])
        others += int(method.tables(volume, data, self._views, problem.options))
        # The kernels' copy of the data and their tables, unless a group of slices takes their place.
        rays = self._sampling.per_column
        kernels = data * (rays if rays == 1 else 3 * rays) + _TABLES * lines * rays
        if problem.model == "fourier":
            kernels += working_bytes(self._plane, self._views, self._sampling.period) - _TABLES * lines * rays
        if slices > 1 and (group := method.group_bytes(self._plane, self._views, self._columns)):
            kernels = max(group + _WEIGHTS * lines - data, kernels)
        return memory_needed(method.holds, (solved, *self._plane), shape) + others + kernels

    def least(self) -> int:
        """Return the smallest budget that will do."""
        return min(self(self._problem.shape[0]), self(1) if self.divisible else 2**62)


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
            f"{'take --algorithm direct, or ' if 'algorithm' in problem.options and method.direct else ''}"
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
    largest = _LARGEST_BATCH * (1 if budget.device == math.inf else 4)  # a GPU's launches want many views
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


def _affordable(problem: ScanProblem, room: float, kept: int) -> ScanProblem:
    """Give up a faster algorithm that nobody asked for, if not even a few slices fit with it."""
    algorithm = problem.options.get("algorithm")
    if problem.method.foreign or algorithm in (None, problem.recipe.options.get("algorithm")):
        return problem
    direct = replace(problem, options=without_algorithm(problem.options))
    if (finished := resume.options_of_finished(problem.recipe)) is not None:
        return problem if "algorithm" in finished else direct
    needs, count = Needs(problem), problem.shape[0]
    # An unfinished run ends as it began.
    if min(needs(count), needs(min(count, _FEWEST)) + kept) > room and not resume.begun(problem.recipe):
        note(f"the {algorithm} algorithm would be faster, but needs more memory")
        return direct
    note(f"the {algorithm} algorithm sums these views faster than --algorithm direct (algorithm=)")
    return problem


def plan(problem: ScanProblem, workers: Local = LOCAL, lent: bool = False) -> RunPlan:
    """Return slabs; or blocks, for one whole that does not fit or is to be shared, or if they are asked for.

    A volume that goes into a `lent` array is no more ours to hold than one that goes to a file.
    """
    begin("plan")
    recipe = problem.recipe
    budget = workers.budget(recipe.backend)
    budget = budget._replace(host=recipe.memory or budget.host)
    voxel = (0 if lent else 5 if problem.method.labels else 4) + 4 * len(problem.side_volumes)
    kept = 0 if recipe.out or workers.client else voxel * math.prod(problem.shape)
    problem = _affordable(problem, budget.host, kept)
    on_the_way = replace(problem, preparation=replace(problem.preparation, fits_on_the_way=True))
    # An unfinished run ends as it began.
    begun_by_slabs = resume.begun(recipe).get("thickness") in range(1, problem.shape[0])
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
