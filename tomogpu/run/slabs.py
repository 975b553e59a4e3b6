"""Making slabs in one process, while other threads read the next views and write the last slab."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tomogpu.analytic.bands import Bands
from tomogpu.common.machine import at_most_spare
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.iterative.checkpoint import kept_by
from tomogpu.operators.checked import binding_of, holding
from tomogpu.run.plan import Split
from tomogpu.run.resume import Checkpoint
from tomogpu.run.slab_problems import Job

_Item = TypeVar("_Item")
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

    @property
    def values(self) -> np.ndarray:
        """The attenuations or the labels."""
        return self.result.labels if isinstance(self.result, Segmentation) else self.result


def _read_ahead(items: Iterable[_Item], read: Callable[[_Item], Any]) -> Iterator[tuple[_Item, Any]]:
    """Yield each item with what `read` gives for it, while the next is read."""
    with ThreadPoolExecutor(1, "tomogpu-read") as pool:
        ahead: list[tuple[_Item, Future[Any]]] = []
        for item in items:
            ahead.append((item, pool.submit(read, item)))
            if len(ahead) == 2:
                yield ahead[0][0], ahead.pop(0)[1].result()
        if ahead:
            yield ahead[0][0], ahead.pop(0)[1].result()


def _back_projected(
    job: Job, split: Split, slabs: list[slice], advance: Advance, wait: Callable[[], None]
) -> Generator[Slab, None, None]:
    A = job.projector()
    if 4 * (2 * split.thickness + 1) * math.prod(job.shape[1:]) > binding_of(A).backend.room():
        A = holding(A, math.inf)
    bands, backend, repairs = Bands(A, **job.options), binding_of(A).backend, 0
    room = math.inf if job.preparation.sets else split.batch  # a step that sees all views should run once a slab
    work = ((part, band, views) for part in slabs for band in bands.of(part) for views in band.batches(room))
    arriving = _read_ahead(work, lambda item: job.read(job.views[item[2]], item[1].rows))
    out: Any = None
    for (part, band, views), (y, repaired) in arriving:
        if out is None:
            out, repairs = backend.accumulator((part.stop - part.start, *job.shape[1:])), 0
        own = out[band.slices.start - part.start : band.slices.stop - part.start]
        band.add(backend.asarray(y), views, own)
        advance(len(own) * len(views) / len(band.views))
        repairs = repairs + repaired
        del y, own
        if band.slices.stop == part.stop and views[-1] == band.views[-1]:
            wait()
            done, out = Slab(part, backend.to_host(backend.asarray(out)), np.asarray(repairs)), None
            done.result = done.result.reshape(done.result.shape[-len(job.grid.shape) :])
            yield done
            del done


def _solved(
    job: Job, split: Split, slabs: list[slice], keep: dict[int, Path], advance: Advance, progress: bool
) -> Generator[Slab, None, None]:
    wide = [slice(max(own.start - split.overlap, 0), min(own.stop + split.overlap, job.shape[0])) for own in slabs]
    arriving = _read_ahead(map(job.part, wide), lambda part: job.read(job.views, part.rows))
    for own, solved in zip(slabs, wide, strict=True):
        part, (y, repairs) = next(arriving)
        with kept_by(Checkpoint(keep[own.start]) if keep else None), at_most_spare(split.spare):
            done = Slab(own, job.solve(part, y, progress), repairs)
        done.levels = done.result.levels.tolist() if isinstance(done.result, Segmentation) else None
        if own != solved:
            done.result = done.values[own.start - solved.start : own.stop - solved.start]
        advance(own.stop - own.start)
        del y
        yield done
        del done


def make(
    job: Job,
    split: Split,
    slabs: list[slice],
    deliver: Callable[[Slab], None],
    keep: dict[int, Path],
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

    made = (
        _back_projected(job, split, slabs, advance, wait)
        if job.method.by_views
        else _solved(job, split, slabs, keep, advance, progress)
    )
    with ThreadPoolExecutor(1, "tomogpu-write") as pool, closing(made):
        for slab in made:
            wait()
            writes.append(pool.submit(deliver, slab))
            del slab
        wait()
