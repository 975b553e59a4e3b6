"""Making slabs in one process. While the backend computes, one thread reads the next counts, and they are uploaded."""

import contextvars
import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from operator import itemgetter
from typing import TypeVar

import numpy as np

from tomogpu import backends
from tomogpu.analytic.bands import Bands
from tomogpu.backends import Array, Backend
from tomogpu.backends.arrays import on_device
from tomogpu.backends.transfers import Transfers, transfers_of, travelling_type
from tomogpu.calibrate.line_integrals import counts_of
from tomogpu.common.machine import at_most_spare
from tomogpu.iterative.checkpoint import kept_by
from tomogpu.operators.checked import binding_of, holding
from tomogpu.run.clock import timed
from tomogpu.run.plan import RunPlan, Slab, Slabs, Task
from tomogpu.run.preparation import Preparation, Request
from tomogpu.run.problem import mapped

_Item = TypeVar("_Item")


class Feed:
    """Reads ahead, and holds on to uploads, up to about as many bytes as the request in hand has when prepared."""

    def __init__(self, preparation: Preparation, backend: Backend, transfers: Transfers) -> None:
        self._preparation = preparation
        self._backend = backend
        self._transfers = transfers
        self._reading: deque[tuple[int, Future[np.ndarray]]] = deque()
        self._uploads: deque[Callable[[], Array]] = deque()
        self._ahead = self._room = 0

    def _read(self, piece: Request) -> np.ndarray:
        with timed("reading"):
            return self._transfers.staged(counts_of(self._preparation.scan, piece.views, piece.rows))

    def _read_on(self) -> None:
        stored = self._preparation.scan.projections
        while (not self._reading or self._ahead < self._room) and (piece := next(self._pieces, None)):
            size = travelling_type(stored.dtype).itemsize * len(piece.views) * _height(piece) * stored.shape[-1]
            self._reading.append((size, self._pool.submit(contextvars.copy_context().run, self._read, piece)))
            self._ahead += size

    def _counts(self, pieces: int, solved: Callable[[], object]) -> Generator[Array, None, None]:
        """Yield so many pieces. The one after each is on its way by then, even if it is the next request's."""
        for _ in range(pieces):
            self._read_on()
            while len(self._uploads) < 2 and self._reading:
                size, reading = self._reading.popleft()
                with timed("waiting", within="preparing"):
                    reading.result()
                self._uploads.append(self._transfers.upload(reading.result()))
                self._ahead -= size
                del reading
                self._read_on()
            self._transfers.settle(beyond=self._room)
            yield self._uploads.popleft()()
        with timed("solving", within="preparing"):  # a GPU may still be at the request before
            solved()

    def arriving(
        self, items: Iterable[_Item], request: Callable[[_Item], Request]
    ) -> Generator[tuple[_Item, list[Array], np.ndarray], None, None]:
        """Yield each item with its line integrals, in a list from which to take them, and with the repairs."""
        preparation = self._preparation
        items, later = itertools.tee(items)
        self._pieces = (piece for item in later for piece in preparation.pieces(request(item)))
        self._pool = ThreadPoolExecutor(1, "tomogpu-read")
        try:
            for item in items:
                own = request(item)
                self._room = 3 * len(own.views) * _height(own) * preparation.shapes[-1][1]
                with timed("preparing"):
                    counts = self._counts(len(preparation.pieces(own)), self._transfers.mark())
                    *y, repairs = preparation.prepared(self._backend, own, counts)
                    self._transfers.settle()
                yield item, y, repairs
        finally:
            self._pool.shutdown(cancel_futures=True)
            self._transfers.close()


def _height(request: Request) -> int:
    return request.rows.stop - request.rows.start


def streamed(plan: RunPlan, task: Task) -> Slabs:
    """Back project a few views at a time into each slab."""
    problem = plan.problem
    preparation = problem.preparation
    A = problem.projector() if plan.resident else holding(problem.projector(), math.inf)
    bands = Bands(A, **problem.options)
    backend = binding_of(A).backend
    feed = Feed(preparation, backend, transfers := transfers_of(backend))
    room = math.inf if preparation.sets else plan.batch
    work = ((part, band, views) for part in task.slabs for band in bands.of(part) for views in band.batches(room))
    out = None
    with closing(feed.arriving(work, lambda item: Request(preparation.views[item[2]], item[1].rows))) as arriving:
        for (part, band, views), y, repaired in arriving:
            with timed("solving"):
                if out is None:
                    out = backend.accumulator((part.stop - part.start, *problem.shape[1:]))
                    repairs = np.zeros_like(repaired)
                own = out[band.slices.start - part.start : band.slices.stop - part.start]
                first = 0
                for some in band.batches(plan.batch) if preparation.sets else [views]:
                    band.add(y[0][first : (first := first + len(some))], some, own)
                    task.advance(len(own) * len(some) / len(band.views))
            repairs += repaired
            del y[0], own
            if band.slices.stop == part.stop and views[-1] == band.views[-1]:
                task.wait()
                with timed("solving"):
                    out = backend.asarray(out).reshape(out.shape[-len(problem.grid.shape) :])
                yield Slab(part, transfers.download(out), repairs)
                out = None


def by_slabs(plan: RunPlan, task: Task) -> Slabs:
    """Solve each slab, with its overlap, as a problem of its own."""
    problem = plan.problem
    backend = backends.select(problem.recipe.backend)
    backend = backend if plan.resident else backend.streamed()
    # A caller's functions among the options get arrays of the host.
    stays = not any(map(callable, problem.options.values())) and problem.method.labels is False
    feed = Feed(problem.preparation, backend, transfers := transfers_of(backend))
    count = problem.shape[0]
    parts = (problem.part(slice(max(s.start - plan.overlap, 0), min(s.stop + plan.overlap, count))) for s in task.slabs)
    with closing(feed.arriving(parts, lambda part: Request(problem.preparation.views, part.rows))) as arriving:
        for own, (part, y, repairs) in zip(task.slabs, arriving, strict=True):
            A = problem.projector_of(part.geometry, part.grid)
            y[0] = y[0] if stays else backend.to_host(y[0])
            if any(problem.repeated):
                y[0] = y[0][:, problem.rows_of(part) - part.rows.start]
            with timed("solving"), kept_by(task.checkpoints.get(own.start)), at_most_spare(plan.spare):
                result = problem.solve(part, A, y.pop().reshape(A.projection_shape), task.own_bar)
            if problem.margin or any(problem.ends):
                result = mapped(result, lambda x: x[problem.inner].copy())
            if own != part.slices:
                result = mapped(result, itemgetter(slice(own.start - part.slices.start, own.stop - part.slices.start)))
            yield Slab(own, (transfers if on_device(result) else Transfers()).download(result), repairs)
            del result, A
            task.advance(own.stop - own.start)
