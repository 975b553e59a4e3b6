"""Uploads and downloads through pinned memory, on streams of their own beside the caller's."""

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from tomogpu.backends.base import Array
from tomogpu.backends.transfers import Transfers, travelling_type

# The bytes of each of the two buffers through which a download passes.
_BUFFER = 2**24


def _pinned(size: int, dtype: Any) -> np.ndarray:
    return np.frombuffer(cupy.cuda.alloc_pinned_memory(size * np.dtype(dtype).itemsize), dtype, size)


class DeviceTransfers(Transfers):
    """CuPy's pool reuses an array's memory at once on the stream that made it, so it is held while another uses it."""

    def __init__(self) -> None:
        self._device, self._own = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream()
        self._up, self._down = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
        self._in_use: list[tuple[np.ndarray, Array]] = []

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
        arrived = self._up.record()

        def take() -> Array:
            self._own.wait_event(arrived)
            self._in_use.append((staged, array))
            return array

        return take

    def settle(self, beyond: float = -1) -> None:
        if sum(staged.nbytes for staged, _ in self._in_use) > beyond:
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
