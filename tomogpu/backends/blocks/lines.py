"""An array in blocks as a list of its lines or of its values, from which methods take samples."""

from functools import partial
from typing import Any

import numpy as np

from tomogpu.backends.blocks.pools import Task


def _picked(index: Any, block: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    return block[index], []


class Lines:
    """The lines of an array along its last axis, of which some may be fetched."""

    def __init__(self, array: Any) -> None:
        self._array, self.size = array, array.size
        self.shape: tuple[int, ...] = (array.size // array.shape[-1], array.shape[-1])
        self._leading = array.shape[:-1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        array = self._array
        at = np.array(
            np.unravel_index(np.arange(len(self))[index] if isinstance(index, slice) else index, self._leading)
        )
        blocks, tasks = np.searchsorted(array.edges, at[array.axis], "right") - 1, []
        for k in np.unique(blocks).tolist():
            own = at[:, blocks == k]
            own[array.axis] -= array.edges[k]
            tasks.append(Task(k, partial(_picked, tuple(own)), [array.piece(k)]))
        return np.concatenate(array.pool.run(tasks))[np.argsort(np.argsort(blocks, kind="stable"))]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._array, dtype).reshape(self.shape)


class Flat(Lines):
    """The single values of an array. Those of a list in blocks, as ``np.flatnonzero`` gives it, may be set."""

    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self.shape, self._leading = (array.size,), array.shape

    def __setitem__(self, index: Any, values: Any) -> None:
        self._array.each(np.put, self._array, index, values, changed=[0])
