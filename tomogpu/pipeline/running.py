"""Running a job's slabs, here or on a cluster, into memory or into a file."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu import _progress
from tomogpu._progress import notes
from tomogpu.discrete.scene import Segmentation
from tomogpu.io.lazy import LazyFrames
from tomogpu.pipeline import methods, slabs, survey
from tomogpu.pipeline.job import Job
from tomogpu.pipeline.journal import Journal
from tomogpu.pipeline.planner import Split
from tomogpu.pipeline.slabs import Slab
from tomogpu.pipeline.workers import Cluster, Local
from tomogpu.preprocess.intensity import report_repairs


class _Levels(LazyFrames):
    """The attenuations of labels that lie in a file."""

    def __init__(self, labels: LazyFrames, levels: np.ndarray) -> None:
        super().__init__(labels.path, labels.shape, np.float32)
        self._labels, self._levels = labels, levels

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._levels[self._labels[frames, rows]]


def as_result(volume: Any, levels: Any) -> Any:
    """Return a volume as the methods do: labels with their levels, or else as it is."""
    if levels is None:
        return volume
    levels = np.array(levels, np.float32)
    if isinstance(volume, LazyFrames):
        return Segmentation(volume, levels, _Levels(volume, levels))
    return Segmentation(volume.astype(np.uint8, copy=False), levels, levels[volume])


def _on_worker(
    split: Split, slices: slice, keep: Any, write: Callable[[int, np.ndarray], None] | None, job: Job
) -> Slab:
    made: list[Slab] = []
    slabs.make(job, split, [slices], made.append, keep)
    if write:
        write(slices.start, made[0].values)
    return replace(made[0], result=None) if write else made[0]


class Run:
    """One attempt at a job. With a journal, it goes on from what that holds, and writes the output."""

    def __init__(self, job: Job, split: Split, workers: Local, journal: Journal | None, unit: str | None) -> None:
        self._job, self._split, self._workers, self._journal, self._unit = job, split, workers, journal, unit
        self._whole = split.thickness >= job.shape[0]
        self._result: Any = None
        self._repairs = np.zeros(1, np.int64)
        self._write: Callable[[int, np.ndarray], None] | None = None

    def _survey(self) -> None:
        job, split, journal = self._job, self._split, self._journal
        if job.preparation.rings:
            tasks = [partial(survey.stripes_in, rows=rows) for rows in survey.stripe_bands(job, split)]
            job.stripes = survey.joined(job, list(self._workers.map(job, tasks)))
        if journal and journal.state["shared"] is not None:
            job.shared = journal.state["shared"]
        elif not self._whole and job.method not in methods.ANALYTIC:
            (job.shared,) = self._workers.map(job, [partial(survey.shared_options, split=split)])
            if not job.discrete and job.shared:
                notes.info(f"all slabs take a strength of {job.shared['strength']:.3g}")
        if journal:
            journal.save(thickness=split.thickness, shared=None if self._whole else job.shared)

    def _open_output(self, levels: Any) -> None:
        job, journal, dtype = self._job, self._journal, np.uint8 if self._job.discrete else np.float32
        if journal is None:
            self._result = np.empty(job.grid.shape, dtype)
            return
        if not journal.state["done"]:
            record = job.record() | {"fingerprint": journal.fingerprint} | ({"levels": levels} if job.discrete else {})
            journal.draft.create(job.grid, dtype, self._unit, methods.plain(record))
        self._write = journal.draft.writer()

    def _deliver(self, slab: Slab) -> None:
        self._repairs = np.maximum(self._repairs, slab.repairs)  # slabs may share rows
        if self._whole:
            self._result = slab.result
            if self._journal:
                self._open_output(getattr(slab.result, "levels", None))
        elif not self._journal:
            self._result[slab.slices] = slab.values
        if self._journal and self._write:
            if slab.result is not None:
                self._write(slab.slices.start, slab.values)
            self._journal.mark(slab.slices)

    def finish(self, progress: bool) -> Any:
        """Make what is left. Return the result, or None if it is in the output alone."""
        job, split, journal, count = self._job, self._split, self._journal, self._job.shape[0]
        left = split.slabs(count, journal.state["done"] if journal else ())
        done = count - sum(part.stop - part.start for part in left)
        if done:
            notes.info(f"resuming after {done} of {count} slices")
        if not self._whole:
            exact = job.method in methods.SLICE_BY_SLICE and not {"tolerance", "patience"} & set(job.options)
            caveat = "" if exact else f", on which the result of {job.method} depends a little"
            notes.info(f"the volume is made in slabs of {split.thickness} slices{caveat}")
        if left:
            self._survey()
            if not self._whole:
                self._open_output(job.shared.get("levels"))
            self._make(left, done, progress)
            report_repairs(int(self._repairs.sum()), len(job.views) * int(np.prod(job.measured.detector_shape)))
        if journal:
            journal.save(complete=True)
            journal.draft.publish()
        return self._result if self._whole or journal else as_result(self._result, job.shared.get("levels"))

    def _make(self, left: list[slice], done: int, progress: bool) -> None:
        job, split, far = self._job, self._split, isinstance(self._workers, Cluster)
        keep: dict[int, Path] = {part.start: self._journal.checkpoint(part) for part in left} if self._journal else {}
        own_bar = progress and self._whole and job.method != "fbp" and not far
        with _progress.bar(job.method, job.shape[0], "slice", progress and not own_bar, done) as advance:
            if not far:
                slabs.make(job, split, left, self._deliver, keep, advance, own_bar)
                return
            for slab in self._workers.map(job, [partial(_on_worker, split, part, keep, self._write) for part in left]):
                self._deliver(slab)
                advance(slab.slices.stop - slab.slices.start)
