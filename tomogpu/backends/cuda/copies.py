"""Large arrays between the host's ordinary memory and the device, through two pinned buffers.

The driver's own way with such memory is several times slower than the bus: it copies in one thread, which also takes
every page fault of a new array. Here all threads fill or empty one buffer while the other travels.
"""

from typing import Any

import cupy
import numpy as np

from tomogpu.backends.base import Array
from tomogpu.common.threads import spread

BUFFER = 2**25
"""The bytes of each buffer."""
# Another thread is worth waking for so many bytes.
_SHARE = 2**21


def pinned(size: int, dtype: Any) -> np.ndarray:
    """Return a line of pinned memory."""
    return np.frombuffer(cupy.cuda.alloc_pinned_memory(size * np.dtype(dtype).itemsize), dtype, size)


def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy an array on the host, on several threads if it is large."""
    while len(source) == 1 and source.ndim > 1:
        source, target = source[0], target[0]
    shares = max(min(target.nbytes // _SHARE, len(source)), 1)

    def some(first: int, stop: int) -> None:
        part = slice(len(source) * first // shares, len(source) * stop // shares)
        with np.errstate(over="ignore"):
            target[part] = source[part]

    spread(some, shares, target.nbytes)


def send(source: np.ndarray, target: Array, stream: Any) -> object:
    """Fill a contiguous array on the device. Return the buffers, to be kept until the stream has passed them."""
    step = min(max(BUFFER // source[0].nbytes, 1), len(source))
    buffers = [pinned(step * source[0].size, source.dtype) for _ in range(1 + (len(source) > step))]
    left: list[Any] = []
    for k, first in enumerate(range(0, len(source), step)):
        if k > 1:
            left[k - 2].synchronize()
        part = source[first : first + step]
        buffer = buffers[k % 2][: part.size].reshape(part.shape)
        copy(part, buffer)
        target[first : first + step].set(buffer, stream=stream)
        left.append(stream.record())
    return buffers


def fetch(source: Array, target: np.ndarray, stream: Any) -> None:
    """Fill a contiguous array on the host from one on the device."""
    source, target, step = source.reshape(-1), target.reshape(-1), BUFFER // source.itemsize
    buffers = [pinned(min(step, target.size), target.dtype) for _ in range(1 + (target.size > step))]
    coming = []
    for k, first in enumerate(range(0, target.size + step, step)):
        if len(part := target[first : first + step]):
            buffer = buffers[k % 2][: len(part)]
            source[first : first + step].get(stream=stream, out=buffer, blocking=False)
            coming.append((part, buffer, stream.record()))
        if k:
            part, buffer, arrived = coming.pop(0)
            arrived.synchronize()
            copy(buffer, part)
