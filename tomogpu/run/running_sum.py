"""The sum of a scan's filtered views, which a thread of its own keeps up while they arrive."""

import math
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tomogpu.analytic import filters
from tomogpu.analytic.bands import Bands
from tomogpu.analytic.gridded import AS_DIRECT, Gridded
from tomogpu.backends import Array, arrays
from tomogpu.operators.checked import binding_of, holding
from tomogpu.operators.matrix import take_views
from tomogpu.operators.projector import Projector

# The direct sum gains nothing from a larger batch than this.
_LARGEST_DIRECT = 32
# The share of a scan in a batch. Tiles merge neighbouring views, and gridding transforms the volume for each batch.
_SHARES = {"direct": 1 / 32, "tiled": 1 / 8, "fourier": 1 / 3}


def _batch(algorithm: str, views: int, backlog: int | None) -> int:
    batch = math.ceil(views * _SHARES[algorithm] if backlog is None else backlog / 2)
    return min(batch, _LARGEST_DIRECT) if algorithm == "direct" else batch


def bytes_needed(A: Projector, algorithm: str) -> int:
    """Return about how much memory a sum takes: its volume and slabs of it, two batches and a copy of one."""
    views, *frame = A.projection_shape
    return int(4 * (1.5 * math.prod(A.volume_shape) + 3 * _batch(algorithm, views, None) * math.prod(frame)))


class RunningSum:
    """Takes each view once, from any thread. At most `backlog` of them wait, which is two batches by default.

    An `eager` direct sum takes whatever has come. That costs more, but it is ready sooner after the last view.
    """

    def __init__(
        self,
        A: Projector,
        filter: filters.Filter,
        cutoff: float,
        algorithm: str,
        backlog: int | None = None,
        eager: bool = True,
    ) -> None:
        self.shape = binding_of(A).matrix.x_shape
        views = A.projection_shape[0]
        self._batch = _batch(algorithm, views, backlog)
        self._fewest = 1 if eager and algorithm == "direct" else self._batch
        batches = 8.0 * self._batch * math.prod(A.projection_shape[1:]) if algorithm == "fourier" else 0
        self._binding = binding_of(A := holding(A, 4.0 * math.prod(self.shape) + batches))
        self.backend = self._binding.backend
        self._gridded = Gridded(A, filter, cutoff, AS_DIRECT) if algorithm == "fourier" else None
        if self._gridded:
            self._volume = self.backend.xp.zeros(self.shape, np.float32)
        else:
            self._bands = list(Bands(A, filter, cutoff, algorithm).of(slice(0, self.shape[0])))
            self._volume = self.backend.accumulator(self.shape)
        self._on_device = self.backend.here()
        self._slots = threading.Semaphore(backlog or 2 * self._batch)
        self._lock = threading.Condition()
        self._worker = ThreadPoolExecutor(1, "tomogpu-live")
        self._waiting: deque[tuple[int, Array]] = deque()
        self._pushed = np.zeros(views, bool)
        self._summed = 0
        self._final = 0
        """How many slices hold all views."""
        self._failure: BaseException | None = None

    def push(self, view: int, y: Array, timeout: float | None = None) -> None:
        """Take a view's line integrals, which must not change afterwards."""
        if not self._slots.acquire(timeout=timeout):
            raise TimeoutError(f"view {view} was not taken within {timeout} s, as the backlog is full; push it again")
        try:
            self._check()
            with self._lock:
                if self._pushed[view]:
                    raise ValueError(f"view {view} was pushed before")
                self._waiting.append((view, y))
                self._pushed[view] = True
                if self._is_due():
                    self._worker.submit(self._add_if_due)
        except BaseException:
            self._slots.release()
            raise

    def stacked(self, views: Sequence[Array]) -> Array:
        """Return views as one array of the backend."""
        y = self.backend.xp.empty((len(views), *self._binding.matrix.y_shape[1:]), np.float32)
        for k, view in enumerate(views):
            y[k] = self.backend.asarray(view)
        return y

    def _check(self) -> None:
        if self._failure:
            raise RuntimeError(f"the live reconstruction has failed: {self._failure}") from self._failure

    def _is_due(self) -> bool:
        return len(self._waiting) >= (1 if self._pushed.all() else self._fewest)

    def _add_if_due(self) -> None:
        """On the worker. An earlier call may have taken the views for which this one was meant."""
        with self._lock:
            is_due = self._is_due()
        if is_due:
            self._add_batch()

    def _add_batch(self) -> None:
        with self._lock:
            batch = dict(self._waiting.popleft() for _ in range(min(len(self._waiting), self._batch)))
        views = np.array(sorted(batch))
        try:
            with self._on_device():
                self._add(self.stacked([batch.pop(view) for view in views]), views)
        except Exception as error:
            self._failure = error
        with self._lock:
            self._summed += len(views)
            self._lock.notify_all()
        self._slots.release(len(views))

    def _add(self, y: Array, views: np.ndarray) -> None:
        def advance(slices: int) -> None:
            if self._summed + len(views) == len(self._pushed):
                with self._lock:
                    self._final += slices
                    self._lock.notify_all()

        if self._gridded:
            self._gridded.sum(y, views, self._volume, adds=True, advance=advance)
            return
        for band in self._bands:
            if len(own := np.flatnonzero(np.isin(views, band.views))):
                band.add(take_views(self.backend, y, own)[:, band.rows], views[own], self._volume[band.slices])

    def final(self, slices: slice) -> np.ndarray:
        """Return some slices on the host, after the last view. On a CPU they are ready before those behind them."""
        if self._gridded and self.backend.xp is np and self._binding.mask is None:
            with self._lock:
                self._lock.wait_for(lambda: self._final >= slices.stop or self._failure)
            self._check()
            return self._volume[slices]
        return self.read([slices])[0]

    def read(self, parts: Iterable[Any], like: Any = None) -> list[Any]:
        """Return parts of the volume, scaled up to a whole scan, once the views that were pushed before are in it.

        They lie where the array `like` does.
        """
        with self._lock:
            pushed = int(self._pushed.sum())

        def read() -> list[Any]:
            while self._summed < pushed:
                self._add_batch()
            self._check()
            with self._on_device():
                return [arrays.like(self.backend, self._scaled(part), like) for part in parts]

        return self._worker.submit(read).result()

    def _scaled(self, part: Any) -> Array:
        own = self._volume[part]
        values = self.backend.asarray(own)
        if self.backend.xp.may_share_memory(values, own):
            values = values.copy()
        mask = self._binding.mask
        scale = np.float32(len(self._pushed) / (self._summed or 1))
        if scale != 1 or mask is not None:
            values *= scale if mask is None else scale * mask[part]
        return values

    def close(self) -> None:
        """Give up the views that wait."""
        self._worker.shutdown(wait=False, cancel_futures=True)
