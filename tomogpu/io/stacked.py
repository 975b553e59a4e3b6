"""The frames of several files as one array."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from tomogpu.io.assembly import stamp_of
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.limits import check_shape

# A file of up to so many times the size of one with a single frame is taken to have no more, until it is read.
_ALIKE = 1.3


class Stacked(LazyFrames):
    """`opened` gives a file's ``(frame, row, column)``. Of thousands, most are opened only when they are read."""

    def __init__(self, files: list[Path], opened: Callable[[Path], LazyFrames]) -> None:
        self._files = [file.absolute() for file in files]
        self._opened = opened
        self._open: dict[Path, tuple[tuple[int, int], LazyFrames]] = {}
        first = self._frames_of(self._files[0])
        single = _ALIKE * files[0].stat().st_size if len(first) == 1 else -1
        counts = [1 if file.stat().st_size <= single else len(self._frames_of(file)) for file in self._files]
        self._starts = np.cumsum([0, *counts])
        check_shape(shape := (sum(counts), *first.shape[1:]))
        super().__init__(files[0].parent, shape, first.dtype)
        self.chunks = first.chunks

    @property
    def files(self) -> list[Path]:
        return self._files

    def _frames_of(self, file: Path) -> LazyFrames:
        stamp = stamp_of(file)
        if file not in self._open or self._open[file][0] != stamp:
            try:
                self._open[file] = stamp, self._opened(file)
            except ValueError as error:
                raise ValueError(f"{file.name}: {error}") from error
        return self._open[file][1]

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        out = self._empty(frames, rows)
        holders = np.searchsorted(self._starts, frames, "right") - 1
        for k in np.unique(holders):
            own = self._frames_of(self._files[k])
            expected = (int(self._starts[k + 1] - self._starts[k]), *self.shape[1:])
            if own.shape != expected or not np.can_cast(own.dtype, self.dtype, "equiv"):
                raise ValueError(
                    f"the frames differ: {self._files[k].name} has {own.shape} of {own.dtype.name}, "
                    f"where {expected} of {self.dtype.name} are expected"
                )
            out[holders == k] = own._read(frames[holders == k] - self._starts[k], rows)
        return out


def stacked(files: list[Path], opened: Callable[[Path], LazyFrames]) -> LazyFrames:
    """Return the frames of one file or of several."""
    return opened(files[0]) if len(files) == 1 else Stacked(files, opened)
