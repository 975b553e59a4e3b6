"""Frames whose latest reads are kept, as one row of a thousand files takes long to gather."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from threading import Lock

import numpy as np

from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scan import Scan

_KEPT_BYTES = 2**28


class _Recent(LazyFrames):
    def __init__(self, frames: LazyFrames) -> None:
        super().__init__(frames.path, frames.shape, frames.dtype)
        self._frames = frames
        self._lock = Lock()
        self._kept: OrderedDict[Hashable, np.ndarray] = OrderedDict()

    @property
    def files(self) -> list[Path]:
        return self._frames.files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        key = frames.tobytes(), rows.indices(self.shape[1])
        if (counts := self._kept.get(key)) is None:
            counts = self._frames[frames, rows]
        with self._lock:
            self._kept[key] = counts
            self._kept.move_to_end(key)
            size = sum(part.nbytes for part in self._kept.values())
            while size > _KEPT_BYTES:
                size -= self._kept.popitem(last=False)[1].nbytes
        return counts.copy()


def with_recent_reads(scan: Scan) -> Scan:
    """Return a scan whose projections, if they lie in files, are such frames."""
    return replace(scan, projections=_Recent(scan.projections)) if isinstance(scan.projections, LazyFrames) else scan
