"""Moving a run's data to a backend and back, while that computes. In the host's memory there is nothing to move."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tomogpu.backends.base import Array, Backend, host_array

STORED_TYPES = tuple(map(np.dtype, ("u1", "i1", "u2", "i2", "u4", "i4", "f4")))
"""The types in which the kernels take counts."""


def travelling_type(dtype: Any) -> np.dtype:
    """Return the type in which counts go to a backend: their own, or else float32."""
    native = np.dtype(dtype).newbyteorder("=")
    return native if native in STORED_TYPES else np.dtype(np.float32)


class Transfers:
    """All but `staged`, and what `download` returns, belong to the thread that made it."""

    def staged(self, counts: np.ndarray) -> np.ndarray:
        """Return counts in the type and in the memory from which they travel."""
        return host_array(counts, travelling_type(counts.dtype))

    def upload(self, staged: np.ndarray) -> Callable[[], Array]:
        """Start moving an array. Call the result once before queuing work on it; it is kept until `settle`."""
        return lambda: staged

    def send(self, array: np.ndarray) -> Callable[[], Array]:
        """The same for any array, which goes through small buffers. It returns once the array is all but sent."""
        return self.upload(array)

    def settle(self, beyond: float = -1) -> None:
        """Wait for the work that is queued, and let go of its inputs, if they are `beyond` so many bytes."""

    def mark(self) -> Callable[[], object]:
        """Return what waits for the work that is queued by now."""
        return lambda: None

    def download(self, array: Array) -> Callable[[], np.ndarray]:
        """Return what fetches a contiguous array, once the work that is queued by now is done."""
        return lambda: array

    def close(self) -> None:
        """Wait for all that was started."""


def transfers_of(backend: Backend) -> Transfers:
    """Return new transfers, for the caller's device and stream."""
    tuned = backend.tuned("transfers")
    return tuned.DeviceTransfers() if tuned else Transfers()
