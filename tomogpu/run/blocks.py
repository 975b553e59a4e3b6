"""Solving a problem that does not fit in memory as one, with its arrays in blocks on a disk or on a cluster."""

import math
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogpu.common import machine
from tomogpu.common.messages import note
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry.beams import poses_of
from tomogpu.iterative.checkpoint import kept_by
from tomogpu.run.clock import Clock
from tomogpu.run.resume import Checkpoint
from tomogpu.run.slab_problems import Job
from tomogpu.run.slabs import Slab

# Beside what a method declares: its temporary volumes, and the slabs' projections before they are added up.
_MORE_VOLUMES, _MORE_SETS = 2, 3


class Blocks(NamedTuple):
    """How a problem is cut, and where its blocks lie."""

    parts: int
    room: float
    """The bytes for one task."""
    stored: int
    """The bytes of all blocks."""
    folder: Path | None
    """None if the workers hold them in memory."""
    client: Any = None


def plan_blocks(job: Job, budget: float, folder: Path, client: Any, workers: int) -> Blocks | None:
    """Return the thickest blocks that fit each process's budget; None if the job cannot go by blocks."""
    if not job.takes_blocks or len(job.grid.shape) < 3:
        return None
    part = job.part(slice(0, job.shape[0]))
    (slices, *plane), (views, rows, columns) = part.grid.shape, poses_of(part.geometry).shape
    volume, data, (volumes, sets) = 4 * slices * math.prod(plane), 4 * views * rows * columns, job.method.holds
    stored = int((volumes + _MORE_VOLUMES) * volume + (sets + _MORE_SETS) * data)
    in_memory = client is not None and stored / workers < 0.75 * budget
    room = budget - in_memory * stored / workers
    wanted = math.ceil(max(job.method.blocks_at_once * volume, (6 + job.preparation.sets) * data) / room)
    count = workers * math.ceil(max(wanted, 2) / workers)
    if count > min(slices, rows) // 2:
        least = max(job.method.blocks_at_once * volume, 6 * data) / max(min(slices, rows) // 2, 1)
        raise MemoryError(
            f"{job.method.name} needs at least {machine.size_text(1.05 * least)} for this scan, even in blocks, but "
            f"has {machine.size_text(budget)}; raise --memory (memory=), or use --bin or --voxel-size"
        )
    if client is None and stored > (free := shutil.disk_usage(folder).free):
        raise OSError(
            f"{job.method.name} does not fit in memory, and its blocks need {machine.size_text(stored)} in {folder}, "
            f"which has {machine.size_text(free)}; name another folder with --scratch (scratch=), or use --bin"
        )
    return Blocks(count, room, stored, None if in_memory else folder, client)


class _Timed:
    """Tells the time to expect once a pass is done, and hands the state on to any checkpoint."""

    def __init__(self, checkpoint: Checkpoint | None, passes: int) -> None:
        self._checkpoint, self._passes, self._told = checkpoint, passes, False

    def load(self) -> Mapping[str, np.ndarray]:
        state = self._checkpoint.load() if self._checkpoint else {}
        self._started, self._left = time.monotonic(), self._passes - 1 - int(state.get("done", 0))
        return state

    def offer(self, state: Iterator[tuple[str, np.ndarray]]) -> None:
        if not self._told:
            self._told, seconds = True, time.monotonic() - self._started
            left = seconds * self._left
            note(
                f"a pass takes {seconds:.3g} s, so the other {self._left} will take about "
                + (f"{left / 3600:.1f} h" if left > 5400 else f"{left / 60:.0f} min" if left > 150 else f"{left:.2g} s")
            )
        if self._checkpoint:
            self._checkpoint.offer(state)


def make(
    job: Job, blocks: Blocks, deliver: Callable[[Slab], None], keep: Path | None, clock: Clock, progress: bool
) -> None:
    """Solve the whole volume, and call `deliver` with each block of it."""
    from tomogpu.backends.blocks.array import Blocked
    from tomogpu.backends.blocks.pools import Pool
    from tomogpu.backends.blocks.workers import Workers
    from tomogpu.operators.blocked import in_blocks
    from tomogpu.operators.projector import Projector

    count, room, stored, folder, client = blocks
    where = "the workers' memory" if folder is None else f"a scratch file in {folder.absolute()}"
    note(f"{job.method.name} goes by {count} blocks, which take up to {machine.size_text(stored)} of {where}")
    part, repairs = job.part(slice(0, job.shape[0])), [np.zeros(1, np.int64)]

    def read(rows: slice) -> np.ndarray:
        wanted = part.rows.start + job.with_repeats(part.rows.stop - part.rows.start)[rows]
        y, repaired = job.read(job.views, slice(int(wanted[0]), int(wanted[-1]) + 1))
        repairs[0] = np.maximum(repairs[0], repaired)
        return y[:, wanted - wanted[0]]

    with closing(
        Pool(count, room, folder) if client is None and folder else Workers(count, room, folder, client)
    ) as pool:
        A = in_blocks(Projector(part.geometry, part.grid, backend=job.backend), pool)
        with clock("preparing"):
            y = Blocked(pool, A.projection_shape, np.float32).filled(read)
        keeper = _Timed(Checkpoint(keep) if keep else None, job.method.passes(part.options))
        with clock("solving"), kept_by(keeper), machine.at_most_spare(0):
            result = job.method.function(A, y, progress=progress, **job.watched(part.options))
        labelled = isinstance(result, Segmentation)
        values, levels = (result.labels, result.levels.tolist()) if labelled else (result, None)
        for span in values.spans():
            first, stop = max(span.start, job.ends[0]), min(span.stop, job.ends[0] + job.shape[0])
            if first < stop:
                own, sure = (
                    x if x is None else x.read(slice(first, stop))[job.across]
                    for x in (values, result.confidence if labelled else None)
                )
                with clock("writing"):
                    deliver(Slab(slice(first - job.ends[0], stop - job.ends[0]), own, repairs[0], levels, None, sure))
