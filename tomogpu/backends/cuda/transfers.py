"""Uploads and downloads through pinned memory, on streams of their own beside the caller's."""

from collections.abc import Callable, Iterator
from typing import Any

import cupy
import numpy as np

from tomogpu.backends.base import Array
from tomogpu.backends.transfers import Transfers, travelling_type

# The bytes of each of the two buffers through which a large array passes.
_BUFFER = 2**24


def _pinned(size: int, dtype: Any) -> np.ndarray:
    return np.frombuffer(cupy.cuda.alloc_pinned_memory(size * np.dtype(dtype).itemsize), dtype, size)


class DeviceTransfers(Transfers):
    """CuPy's pool reuses an array's memory at once on the stream that made it, so it is held while another uses it."""

    def __init__(self) -> None:
        self._device, self._own = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream()
        self._up, self._down = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
        self._in_use: list[tuple[object, Array]] = []

    def staged(self, counts: np.ndarray) -> np.ndarray:
        with cupy.cuda.Device(self._device):
            staged = _pinned(counts.size, travelling_type(counts.dtype)).reshape(counts.shape)
        with np.errstate(over="ignore"):
            staged[...] = counts
        return staged

    def upload(self, staged: np.ndarray) -> Callable[[], Array]:
        with self._up:
            array = cupy.empty(staged.shape, staged.dtype)
            array.set(staged, stream=self._up)
        return self._taking(array, staged)

    def send(self, array: np.ndarray) -> Callable[[], Array]:
        step = min(max(_BUFFER // array[0].nbytes, 1), len(array))
        with self._up:
            sent = cupy.empty(array.shape, array.dtype)
        buffers = [_pinned(step * array[0].size, array.dtype) for _ in range(1 + (len(array) > step))]
        left: list[Any] = []
        for k, first in enumerate(range(0, len(array), step)):
            if k > 1:
                left[k - 2].synchronize()
            part = array[first : first + step]
            buffer = buffers[k % 2][: part.size].reshape(part.shape)
            buffer[...] = part
            sent[first : first + step].set(buffer, stream=self._up)
            left.append(self._up.record())
        return self._taking(sent, buffers)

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
            out, source, step = np.empty(array.size, array.dtype), array.reshape(-1), _BUFFER // array.itemsize
            with cupy.cuda.Device(self._device):
                self._down.wait_event(made)
                buffers, coming = [_pinned(min(step, out.size), out.dtype) for _ in range(1 + (out.size > step))], []
                for k, first in enumerate(range(0, out.size + step, step)):
                    if len(part := out[first : first + step]):
                        buffer = buffers[k % 2][: len(part)]
                        source[first : first + step].get(stream=self._down, out=buffer, blocking=False)
                        coming.append((part, buffer, self._down.record()))
                    if k:
                        part, buffer, arrived = coming.pop(0)
                        arrived.synchronize()
                        part[...] = buffer
            return out.reshape(array.shape)

        return fetch

    def close(self) -> None:
        self._up.synchronize()
        self.settle()


class SubsetFeed:
    """Two sets of buffers on the device. While the kernels read a subset's views in one, the next fills the other."""

    def __init__(self, wholes: tuple[np.ndarray, ...], views: int) -> None:
        self._wholes = wholes
        shape = (views, *wholes[0].shape[1:])
        self.buffers = [[cupy.empty(shape, np.float32) for _ in wholes] for _ in range(2)]
        self._staged = [[_pinned(own.size, np.float32).reshape(shape) for own in some] for some in self.buffers]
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
