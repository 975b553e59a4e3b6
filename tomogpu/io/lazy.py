"""Frames that are read when indexed. They hold no open file, so they can be sent to another process."""

import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

_DAMAGE = (OSError, ValueError, KeyError, RuntimeError)


class LazyFrames(ABC):
    """An array ``(frame, row, column)`` or ``(frame, column)`` in one or more files."""

    chunks: tuple[int, int] | None = None
    """The frames and rows that are decoded together; None if any part is as cheap to read as the whole."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.path = path.absolute()
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.ndim = len(shape)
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
        frames = np.arange(len(self))[first]
        rows = slice(None)
        if rest and isinstance(rest[0], slice) and (rest[0].step or 1) > 0:
            rows = rest[0]
            rest[0] = slice(None)
        try:
            part = self._read(np.atleast_1d(frames), rows)
        except _DAMAGE as error:
            raise ValueError(f"cannot read {self.path}: {error}") from error
        return part[(slice(None) if np.ndim(frames) else 0, *rest)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<frames in {self.path.name}: {self.shape}, {self.dtype}>"

    def _empty(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return np.empty((len(frames), len(range(self.shape[1])[rows]), *self.shape[2:]), self.dtype)


Frames = np.ndarray | LazyFrames
"""Frames as a reader gives them: in memory, or still in their files."""


class MappedFrames(LazyFrames):
    """Raw samples from an offset in a file."""

    def __init__(
        self, path: Path, shape: tuple[int, ...], dtype: DTypeLike, offset: int, fortran: bool = False
    ) -> None:
        super().__init__(path, shape, dtype)
        self._offset = offset
        self._fortran = fortran
        claimed = offset + self.dtype.itemsize * int(np.prod(shape, dtype=object))
        held = path.stat().st_size
        if claimed > held:
            raise ValueError(f"its header claims {claimed} bytes, but the file has {held}; it is cut short")

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        mapped = np.memmap(self.path, self.dtype, "r", self._offset, self.shape, "F" if self._fortran else "C")
        return np.asarray(mapped[:, rows][frames])


class Adjusted(LazyFrames):
    """Frames as they are meant: with rows and columns swapped, then flipped, and as ``offset + slope * stored``."""

    def __init__(
        self,
        frames: LazyFrames,
        swapped: bool = False,
        flips: tuple[bool, bool] = (False, False),
        scale: tuple[float, float] = (0, 1),
    ) -> None:
        self._frames = frames
        self._swapped = swapped
        self._flips = flips
        self._scale = scale
        shape = (len(frames), *frames.shape[:0:-1]) if swapped else frames.shape
        self.chunks = ((frames.chunks or (1,))[0], shape[1]) if swapped else frames.chunks
        signed = scale == (-32768, 1) and frames.dtype.kind == "u" and frames.dtype.itemsize == 2
        super().__init__(frames.path, shape, frames.dtype if scale == (0, 1) else np.int16 if signed else np.float32)

    @property
    def files(self) -> list[Path]:
        return self._frames.files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        wanted = range(self.shape[1])[:: -1 if self._flips[0] else 1][rows]
        stored = slice(min(wanted, default=0), max(wanted, default=-1) + 1, abs(wanted.step))
        out = self._empty(frames, rows)
        # Swapped frames are read whole, so a few at a time.
        step = max(2**22 // math.prod(self.shape[1:]) if self._swapped else len(frames), 1)
        for first in range(0, len(frames), step):
            some = frames[first : first + step]
            part = (
                self._frames._read(some, slice(None)).swapaxes(1, 2)[:, stored]
                if self._swapped
                else self._frames._read(some, stored)
            )
            part = part[:, :: -1 if self._flips[0] else 1][..., :: -1 if self._flips[1] else 1]
            out[first : first + step] = (
                part if self._scale == (0, 1) else self._scale[0] + self._scale[1] * part.astype(np.float32)
            )
        return out


def turned(frames: Any, swapped: bool = False, flips: tuple[bool, bool] = (False, False)) -> Any:
    """Return any ``(frame, row, column)``, or None, with rows and columns swapped and then flipped."""
    if frames is None or not (swapped or any(flips)):
        return frames
    if isinstance(frames, LazyFrames):
        return Adjusted(frames, swapped, flips)
    frames = np.swapaxes(frames, 1, 2) if swapped else np.asarray(frames)
    return frames[:, :: -1 if flips[0] else 1, :: -1 if flips[1] else 1]


class Picked(LazyFrames):
    """Some frames, by their `indices`, which may repeat."""

    def __init__(self, frames: LazyFrames, indices: np.ndarray) -> None:
        super().__init__(frames.path, (len(indices), *frames.shape[1:]), frames.dtype)
        self._frames = frames
        self._indices = indices
        self.chunks = frames.chunks

    @property
    def files(self) -> list[Path]:
        return self._frames.files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._frames._read(self._indices[frames], rows)


class LevelFrames(LazyFrames):
    """The attenuations of labels that lie in a file."""

    def __init__(self, labels: LazyFrames, levels: np.ndarray) -> None:
        super().__init__(labels.path, labels.shape, np.float32)
        self._labels = labels
        self._levels = levels

    @property
    def files(self) -> list[Path]:
        return self._labels.files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._levels[self._labels[frames, rows]]


class PartlyNeeded(LazyFrames):
    """Frames of which the `spared` ones may be damaged. Such a one reads as zeros."""

    def __init__(self, frames: LazyFrames, spared: np.ndarray) -> None:
        super().__init__(frames.path, frames.shape, frames.dtype)
        self._frames = frames
        self._spared = spared
        self.chunks = frames.chunks

    @property
    def files(self) -> list[Path]:
        return self._frames.files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        try:
            return self._frames._read(frames, rows)
        except _DAMAGE as error:
            if len(frames) > 1:
                return np.concatenate([self._read(half, rows) for half in np.array_split(frames, 2)])
            if frames[0] not in self._spared:
                raise ValueError(f"view {frames[0]}: {error}") from error
        return np.zeros_like(self._empty(frames, rows))
