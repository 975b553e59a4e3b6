"""What the lab scanners' folders share: a log, and numbered frames that are checked against it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.io import names, tiff
from tomogpu.io.assembly import files_in, scan_of
from tomogpu.io.lazy import Frames
from tomogpu.io.limits import check_shape
from tomogpu.io.scan import Scan
from tomogpu.io.text import Log


@dataclass
class Description:
    """What a log says of a scan. It needs no frames, so it also serves while they are being taken."""

    log: Log
    folder: Path
    prefix: str
    keys: tuple[str, str, str]
    """Those of the number of views, of rows and of columns."""
    parts: Mapping[str, object]
    """Of the geometry, but for those below."""
    notes: list[str]
    step: float | None
    """Between two views, in degrees."""
    start: float = 0.0
    listed: np.ndarray | None = None
    """Each view's angle from the start, if there is a list."""
    off_middle: tuple[float | None, float] = (0.0, 0.0)
    """How far the source's plane lies below the middle row, and the axis to the right of the middle column."""
    white: float | None = None
    unit: str = "mm"
    separator: str = "[_ -]?"
    closes_turn: bool = False
    """Whether one frame more than the log counts repeats the first."""
    files: list[Path] = field(default_factory=list)
    shifts: np.ndarray | None = None
    """From a table of drift, as a scan's context has them."""

    @property
    def count(self) -> float | None:
        """The number of views."""
        return self.log.number(self.keys[0], whole=True)

    def frames(self) -> dict[int, Path]:
        """Return the frames that are there, by their numbers."""
        images = files_in(self.folder, *tiff.SUFFIXES) if self.folder.is_dir() else []
        return names.numbered(images, self.prefix, self.separator, self.count)

    def angles(self, views: int) -> np.ndarray | None:
        """Return the angles of so many views."""
        check_shape((views,))
        if self.listed is not None:
            return self.start + (self.listed[:views] if len(self.listed) == views + 1 else self.listed)
        return None if self.step is None else self.start + np.deg2rad(self.step * np.arange(views))

    def scan_of(self, frames: Frames, views: int) -> Scan:
        """Return the scan of some frames, with the geometry of all `views`."""
        for key, size in zip(self.keys[1:], frames.shape[1:], strict=True):
            if self.log.number(key, whole=True) not in (None, size):
                raise ValueError(
                    f"{self.log.path.name} has {key}={self.log.text(key)}, but the frames are {frames.shape[1:]}"
                )
        down, right = self.off_middle
        _, rows, columns = frames.shape
        parts: dict[str, object] = {"beam": "cone", "angles": self.angles(views), "center": (columns - 1) / 2 + right}
        parts["center_row"] = None if down is None else (rows - 1) / 2 + down
        parts.update(self.parts)
        parts["required"] = None if parts.get("pixel_size") else ("pixel_size",)
        flats = np.broadcast_to(np.float32(min(self.white, 1e30)), (1, rows, columns)) if self.white else None
        known = {"flats": flats, "unit": self.unit, "files": (self.log.path, *self.files)}
        if self.shifts is not None and len(frames) == views:
            fits = 0 <= len(self.shifts) - views <= 1 and np.abs(self.shifts).max() < max(rows, columns)
            known |= {"shifts": self.shifts[:views]} if fits else {}
            if not fits:
                warn(
                    "file-shifts-unusable",
                    "align",
                    f"{self.files[0].name} does not list a shift for each of the {views} views, so it is not applied",
                )
        return scan_of(frames, parts, self.notes, direction_known=False, growing=len(frames) < views, **known)

    def read(self) -> Scan:
        """Return the finished scan. Scanners may count, or store, one frame more than they use."""
        log = self.log
        files = self.frames()
        count = self.count
        if not files:
            where = "beside it" if self.folder == log.path.parent else f"in {self.folder}"
            raise ValueError(f"{log.path.name} describes frames named {self.prefix} and a number, but none is {where}")
        if missing := names.gaps(list(files)):
            raise ValueError(f"the frames of {self.prefix} skip {missing}")
        if count is not None and abs(len(files) - count) > 1:
            raise ValueError(
                f"{log.path.name} has {self.keys[0]}={log.text(self.keys[0])}, but there are {len(files)} frames"
            )
        if count is not None and len(files) < count and min(files) > 1:
            raise ValueError(f"the frames of {self.prefix} start at {min(files)}, and one is missing")
        used = list(files.values())
        if (
            count
            and len(used) > count
            and (self.closes_turn or (self.listed is not None and len(self.listed) == count))
        ):
            self.files.append(used.pop())
            self.notes.append(f"{self.files[-1].name} is one frame more than {log.path.name} counts, and is left out")
        frames = tiff.TiffFrames([(path, None) for path in used])
        return self.scan_of(frames, len(frames))
