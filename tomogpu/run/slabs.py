"""Making slabs in one process, while other threads read the next views and write the last slab."""

import math
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogpu import backends
from tomogpu.analytic.bands import Bands
from tomogpu.backends.arrays import on_device
from tomogpu.backends.transfers import Transfers, transfers_of
from tomogpu.common.machine import at_most_spare
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.iterative.checkpoint import kept_by
from tomogpu.operators.checked import binding_of, holding
from tomogpu.run.clock import Clock
from tomogpu.run.feeding import Feed
from tomogpu.run.plan import Split
from tomogpu.run.preparation import Request
from tomogpu.run.resume import Checkpoint
from tomogpu.run.slab_problems import Job

Advance = Callable[[float], object]
"""Is told how many more slices' worth of work is done."""


@dataclass
class Slab:
    """Finished slices."""

    slices: slice
    result: Any
    """What the method returns, or None once it is written."""
    repairs: np.ndarray
    """The count of repaired pixels in each row of the scan that was read."""
    levels: list[float] | None = None
    clock: Clock | None = None
    """The time that it took on a worker."""
    confidence: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        """The attenuations or the labels."""
        return self.result.labels if isinstance(self.result, Segmentation) else self.result


class _Made(NamedTuple):
    """A slab whose result may still be on a GPU."""

    slab: Slab
    fetch: Callable[[], Any]


def _back_projected(
    job: Job, split: Split, slabs: list[slice], clock: Clock, advance: Advance, wait: Callable[[], None]
) -> Generator[_Made, None, None]:
    A = job.projector() if split.resident else holding(job.projector(), math.inf)
    bands, backend, repairs = Bands(A, **job.options), binding_of(A).backend, 0
    transfers, room = transfers_of(backend), math.inf if job.preparation.sets else split.batch
    work = ((part, band, views) for part in slabs for band in bands.of(part) for views in band.batches(room))
    feed, out = Feed(job.preparation, backend, transfers, clock), None
    with closing(feed.arriving(work, lambda item: Request(job.views[item[2]], item[1].rows))) as arriving:
        for (part, band, views), y, repaired in arriving:
            with clock("solving"):
                if out is None:
                    out, repairs = backend.accumulator((part.stop - part.start, *job.shape[1:])), 0
                own, first = out[band.slices.start - part.start : band.slices.stop - part.start], 0
                for some in band.batches(split.batch) if job.preparation.sets else [views]:
                    band.add(y[0][first : (first := first + len(some))], some, own)
                    advance(len(own) * len(some) / len(band.views))
            repairs = repairs + repaired
            del y[0], own
            if band.slices.stop == part.stop and views[-1] == band.views[-1]:
                wait()
                with clock("solving"):
                    out = backend.asarray(out).reshape(out.shape[-len(job.grid.shape) :])
                yield _Made(Slab(part, None, np.asarray(repairs)), transfers.download(out))
                out = None


def _solved(
    job: Job, split: Split, slabs: list[slice], clock: Clock, keep: dict[int, Path], advance: Advance, progress: bool
) -> Generator[_Made, None, None]:
    wide = [slice(max(own.start - split.overlap, 0), min(own.stop + split.overlap, job.shape[0])) for own in slabs]
    backend = backends.select(job.backend) if split.resident else backends.select(job.backend).streamed()
    # A caller's functions among the options get arrays of the host.
    stays = not any(map(callable, job.options.values())) and job.method.labels is False
    feed = Feed(job.preparation, backend, transfers := transfers_of(backend), clock)
    with closing(feed.arriving(map(job.part, wide), lambda part: Request(job.views, part.rows))) as arriving:
        for own, solved, (part, y, repairs) in zip(slabs, wide, arriving, strict=True):
            with clock("solving"), kept_by(Checkpoint(keep[own.start]) if keep else None), at_most_spare(split.spare):
                done = Slab(own, job.solve(part, y.pop() if stays else backend.to_host(y.pop()), progress), repairs)
            done.levels = done.result.levels.tolist() if isinstance(done.result, Segmentation) else None
            kept = slice(own.start - solved.start, own.stop - solved.start)
            result = done.result if own == solved else done.values[kept]
            if job.wants_confidence:
                done.confidence = done.result.confidence.reshape(-1, *job.shape[1:])[kept]
            advance(own.stop - own.start)
            yield _Made(replace(done, result=None), (transfers if on_device(result) else Transfers()).download(result))
            del done, result


def make(
    job: Job,
    split: Split,
    slabs: list[slice],
    deliver: Callable[[Slab], None],
    keep: dict[int, Path],
    clock: Clock,
    advance: Advance = lambda slices: None,
    progress: bool = False,
) -> None:
    """Make the slabs in turn, and call `deliver` with each, on another thread.

    `keep` has the file for each slab's checkpoint, by its first slice, or is empty. `progress` is the method's own bar.
    """
    writes: list[Future[None]] = []

    def wait() -> None:
        while writes:
            writes.pop().result()

    def hand_over(made: _Made) -> None:
        result = made.fetch()
        with clock("writing"):
            deliver(replace(made.slab, result=result))

    made = (
        _back_projected(job, split, slabs, clock, advance, wait)
        if job.method.by_views
        else _solved(job, split, slabs, clock, keep, advance, progress)
    )
    with ThreadPoolExecutor(1, "tomogpu-write") as pool, closing(made):
        for slab in made:
            wait()
            writes.append(pool.submit(hand_over, slab))
            del slab
        wait()
