"""Frames that are costly to read in parts, decoded once on all cores and kept in memory or in a scratch file."""

import math
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from tomogpu.common.machine import thread_count
from tomogpu.common.threads import spread
from tomogpu.io.lazy import LazyFrames

# The bytes that one thread decodes at a time, if the chunks allow.
_TILE = 2**22


class Decoded(LazyFrames):
    """Keeps a range of `rows` of each frame that is read. Other processes can use it if the `file` has a name."""

    def __init__(self, frames: LazyFrames, rows: slice, file: IO[bytes] | None) -> None:
        """Without a `file`, they are kept in memory."""
        super().__init__(frames.path, frames.shape, frames.dtype)
        self._frames = frames
        self._rows = range(frames.shape[1])[rows]
        self._file: Any = file  # in another process, its name
        self._shape = len(frames), len(self._rows), frames.shape[2]
        self._memory = None if file else np.empty(self._shape, self.dtype)
        self._kept = np.zeros(len(frames), bool)
        self._filling = threading.Lock()
        self._writing = threading.Lock()
        if file:
            file.truncate(math.prod(self._shape) * self.dtype.itemsize)

    def __getstate__(self) -> dict[str, object]:
        name = None if isinstance(self._file, str | None) else self._file.name
        shared = isinstance(name, str) and self._kept.all()
        return vars(self) | dict.fromkeys(("_memory", "_filling", "_writing")) | {"_file": name if shared else None}

    @property
    def files(self) -> list[Path]:
        return self._frames.files

    def _decode(self, tiles: list[tuple[np.ndarray, range]], first: int, stop: int) -> None:
        for frames, rows in tiles[first:stop]:
            values = self._frames._read(frames, slice(rows.start, rows.stop))
            top = rows.start - self._rows.start
            if self._memory is not None:
                self._memory[frames, top : top + len(rows)] = values
                continue
            with self._writing:  # written, not mapped, so that a full disk is an error and no crash
                for frame, image in zip(frames, values, strict=True):
                    self._file.seek((int(frame) * self._shape[1] + top) * image[0].nbytes)
                    self._file.write(np.ascontiguousarray(image).view(np.uint8).data)
                self._file.flush()

    def keep_all(self) -> None:
        """Decode every frame now, by reading a row of each."""
        self[:, self._rows.start : self._rows.start + 1]

    def _keep(self, frames: np.ndarray) -> None:
        """Decode those frames that are not kept yet, with the others of their chunks."""
        with self._filling:
            deep, tall = self._frames.chunks or (1, 1)
            line = self.shape[2] * self.dtype.itemsize
            blocks = np.unique(frames[~self._kept[frames]] // deep)
            step = max(_TILE // (deep * tall * line), 1) * tall
            rows = self._rows
            bands = [
                range(max(top, rows.start), min(top + step, rows.stop))
                for top in range(rows.start // tall * tall, rows.stop, step)
            ]
            # Small frames are taken several at a time, but so that every core gets some.
            together = max(min(_TILE // (deep * len(rows) * line), len(blocks) // (2 * thread_count())), 1)
            wanted = [
                (blocks[k : k + together, None] * deep + np.arange(deep)).ravel()
                for k in range(0, len(blocks), together)
            ]
            wanted = [some[some < len(self)] for some in wanted]
            tiles = [(some, band) for some in wanted for band in bands]
            if tiles:
                spread(self._decode, len(tiles), 10 * len(blocks) * deep * len(rows) * line, tiles)
                self._kept[np.concatenate(wanted)] = True

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        wanted = range(self.shape[1])[rows]
        gone = self._file is None and self._memory is None
        if gone or not (wanted and wanted[0] in self._rows and wanted[-1] in self._rows):
            return self._frames._read(frames, rows)
        if not self._kept[frames].all():
            self._keep(frames)
        own = slice(wanted[0] - self._rows.start, wanted[-1] - self._rows.start + 1, wanted.step)
        if self._memory is not None:
            return self._memory[frames, own]
        with self._writing or nullcontext():
            mapped = np.memmap(self._file, self.dtype, "r", 0, self._shape)
        return np.asarray(mapped[:, own][frames])
