"""Where a run keeps the frames that it has decoded, so that each is decoded once however many slabs need it."""

import math
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tomogpu.common import machine
from tomogpu.common.messages import note, warn
from tomogpu.io.decoded import Decoded
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scan import Scan

# Decoded frames stay in memory if they take at most this share of what is free, and no budget is set.
_SHARE_OF_MEMORY = 0.1
# They may take this share of the disk that the volume leaves free.
_SHARE_OF_DISK = 0.9


class Scratch(ExitStack):
    """Its file has no name, so even a killed run leaves nothing behind."""

    def __init__(self, folder: Any, out: Path | None, budget: int | None) -> None:
        super().__init__()
        self._folder = Path(folder) if folder is not None else out.parent if out else Path(tempfile.gettempdir())
        self._to_file, self._in_memory = out is not None, budget is None and folder is None
        if folder is not None and not self._folder.is_dir():
            raise NotADirectoryError(f"--scratch (scratch=) names {folder}, which is no folder")

    def decoding_once(self, scan: Scan, rows: slice = slice(None), shared: Path | None = None) -> Scan:
        """Return the scan with these rows kept, if they are costly. For a cluster, they go to a `shared` folder."""
        frames = scan.projections
        if not isinstance(frames, LazyFrames) or not frames.chunks or frames.ndim < 3:
            return scan
        height = len(range(frames.shape[1])[rows])
        size, folder = len(frames) * height * frames.shape[2] * frames.dtype.itemsize, shared or self._folder
        if self._in_memory and not shared and size <= _SHARE_OF_MEMORY * machine.free_memory():
            return replace(scan, projections=Decoded(frames, rows, None))
        try:
            volume = 4 * height * math.prod(frames.shape[2:] * 2) * self._to_file
            if size > _SHARE_OF_DISK * (shutil.disk_usage(folder).free - volume):
                raise OSError(f"it lacks {machine.size_text(size)}")
            create = partial((folder / "frames").open, "w+b") if shared else partial(tempfile.TemporaryFile, dir=folder)
            file: Any = self.enter_context(create())
            decoded = Decoded(frames, rows, file)
        except OSError as error:
            warn(
                "scratch-unusable",
                "scratch",
                f"the decoded frames cannot be kept in {folder} ({error}), so each slab decodes them again; --scratch "
                "(scratch=) names another folder",
            )
            return scan
        note(f"the decoded frames, {machine.size_text(size)}, are kept in {folder.absolute()} during the run")
        if shared:
            decoded.keep_all()
        return replace(scan, projections=decoded)
