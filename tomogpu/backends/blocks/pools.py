"""Running a function on each block, in this process, while the disk reads ahead and writes behind."""

import itertools
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends.blocks.stores import Disk, Memory

# Tasks of fewer bytes than this do not repay a second thread.
_SMALL = 2**20


class Piece(NamedTuple):
    """A `part` of a stored block along its `axis`, and of that perhaps some `views`."""

    key: Hashable
    block: int
    axis: int
    part: slice = slice(None)
    views: Any = slice(None)
    size: int = 0
    """In bytes."""
    as_stored: bool = False
    """Whether its axes may lie in the store's order."""


class Task(NamedTuple):
    """``function(*pieces)`` returns a small value and some arrays, which are stored beside `block` as `results`."""

    block: int
    function: Callable[..., tuple[Any, Sequence[Any]]]
    pieces: Sequence[Piece] = ()
    results: Sequence[Piece] = ()


def fetched(store: Memory, piece: Piece) -> np.ndarray:
    """Return a piece, contiguous unless it says otherwise."""
    block = store.get(piece.key, piece.axis, piece.part)[piece.views]
    return block if piece.as_stored and block.strides[-1] == block.itemsize else np.ascontiguousarray(block)


def keep(store: Memory, results: Sequence[Piece], blocks: Sequence[Any]) -> None:
    """Store what a task made."""
    for piece, block in zip(results, blocks, strict=True):
        store.put(piece.key, block, piece.axis)


class Pool:
    """Blocks in this process. Every long axis is cut into `count` of them. A task may take `room` bytes."""

    def __init__(self, count: int, room: float, folder: Path) -> None:
        self.count, self.room, self._names = count, room, itertools.count()
        self._dropped: deque[Hashable] = deque()
        self._open(folder)

    def _open(self, folder: Path) -> None:
        self._store, self._disk = Disk(folder), ThreadPoolExecutor(1, "tomogpu-blocks")

    def new_name(self) -> int:
        """Return a number for an array, whose blocks have the keys ``(name, block)``."""
        return next(self._names)

    def drop(self, keys: Sequence[Hashable]) -> None:
        """Have some blocks forgotten before the next tasks. The garbage collector may call it at any time."""
        self._dropped.extend(keys)

    def _gone(self) -> list[Hashable]:
        return [self._dropped.popleft() for _ in range(len(self._dropped))]

    def run(self, tasks: Sequence[Task]) -> list[Any]:
        """Return the tasks' values. If there is room, the next one is read and the last one written meanwhile."""
        for key in self._gone():
            self._store.drop(key)

        def read(task: Task) -> list[np.ndarray]:
            return [fetched(self._store, piece) for piece in task.pieces]

        largest = max((sum(piece.size for piece in (*task.pieces, *task.results)) for task in tasks), default=0)
        overlaps, values = _SMALL < largest < self.room / 2.5, []
        # What a task changes in place takes no room of its own, so the last one's may be written meanwhile.
        in_place = all(result.as_stored and result in task.pieces for task in tasks for result in task.results)
        trails = overlaps or (in_place and _SMALL < largest < 0.9 * self.room)
        ahead: Future[list[np.ndarray]] | None = None
        behind: Future[None] | None = None
        for task, following in itertools.zip_longest(tasks, tasks[1:]):
            blocks = ahead.result() if ahead else read(task)
            ahead = self._disk.submit(read, following) if overlaps and following else None
            value, made = task.function(*blocks)
            del blocks
            values.append(value)
            if behind:
                behind.result()
            behind = self._disk.submit(keep, self._store, task.results, made) if trails else None
            if not trails:
                keep(self._store, task.results, made)
            del made
        if behind:
            behind.result()
        return values

    def close(self) -> None:
        """Remove all blocks."""
        self._disk.shutdown()
        self._store.close()
