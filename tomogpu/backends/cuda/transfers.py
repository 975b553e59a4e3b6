"""Uploads and downloads through pinned memory, on streams of their own beside the caller's."""

from collections.abc import Callable, Iterator
from typing import Any

import cupy
import numpy as np

from tomogpu.backends.base import Array
from tomogpu.backends.cuda import copies
from tomogpu.backends.transfers import Transfers, travelling_type

# CuPy's pool keeps freed memory for the stream that had it, so new streams for every run would fill the device.
_SPARE: dict[int, list[tuple[Any, Any]]] = {}


def _streams(device: int) -> tuple[Any, Any]:
    try:
        return _SPARE[device].pop()
    except LookupError:
        return cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)


class DeviceTransfers(Transfers):
    """CuPy's pool reuses an array's memory at once on the stream that made it, so it is held while another uses it."""

    def __init__(self) -> None:
        self._device, self._own = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream()
        self._up, self._down = _streams(self._device)
        self._in_use: list[tuple[object, Array]] = []

    def staged(self, counts: np.ndarray) -> np.ndarray:
        with cupy.cuda.Device(self._device):
            staged = copies.pinned(counts.size, travelling_type(counts.dtype)).reshape(counts.shape)
        copies.copy(counts, staged)
        return staged

    def upload(self, staged: np.ndarray) -> Callable[[], Array]:
        with self._up:
            array = cupy.empty(staged.shape, staged.dtype)
            array.set(staged, stream=self._up)
        return self._taking(array, staged)

    def send(self, array: np.ndarray) -> Callable[[], Array]:
        with self._up:
            sent = cupy.empty(array.shape, array.dtype)
        return self._taking(sent, copies.send(array, sent, self._up))

    def _taking(self, array: Array, source: object) -> Callable[[], Array]:
        arrived = self._up.record()

        def take() -> Array:
            self._own.wait_event(arrived)
            self._in_use.append((source, array))
            return array

        return take

    def settle(self, beyond: float = -1) -> None:
        if sum(array.nbytes for _, array in self._in_use) > beyond:
            self._own.synchronize()
            self._in_use.clear()

    def mark(self) -> Callable[[], object]:
        return self._own.record().synchronize

    def download(self, array: Array) -> Callable[[], np.ndarray]:
        made = self._own.record()

        def fetch() -> np.ndarray:
            out = np.empty(array.shape, array.dtype)
            with cupy.cuda.Device(self._device):
                self._down.wait_event(made)
                copies.fetch(array, out, self._down)
            return out

        return fetch

    def close(self) -> None:
        self._up.synchronize()
        self.settle()
        _SPARE.setdefault(self._device, []).append((self._up, self._down))


class SubsetFeed:
    """Two sets of buffers on the device. While the kernels read a subset's views in one, the next fills the other."""

    def __init__(self, wholes: tuple[np.ndarray, ...], views: int) -> None:
        self._wholes = wholes
        shape = (views, *wholes[0].shape[1:])
        self.buffers = [[cupy.empty(shape, np.float32) for _ in wholes] for _ in range(2)]
        self._staged = [[copies.pinned(own.size, np.float32).reshape(shape) for own in some] for some in self.buffers]
        self._up = cupy.cuda.Stream(non_blocking=True)

    def _send(self, views: np.ndarray, slot: int) -> Any:
        for whole, staged, buffer in zip(self._wholes, self._staged[slot], self.buffers[slot], strict=True):
            staged[: len(views)] = whole[views]
            buffer[: len(views)].set(staged[: len(views)], stream=self._up)
        return self._up.record()

    def slots(self, subsets: list[np.ndarray]) -> Iterator[int]:
        """Yield the set of buffers that holds each subset, for the caller to queue its work."""
        own = cupy.cuda.get_current_stream()
        own.synchronize()  # nothing reads either set any more
        try:
            arrived = self._send(subsets[0], 0)
            for k in range(len(subsets)):
                others_free = own.record()
                own.wait_event(arrived)
                yield k % 2
                if k + 1 < len(subsets):
                    others_free.synchronize()
                    arrived = self._send(subsets[k + 1], 1 - k % 2)
        finally:
            self._up.synchronize()
