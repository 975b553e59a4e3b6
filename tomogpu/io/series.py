"""A time series in a file."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tomogpu.io.formats import Record
from tomogpu.io.lazy import LazyFrames, Picked


class Series:
    """An array ``(time, z, y, x)`` that is read when it is indexed. Its file holds all slices in turn."""

    ndim = 4

    def __init__(self, slices: LazyFrames, record: Record) -> None:
        self._slices = slices
        self.shape = tuple(record["shape"])
        self.dtype = slices.dtype

    def volume(self, time: int) -> LazyFrames:
        """Return one, still unread."""
        return Picked(self._slices, range(len(self))[time] * self.shape[1] + np.arange(self.shape[1]))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if first is Ellipsis or (isinstance(first, tuple) and not first):
            return self[:][index]
        times = np.arange(len(self))[first]
        volumes = np.array([self.volume(time)[tuple(rest)] for time in np.atleast_1d(times)])
        return volumes if np.ndim(times) else volumes[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<volumes in {self._slices.path.name}: {self.shape}, {self.dtype}>"
