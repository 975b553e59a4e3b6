"""Keeping a backend fed: while it computes, one thread reads the next counts, and they are uploaded."""

import contextvars
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.backends.transfers import Transfers, travelling_type
from tomogpu.calibrate.line_integrals import counts_of
from tomogpu.run.clock import timed
from tomogpu.run.preparation import Preparation, Request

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
