"""A folder of TIFF or FITS frames that a scanner is still filling."""

import time
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tomogpu.common.messages import note, warn
from tomogpu.io import assembly, folders, formats, load, names, tiff
from tomogpu.io.scan import Scan
from tomogpu.io.scanners import Description
from tomogpu.run.feed import Feed, with_all_angles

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


def _numbers(series: names.Series) -> list[int]:
    """Return the files' own; or, where those are degrees, how many steps each lies from the lowest."""
    numbers = np.array(series.numbers)
    is_counted = series.degrees is None or not np.array_equal(numbers, series.degrees)
    if len(numbers) < 2 or (is_counted and not np.any(numbers % 1)):
        return numbers.astype(int).tolist()
    steps = np.diff(numbers)
    return np.r_[0, np.cumsum(np.rint(steps / np.quantile(steps, 0.25)).clip(1))].astype(int).tolist()


class Incoming(Feed):
    """Tells which files are whole, and which view each is."""

    def __init__(
        self,
        path: Path,
        count: int,
        first: int | None,
        log: Description | None,
        skip: Collection[Path],
        needs_angles: bool,
    ) -> None:
        self.log, self._skip = log, skip
        self.takes_flats = log is None
        self._lowest = 0
        self._closing: Path | None = None
        self._path, self._first, self._needs_angles = path, first, needs_angles
        self.count = self._count = count
        self._seen: dict[Path, tuple[Any, float]] = {}
        self.whole: dict[Path, Any] = {}
        self._resolved: dict[Path, Path] = {}
        self._known: tiff.KnownFrames = {}
        self._name: str | None = None
        self._views: dict[int, Path] = {}
        self._degrees: dict[Path, float] = {}
        self._full_since: dict[str, float] = {}
        self.references = folders.References()
        self.unread: list[Path] = []

    @property
    def views(self) -> dict[int, Path]:
        return self._views

    @property
    def inputs(self) -> list[Path]:
        return self.references.files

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

    def _series_in(self, folder: Path) -> list[names.Series]:
        files = assembly.files_in(folder, *_SUFFIXES)
        if self._skip:
            self._resolved |= {file: file.resolve() for file in files if file not in self._resolved}
            files = [file for file in files if self._resolved[file] not in self._skip]
        return names.series_of(files)

    def _likeliest(self, found: list[names.Series]) -> names.Series | None:
        """Return the longest series that may be the views. One or two stray files make none."""
        found = [series for series in found if len(series.files) >= min(self._count, _SERIES)]
        likely = [own for own in found if "#" in own.name and not (names.role(own.name) or names.is_passing(own.name))]
        # A sample may have "dark" or "temp" in its name, but other series are seldom as many as the views, for long.
        for series in found:
            if len(series.files) >= self._count and not names.only_role(series.name, ""):
                since = self._full_since.setdefault(series.name, time.monotonic())
                if not names.is_passing(series.name) or time.monotonic() - since > _SETTLE_BLANK:
                    likely.append(series)
        return next(iter(likely), None)

    def _files(self) -> tuple[str | None, dict[int, Path], folders.References]:
        """Return the views' name, their files by their numbers, and the references."""
        if self.log:
            return self.log.prefix, self.log.frames(), folders.References()
        places = [self._path, *folders.subfolders_for_views(self._path)]
        within = {place: self._series_in(place) for place in places}
        likely = [(series, place) for place in places if (series := self._likeliest(within[place]))]
        if not likely:
            return None, {}, folders.References()
        views, place = max(likely, key=lambda pair: len(pair[0].files))
        found = within[place] + (within[self._path] if place != self._path else [])
        # Some cameras write each frame in both formats.
        alike = [series for series in found if formats.read_as(series.files[0]) is formats.read_as(views.files[0])]
        roles = {names.role(series.name) for series in alike}
        found = alike + [series for series in found if names.role(series.name) not in roles]
        found.remove(views)
        self._degrees = {} if views.degrees is None else dict(zip(views.files, views.degrees, strict=True))
        files = dict(zip(_numbers(views), views.files, strict=True))
        return str(place.relative_to(self._path) / views.name), files, folders.references_for(place, views.name, found)

    def look(self) -> None:
        """Renew `views` and `references`. Views wait while a reference is being written."""
        name, files, references = self._files()
        known = files.values() if name else assembly.files_in(self._path, *_SUFFIXES)
        self.unread = [path for path in (*known, *references.files) if not self._is_whole(path)]
        self.lack = "".join(f"{path.name} is not a whole {formats.read_as(path).name} file" for path in self.unread[:1])
        unread = set(self.unread)
        if not name or unread >= set(files.values()) or unread & set(references.files):
            return
        first = min(files) if self._first is None else self._first
        files = {number: path for number, path in files.items() if number >= first}
        self._lowest = first
        self._closing = files.pop(first + self._count, None)  # one more frame may close the turn
        if outside := [path.name for number, path in files.items() if number - first >= self._count]:
            raise ValueError(
                f"{outside[0]} is none of the {self._count} views from number {first} on; check --frames and --first"
            )
        views = {number - first: path for number, path in files.items() if path not in unread}
        if name != self._name and not self.log:
            note(f"the views are the files named {name}")
        # A late first frame, another series, or a finer step of the degrees gives the files other views.
        places = {path: view for view, path in views.items()}
        if name != self._name or any(places.get(path, view) != view for view, path in self._views.items()):
            self.identity = object()
        self._name, self._views, self.references = name, views, references

    def changed(self) -> bool:
        return any(_stamp(path) != self.whole[path] for path in (*self.references.files, *self._views.values()))

    def scan(self, views: Iterable[int]) -> Scan:
        scan = self._scan_of(views)
        if isinstance(scan.projections, tiff.TiffFrames):
            scan.projections.share(self._known)
        return scan

    def _scan_of(self, views: Iterable[int]) -> Scan:
        files = [self._views[view] for view in sorted(views)]
        if self.log:
            return self.log.scan_of(tiff.TiffFrames([(file, None) for file in files]), self._count)
        scan = folders.scan_of_files(files, self.references, folders.describe(self.references))
        if not (self._needs_angles and self._degrees):
            return scan
        come = sorted(self._views)
        angles = np.deg2rad([self._degrees[self._views[view]] for view in come])
        return with_all_angles(scan, np.array(come), angles, self._count)

    def stamps(self, views: Iterable[int]) -> dict[object, object]:
        return {path: self.whole[path] for path in (*self.references.files, *(self._views[view] for view in views))}

    def conclude(self) -> None:
        if self._closing and not self.log:
            text = f"{self._closing.name} follows the {self._count} views, and is left out; check --frames and --first"
            warn("views-dropped", "drop_views", text)
        if self._first is None and self._lowest > 0 and self._count - 1 not in self._views and not self.lack:
            self.lack = f"the files are taken to start at number {self._lowest}, or else pass --first"

    def described(self) -> Scan | None:
        """Some scanners write their log last."""
        late = None if self.log or len(self._views) < self._count else log_in(self._path)
        if late is None:
            return None
        self.identity = late.log.path
        return late.read()
