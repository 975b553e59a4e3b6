"""Running a job's slabs, here or on a cluster, into memory or into a file."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common import messages
from tomogpu.common.messages import note
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.io import volumes
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scaling import Scale
from tomogpu.preprocess.intensity import report_repairs
from tomogpu.run import blocks, confidence, slabs
from tomogpu.run import shared_estimates as estimates
from tomogpu.run.clock import Clock
from tomogpu.run.cluster import Cluster, Local
from tomogpu.run.plan import Split
from tomogpu.run.recipe import plain
from tomogpu.run.resume import Journal
from tomogpu.run.slab_problems import Job
from tomogpu.run.slabs import Slab


class LevelFrames(LazyFrames):
    """The attenuations of labels that lie in a file."""

    def __init__(self, labels: LazyFrames, levels: np.ndarray) -> None:
        super().__init__(labels.path, labels.shape, np.float32)
        self._labels, self._levels = labels, levels

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._levels[self._labels[frames, rows]]


def as_result(volume: Any, levels: Any, sure: Any = None) -> Any:
    """Return a volume as the methods do: labels with their levels, or else as it is."""
    if levels is None:
        return volume
    levels = np.array(levels, np.float32)
    if isinstance(volume, LazyFrames):
        return Segmentation(volume, levels, LevelFrames(volume, levels), sure)
    return Segmentation(volume.astype(np.uint8, copy=False), levels, levels[volume], sure)


def _on_worker(
    split: Split, slices: slice, keep: Any, write: Callable[[int, np.ndarray], None] | None, job: Job
) -> Slab:
    made: list[Slab] = []
    slabs.make(job, split, [slices], made.append, keep, clock := Clock())
    if write:
        with clock("writing"):
            write(slices.start, made[0].values)
    return replace(made[0], result=None if write else made[0].result, clock=clock)


class Run:
    """One attempt at a job. With a journal, it goes on from what that holds, and writes the output."""

    def __init__(
        self,
        job: Job,
        split: Split,
        workers: Local,
        journal: Journal | None,
        clock: Clock,
        confidence_file: Path | None = None,
    ) -> None:
        self._clock, self._confidence_file = clock, confidence_file
        self._confidence: Any = None
        """A draft in the journal's folder, or else an array."""
        if job.wants_confidence:
            self._confidence = (
                confidence.gathering(job, journal.folder, journal.fingerprint)
                if journal
                else np.empty(job.shape, np.float32)
            )
        self._job, self._split, self._workers, self._journal = job, split, workers, journal
        self._whole, self._by_slabs = split.in_one_piece(job.shape[0]), split.by_slabs(job.shape[0])
        self._result: Any = None
        self._repairs = np.zeros(1, np.int64)
        self._write: Callable[[int, np.ndarray], None] | None = None
        self._levels: list[float] | None = None
        self._open = False

    def _estimate(self) -> None:
        """Find what must be the same in all slabs."""
        job, split, journal = self._job, self._split, self._journal
        for k, step in enumerate(job.preparation.steps):
            if step.fits and not job.preparation.fits_on_the_way:
                tasks = [partial(estimates.fit, step=k, rows=rows) for rows in estimates.fitted_bands(job, split, k)]
                step.adopt(list(self._workers.map(job, tasks)), job.preparation.shapes[k][0])
        if journal and journal.state["shared"] is not None:
            job.shared = journal.state["shared"]
        elif self._by_slabs and not job.method.direct:
            (job.shared,) = self._workers.map(job, [partial(estimates.shared_options, split=split)])
        if journal:
            journal.save(thickness=split.thickness, shared=job.shared if self._by_slabs else None)

    def _record(self) -> dict[str, Any]:
        return plain(self._job.record() | {"fingerprint": self._journal and self._journal.fingerprint})

    def _scale(self, dtype: str) -> None:
        """Turn the finished attenuations into integers."""
        job, journal = self._job, self._journal
        if self._levels:
            raise ValueError(f"{job.method.name} gives labels, which are always uint8; leave out --dtype (dtype=)")
        volume = journal.draft.opened()[0] if journal else self._result.reshape(job.shape)
        scale = Scale(volume, dtype, job.recipe.range)
        if journal:
            journal.output.fill(volume, job.grid, job.unit, self._record(), scale)
        self._result = (
            None if journal else np.array([scale(volume[z]) for z in range(len(volume))]).reshape(job.grid.shape)
        )
        scale.report()

    def _open_output(self, levels: list[float] | None) -> None:
        job, journal, dtype = self._job, self._journal, np.float32 if levels is None else np.uint8
        self._open, self._levels = True, levels
        if journal is None:
            self._result = self._result if self._whole else np.empty(job.grid.shape, dtype)
            return
        if not journal.state["done"]:
            journal.draft.create(job.grid, dtype, job.unit, self._record() | ({"levels": levels} if levels else {}))
        self._write, self._levels = journal.draft.writer(), journal.draft.opened()[1].get("levels")

    def _deliver(self, slab: Slab) -> None:
        self._repairs = np.maximum(self._repairs, slab.repairs)  # slabs may share rows
        if self._whole:
            self._result = slab.result
        if not self._open:
            self._open_output(slab.levels)
        if slab.levels != self._levels:
            raise ValueError(
                f"{self._job.method.name} gives the levels {slab.levels} in one slab and {self._levels} in another; "
                "give it their values, or raise --memory (memory=)"
            )
        if slab.confidence is not None and self._journal:
            self._confidence.writer()(slab.slices.start, slab.confidence)
        elif slab.confidence is not None:
            self._confidence[slab.slices] = slab.confidence
        if self._journal and self._write:
            if slab.result is not None:
                self._write(slab.slices.start, slab.values)
            if not self._split.blocks:
                self._journal.mark(slab.slices)
        elif not self._whole:
            self._result[slab.slices] = slab.values

    def finish(self, progress: bool) -> Any:
        """Make what is left. Return the result, or None if it is in the output alone."""
        job, split, journal, count = self._job, self._split, self._journal, self._job.shape[0]
        left = split.slabs(count, journal.state["done"] if journal else ())
        done = count - sum(part.stop - part.start for part in left)
        if done:
            note(f"resuming after {done} of {count} slices")
        if self._by_slabs:
            caveat = "" if job.is_separable else f", on which the result of {job.method.name} depends a little"
            caveat += ", unless --scratch (scratch=) lets it go by blocks" * bool(caveat and job.takes_blocks)
            caveat += ", and each step sees the rows of one slab" * bool(job.recipe.steps)
            note(f"the volume is made in slabs of {split.thickness} slices{caveat}")
        if left:
            with self._clock("preparing"):
                self._estimate()
            if self._by_slabs and job.method.labels is not None:
                self._open_output(job.shared.get("levels"))
            self._make(left, done, progress)
            report_repairs(int(self._repairs.sum()), len(job.views) * int(np.prod(job.measured.detector_shape)))
        with self._clock("writing"):
            if job.recipe.dtype and not (journal and journal.state["complete"]):
                self._scale(job.recipe.dtype)
            if self._confidence_file:
                values = self._confidence.opened()[0] if journal else self._confidence
                volumes.save(
                    self._confidence_file, values, job.grid, job.unit, self._record() | {"quantity": "confidence"}
                )
            if journal:
                journal.save(complete=True)
                journal.output.publish()
        return self._result if self._whole or journal else as_result(self._result, self._levels, self._confidence)

    def _make(self, left: list[slice], done: int, progress: bool) -> None:
        job, split, far = self._job, self._split, isinstance(self._workers, Cluster)
        keep: dict[int, Path] = {part.start: self._journal.checkpoint(part) for part in left} if self._journal else {}
        if split.blocks:
            blocks.make(job, split.blocks, self._deliver, keep.get(0), self._clock, progress)
            if self._journal:
                self._journal.mark(left[0])
            return
        own_bar = progress and self._whole and not job.method.by_views and not far
        with messages.bar(job.method.name, job.shape[0], "slice", progress and not own_bar, done) as advance:
            if not far:
                slabs.make(job, split, left, self._deliver, keep, self._clock, advance, own_bar)
                return
            # Workers write their own slabs, once a first one has shown whether they are labels.
            for parts in [left] if self._open else (left[:1], left[1:]):
                for slab in self._workers.map(job, [partial(_on_worker, split, p, keep, self._write) for p in parts]):
                    self._deliver(slab)
                    self._clock.add(slab.clock)
                    advance(slab.slices.stop - slab.slices.start)
