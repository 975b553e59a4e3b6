"""A folder of TIFF or FITS frames that a scanner is still filling."""

import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tomogpu.common.messages import note
from tomogpu.io import assembly, folders, formats, load, names, tiff
from tomogpu.io.scan import Scan
from tomogpu.io.scanners import Description

# In seconds: for which a file must stay the same to count as written.
# One that ends in zeros may have been given its full size beforehand, and must stay so for longer.
_SETTLE, _SETTLE_BLANK = 0.5, 5.0
# So many files make a series.
_SERIES = 3
_SUFFIXES = *tiff.SUFFIXES, *formats.suffixes_of("FITS")


def log_in(folder: Path) -> Description | None:
    """Return what the scanner's log in a folder says, if there is one."""
    if len(logs := load.logs_in(folder)) > 1:
        raise ValueError(f"{folder} holds several scans: {', '.join(log.name for log in logs)}")
    return load.described(logs[0]) if logs else None


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        return assembly.stamp_of(path)
    except FileNotFoundError:
        return None


def _tiff_is_filled(path: Path) -> bool:
    """Say whether a file's last samples are not blank. One that is cut short raises an error."""
    with tifffile.TiffFile(path) as file:
        end = max(max(np.add(page.dataoffsets, page.databytecounts)) for page in file.pages)
        if end > file.filehandle.size or not all(file.pages.first.databytecounts):
            raise EOFError
        tail = min(64, file.pages.first.databytecounts[-1])
        file.filehandle.seek(end - tail)
        return any(file.filehandle.read(tail))


def _fits_is_filled(path: Path) -> bool:
    """The same for FITS, whose blank samples may stand for any one value."""
    frames = folders.frames_in([path], [])
    tail = np.asarray(frames[-1:, -1:]).ravel()[-32:]
    return bool((tail != tail[-1]).any())


class Incoming:
    """Tells which files are whole, and which view each is."""

    def __init__(
        self, path: Path, count: int, first: int | None, log: Description | None, skip: Collection[Path]
    ) -> None:
        self.log, self._skip = log, skip
        self._path, self._count, self._first = path, count, first
        self._seen: dict[Path, tuple[Any, float]] = {}
        self.whole: dict[Path, Any] = {}
        self._name: str | None = None
        self.views: dict[int, Path] = {}
        self.references = folders.References()
        self.unread: list[Path] = []

    def _is_whole(self, path: Path) -> bool:
        stamp, now = _stamp(path), time.monotonic()
        if tiff.is_png(path):  # a reference from a folder that is not being filled
            self.whole[path] = stamp
        if path in self.whole and self.whole[path] == stamp:
            return True
        if path not in self._seen or self._seen[path][0] != stamp:
            self._seen[path] = stamp, now
        if now - self._seen[path][1] < _SETTLE:
            return False
        try:
            filled = _fits_is_filled(path) if formats.read_as(path).name == "FITS" else _tiff_is_filled(path)
            whole = filled or now - self._seen[path][1] >= _SETTLE_BLANK
        except ImportError:
            raise
        except Exception:  # a file that is cut short raises errors of many kinds
            whole = False
        if whole:
            self.whole[path] = stamp
        return whole

    def _files(self) -> tuple[dict[int, Path], folders.References]:
        """Return the views' files by their numbers, and the references."""
        if self.log:
            self._name = self.log.prefix
            return self.log.frames(), folders.References()
        found = names.series_of(
            [file for file in assembly.files_in(self._path, *_SUFFIXES) if file.resolve() not in self._skip]
        )
        likely = [series for series in found if "#" in series.name and not names.role(series.name)]
        # A sample may have "dark" in its name, but references are seldom as many as the views.
        likely += [
            series for series in found if len(series.files) >= self._count and not names.only_role(series.name, "")
        ]
        views = next((series for series in found if series.name == self._name) if self._name else iter(likely), None)
        if views is None:
            return {}, folders.References()
        if not self._name and len(views.files) >= min(self._count, _SERIES):  # one or two stray files make no series
            self._name = views.name
            note(f"the views are the files named {views.name}")
        # Some cameras write each frame in both formats.
        alike = [series for series in found if formats.read_as(series.files[0]) is formats.read_as(views.files[0])]
        roles = {names.role(series.name) for series in alike}
        found = alike + [series for series in found if names.role(series.name) not in roles]
        found.remove(views)
        return dict(zip(map(int, views.numbers), views.files, strict=True)), folders.references_for(
            self._path, views.name, found
        )

    def look(self) -> None:
        """Renew `views` and `references`. Views wait while a reference is being written."""
        files, references = self._files()
        self.unread = [path for path in (*files.values(), *references.files) if not self._is_whole(path)]
        if not self._name or set(self.unread) >= set(files.values()) or set(self.unread) & set(references.files):
            return
        first = self._first = min(files) if self._first is None else self._first
        if self.log:  # one more frame may close the turn
            files.pop(first + self._count, None)
        if outside := [path.name for number, path in files.items() if not 0 <= number - first < self._count]:
            raise ValueError(
                f"{outside[0]} is none of the {self._count} views from number {first} on; check --frames and --first"
            )
        self.views = {number - first: path for number, path in files.items() if path not in self.unread}
        self.references = references

    def changed(self) -> bool:
        """Say whether a file that was whole at the last look has been written again."""
        return any(_stamp(path) != stamp for path, stamp in self.stamps(self.views).items())

    def scan(self, views: Any) -> Scan:
        """Return the scan of some views."""
        files = [self.views[view] for view in sorted(views)]
        if self.log:
            return self.log.scan_of(tiff.TiffFrames([(file, None) for file in files]), self._count)
        return folders.scan_of_files(files, self.references, folders.describe(self.references))

    def stamps(self, views: Any) -> dict[Path, Any]:
        """Return the state of the references and of some views."""
        return {path: self.whole[path] for path in (*self.references.files, *map(self.views.get, views)) if path}
