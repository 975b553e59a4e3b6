"""Frames that are read when indexed. They hold no open file, so they can be sent to another process."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np


class LazyFrames(ABC):
    """An array ``(frame, row, column)`` or ``(frame, column)`` in one or more files."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any) -> None:
        self.path, self.shape, self.dtype, self.ndim = path.absolute(), tuple(shape), np.dtype(dtype), len(shape)
        if self.ndim not in (2, 3) or not all(shape) or self.dtype.kind not in "buif":
            raise ValueError(f"its data are {shape} of {dtype}; real (view, row, column) or (view, column) are needed")

    @abstractmethod
    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        """Return these frames, with a range of their first axis."""

    @property
    def files(self) -> list[Path]:
        """The files that hold the frames."""
        return [self.path]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if first is Ellipsis or (isinstance(first, tuple) and not first):
            return self[:][index]
        frames, rows = np.arange(len(self))[first], slice(None)
        if rest and isinstance(rest[0], slice) and (rest[0].step or 1) > 0:
            rows, rest[0] = rest[0], slice(None)
        try:
            part = self._read(np.atleast_1d(frames), rows)
        except (OSError, ValueError, KeyError) as error:
            raise ValueError(f"cannot read {self.path}: {error}") from error
        return part[(slice(None) if np.ndim(frames) else 0, *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<frames in {self.path.name}: {self.shape}, {self.dtype}>"

    def _empty(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return np.empty((len(frames), len(range(self.shape[1])[rows]), *self.shape[2:]), self.dtype)


class MappedFrames(LazyFrames):
    """Raw samples from an offset in a file."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any, offset: int, fortran: bool = False) -> None:
        super().__init__(path, shape, dtype)
        self._offset, self._fortran = offset, fortran
        claimed, held = offset + self.dtype.itemsize * int(np.prod(shape, dtype=object)), path.stat().st_size
        if claimed > held:
            raise ValueError(f"its header claims {claimed} bytes, but the file has {held}; it is cut short")

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        mapped = np.memmap(self.path, self.dtype, "r", self._offset, self.shape, "F" if self._fortran else "C")
        return np.asarray(mapped[:, rows][frames])
