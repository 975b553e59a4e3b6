"""Solving a problem that does not fit in memory as one, with its arrays in blocks on a disk or on a cluster."""

import math
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from operator import methodcaller

import numpy as np

from tomogpu.backends.blocks.pools import Pool
from tomogpu.common.machine import at_most_spare, size_text
from tomogpu.common.messages import note
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry.beams import poses_of
from tomogpu.iterative.checkpoint import kept_by
from tomogpu.run import clock, scratch
from tomogpu.run.cluster import Budget, Local
from tomogpu.run.plan import RunPlan, Slab, Slabs, Task
from tomogpu.run.problem import ScanProblem, mapped
from tomogpu.run.resume import Checkpoint

# Beside what a method declares: its temporary volumes, and the slabs' projections before they are added up.
_MORE_VOLUMES = 2
_MORE_SETS = 3


def planned(problem: ScanProblem, budget: Budget, workers: Local) -> RunPlan:
    """Return the plan of the thickest blocks that fit each process's budget."""
    method = problem.method
    shape = poses_of(problem.whole.geometry).shape
    volume = 4 * math.prod(problem.whole.grid.shape)
    data = 4 * math.prod(shape)
    stored = int((method.holds[0] + _MORE_VOLUMES) * volume + (method.holds[1] + _MORE_SETS) * data)
    in_memory = workers.client is not None and stored / budget.workers < 0.75 * budget.host
    room = budget.host - (stored / budget.workers if in_memory else 0)
    wanted = math.ceil(max(method.blocks_at_once * volume, (6 + problem.preparation.sets) * data) / room)
    count = budget.workers * math.ceil(max(wanted, 2) / budget.workers)
    if count > (most := min(problem.whole.grid.shape[0], shape[1]) // 2):
        least = max(method.blocks_at_once * volume, 6 * data) / max(most, 1)
        raise MemoryError(
            f"{method.name} needs at least {size_text(1.05 * least)} for this scan, even in blocks, but "
            f"has {size_text(budget.host)}; raise --memory (memory=), or use --bin or --voxel-size"
        )
    folder = scratch.scratch_folder(problem.recipe)
    if workers.client is None and stored > (free := shutil.disk_usage(folder).free):
        raise OSError(
            f"{method.name} does not fit in memory, and its blocks need {size_text(stored)} in {folder}, "
            f"which has {size_text(free)}; name another folder with --scratch (scratch=), or use --bin"
        )

    def by_blocks(plan: RunPlan, task: Task) -> Slabs:
        from tomogpu.backends.blocks.workers import Workers

        where = "the workers' memory" if in_memory else f"a scratch file in {folder.absolute()}"
        note(f"{method.name} goes by {count} blocks, which take up to {size_text(stored)} of {where}")
        far = partial(Workers, count, room, None if in_memory else folder, workers.client)
        with closing(far() if workers.client else Pool(count, room, folder)) as pool:
            yield from _solved(plan.problem, task, pool)

    return RunPlan(problem, by_blocks, problem.shape[0], stored=True)


class _Timed:
    """Tells the time to expect once a pass is done, and hands the state on to any checkpoint."""

    def __init__(self, checkpoint: Checkpoint | None, passes: int) -> None:
        self._checkpoint = checkpoint
        self._left = passes - 1

    def load(self) -> Mapping[str, np.ndarray]:
        state = self._checkpoint.load() if self._checkpoint else {}
        self._left -= int(state.get("done", 0))
        self._started: float | None = time.monotonic()
        return state

    def offer(self, state: Iterator[tuple[str, np.ndarray]]) -> None:
        if self._started is not None:
            seconds = time.monotonic() - self._started
            self._started = None
            left = seconds * self._left
            note(
                f"a pass takes {seconds:.3g} s, so the other {self._left} will take about "
                + (f"{left / 3600:.1f} h" if left > 5400 else f"{left / 60:.0f} min" if left > 150 else f"{left:.2g} s")
            )
        if self._checkpoint:
            self._checkpoint.offer(state)


def _solved(problem: ScanProblem, task: Task, pool: Pool) -> Slabs:
    """Solve the whole volume, and yield each block of it."""
    from tomogpu.backends.blocks.array import Blocked
    from tomogpu.operators.blocked import in_blocks

    part = problem.whole
    repairs = np.zeros(problem.preparation.shapes[0][0], np.int64)

    def read(rows: slice) -> np.ndarray:
        wanted = problem.rows_of(part)[rows]
        y, repaired = problem.preparation.read(problem.preparation.views, slice(int(wanted[0]), int(wanted[-1]) + 1))
        np.maximum(repairs, repaired, out=repairs)
        return y[:, wanted - wanted[0]]

    A = in_blocks(problem.projector_of(part.geometry, part.grid), pool)
    with clock.timed("preparing"):
        y = Blocked(pool, A.projection_shape, np.float32).filled(read)
    keeper = _Timed(task.checkpoints.get(0), problem.method.passes(problem.options))
    with clock.timed("solving"), kept_by(keeper), at_most_spare(0):
        result = problem.solve(part, A, y, task.own_bar)
    above = problem.ends[0]
    for span in (result.labels if isinstance(result, Segmentation) else result).spans():
        if own := range(max(span.start, above), min(span.stop, above + problem.shape[0])):
            task.wait()
            block = mapped(result, methodcaller("read", slice(own.start, own.stop)))
            fetch = partial(mapped, block, lambda x: x[:, *problem.inner[1:]])
            yield Slab(slice(own.start - above, own.stop - above), fetch, repairs)
            task.advance(len(own))
