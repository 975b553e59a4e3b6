"""Where one process keeps blocks. A block is known by a key, and is cut along one axis."""

import math
import os
import tempfile
import threading
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Constant(NamedTuple):
    """A block of one value, which takes no room."""

    shape: tuple[int, ...]
    dtype: Any
    value: Any


def along(axis: int, part: Any) -> tuple[Any, ...]:
    """Return the index that takes a part of one axis."""
    return (*[slice(None)] * axis, part)


class Memory:
    """Keeps blocks as they are."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Any] = {}

    def put(self, key: Hashable, block: np.ndarray | Constant, axis: int) -> None:
        """Store a block, which the caller then leaves alone."""
        self._blocks[key] = block

    def get(self, key: Hashable, axis: int, part: slice) -> np.ndarray:
        """Return a part of a block. A caller that changes it must put it back."""
        if isinstance(block := self._blocks[key], Constant):
            shape = np.broadcast_to(0, block.shape)[along(axis, part)].shape
            return np.full(shape, block.value, block.dtype) if block.value else np.zeros(shape, block.dtype)
        return block[along(axis, part)]

    def drop(self, key: Hashable) -> None:
        """Forget a block, if it is there."""
        self._blocks.pop(key, None)

    def close(self) -> None:
        """Forget all."""
        self._blocks.clear()


class _Place(NamedTuple):
    offset: int
    room: int
    shape: tuple[int, ...]
    dtype: Any


class Disk(Memory):
    """Keeps blocks in one file without a name, which goes when the process does. Their cut axis lies outermost.

    The file is read and written, never mapped, so it adds nothing to the process's memory.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder, self._file = folder, tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._free: dict[int, list[int]] = defaultdict(list)
        self._end, self._lock = 0, threading.RLock()

    def _place(self, key: Hashable, block: np.ndarray) -> _Place:
        step = 1 << max(block.nbytes.bit_length() - 3, 12)  # few sizes, so that the room of old blocks is used again
        room = -(-block.nbytes // step) * step
        with self._lock:
            self.drop(key)
            if not self._free[room]:
                self._free[room].append(self._end)
                self._end += room
            self._blocks[key] = place = _Place(self._free[room].pop(), room, block.shape, block.dtype)
        return place

    def put(self, key: Hashable, block: np.ndarray | Constant, axis: int) -> None:
        if isinstance(block, Constant):
            self.drop(key)
            self._blocks[key] = block
            return
        block = np.ascontiguousarray(np.moveaxis(block, axis, 0))
        left, at = block.reshape(-1).view(np.uint8).data, self._place(key, block).offset
        try:
            while len(left):
                left, at = left[(done := os.pwrite(self._file.fileno(), left, at)) :], at + done
        except OSError as error:
            raise OSError(
                f"cannot write the scratch file in {self._folder}: {error.strerror}; make room or name another "
                "folder with --scratch (scratch=), and go on with --resume"
            ) from error

    def get(self, key: Hashable, axis: int, part: slice) -> np.ndarray:
        if isinstance(place := self._blocks[key], Constant):
            return super().get(key, axis, part)
        first, stop, _ = part.indices(place.shape[0])
        block = np.empty((stop - first, *place.shape[1:]), place.dtype)
        left, at = (
            block.reshape(-1).view(np.uint8).data,
            place.offset + first * math.prod(place.shape[1:]) * block.itemsize,
        )
        while len(left):
            if not (done := os.preadv(self._file.fileno(), [left], at)):
                raise OSError(f"the scratch file in {self._folder} has lost data")
            left, at = left[done:], at + done
        return np.moveaxis(block, 0, axis)

    def drop(self, key: Hashable) -> None:
        with self._lock:
            if isinstance(place := self._blocks.pop(key, None), _Place):
                self._free[place.room].append(place.offset)

    def close(self) -> None:
        super().close()
        self._file.close()
