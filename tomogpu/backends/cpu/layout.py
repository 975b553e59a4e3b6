"""Aligned scratch arrays, and transposition between the public layout and the kernels' own."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.vector import WINDOW, address, peek, poke, transpose_block
from tomogpu.common.threads import spread

_LINE, _LENT = 64, 2**21
_OWN = threading.local()


def zeros(*shape: int) -> np.ndarray:
    """Return float32 zeros that start on a cache line, with a window's room to spare behind them."""
    size = math.prod(shape)
    memory = np.zeros(size + _LINE // 4 + WINDOW + 1, np.float32)
    first = -memory.ctypes.data % _LINE // 4
    return memory[first : first + size].reshape(shape)


def borrowed(*shape: int) -> np.ndarray:
    """Return `zeros` that last until this thread's next call. Small ones reuse memory, to spare page faults."""
    size = math.prod(shape)
    if size > _LENT:
        return zeros(*shape)
    if len(getattr(_OWN, "memory", ())) < size:
        _OWN.memory = zeros(size)
    memory = _OWN.memory[:size]
    memory.view(np.uint8).fill(0)
    return memory.reshape(shape)


def whole_vectors(size: int) -> int:
    """Round `size` up to a multiple of the vector width."""
    return -(-size // LANES) * LANES


@inline
def transpose_sheet(source: Any, source_stride: int, target: Any, target_stride: int, rows: int, columns: int) -> None:
    """Within a kernel: transpose between two addresses."""
    whole_rows, whole_columns = rows - rows % LANES, columns - columns % LANES
    for block in range(0, whole_columns, 4 * LANES):
        for i in range(0, whole_rows, LANES):
            for j in range(block, min(block + 4 * LANES, whole_columns), LANES):
                square, turned = address(source, i * source_stride + j), address(target, j * target_stride + i)
                transpose_block(square, source_stride, turned, target_stride)
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            poke(target, j * target_stride + i, peek(source, i * source_stride + j))


@kernel
def _transpose_sheets(source: np.ndarray, target: np.ndarray, layout: tuple[int, ...], first: int, stop: int) -> None:
    source_sheet, source_stride, target_sheet, target_stride, rows, columns = layout
    for sheet in range(first, stop):
        own, turned = address(source, sheet * source_sheet), address(target, sheet * target_sheet)
        transpose_sheet(own, source_stride, turned, target_stride, rows, columns)


def flat(view: np.ndarray) -> np.ndarray:
    """Return the memory that a view spans, from its first element on."""
    if view.flags.c_contiguous:
        return view.ravel()
    span = sum((n - 1) * stride for n, stride in zip(view.shape, view.strides, strict=True)) // 4 + 1
    return np.lib.stride_tricks.as_strided(view, (span,), (4,))


def transpose(source: np.ndarray, target: np.ndarray) -> None:
    """Set ``target[sheet, j, i] = source[sheet, i, j]``. Both may be views with a contiguous last axis."""
    sheets, rows, columns = source.shape
    if source.size < 2**14 or rows == 1 or columns < 4:
        target[...] = source.swapaxes(1, 2)
        return
    strides = (stride // 4 for stride in (*source.strides[:2], *target.strides[:2]))
    spread(_transpose_sheets, sheets, source.size, frozen(flat(source)), flat(target), (*strides, rows, columns))


class Laid(np.ndarray):
    """The voxels ``(z, y, x)`` of a `padded` volume ``(y, x, z)``. A pair uses that where it lies."""

    padded: np.ndarray
    inside: tuple[slice, ...]

    @classmethod
    def within(cls, padded: np.ndarray, inside: Any) -> "Laid":
        """Return a part of a padded volume."""
        laid = padded[inside].transpose(2, 0, 1).view(cls)
        laid.padded, laid.inside = padded, inside
        return laid

    def load(self, x: np.ndarray) -> "Laid":
        """Take the values of a plain volume."""
        transpose(x.swapaxes(0, 1), self.transpose(1, 2, 0))
        return self

    def clear_padding(self) -> None:
        """Make it fit to be projected again, after an adjoint."""
        for axis, part in enumerate(self.inside):
            padded = self.padded.swapaxes(0, axis)
            padded[: part.start or 0] = padded[part.stop or len(padded) :] = 0

    def store(self, x: np.ndarray) -> None:
        """Write the values to a plain volume."""
        transpose(self.transpose(1, 2, 0), x.swapaxes(0, 1))


def laid_out(x: np.ndarray, make: Callable[[], Laid]) -> np.ndarray:
    """Return the padded volume of `x`: its own, or a new one."""
    return (x if isinstance(x, Laid) else make().load(x)).padded


def _clear(padded: np.ndarray, first: int, stop: int) -> None:
    padded[first:stop].view(np.uint8).fill(0)


@contextmanager
def summed_into(out: np.ndarray, make: Callable[[], Laid]) -> Iterator[np.ndarray]:
    """Yield a padded volume of zeros, whose sums become `out`. They spill into the padding."""
    if isinstance(out, Laid):
        spread(_clear, len(out.padded), out.size, out.padded)
        yield out.padded
    else:
        yield (sums := make()).padded
        sums.store(out)


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a read-only view, so that a kernel compiles once for writable and read-only input."""
    view = array.view()
    view.flags.writeable = False
    return view
