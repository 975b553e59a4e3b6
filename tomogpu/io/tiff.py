"""TIFF: a folder of frames, a file of many pages, or one sinogram."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from tomogpu.common import checks
from tomogpu.io.assembly import files_in, scan_of
from tomogpu.io.lazy import LazyFrames, MappedFrames
from tomogpu.io.scan import Scan

SUFFIXES = (".tif", ".tiff")
_DARK = re.compile(r"(?<![a-z])(dark|drk)|^(df|dc|di)(?![a-z])")
_FLAT = re.compile(r"(?<![a-z])(flat|white|bright|open.?beam)|^(ff|ob|io|ref)(?![a-z])")


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    except PermissionError:
        raise
    except Exception as error:  # a damaged file raises errors of many kinds
        raise ValueError(f"{path.name} is not a readable TIFF image ({error})") from error


class TiffFrames(LazyFrames):
    """Frames from one file each, or from the pages of one file."""

    def __init__(self, files: list[Path], pages: int = 1) -> None:
        self._files, self._pages = [file.absolute() for file in files], pages
        with _opened(files[0]) as file:
            shape, dtype = file.pages.first.shape, file.pages.first.dtype
        super().__init__(files[0].parent if pages == 1 else files[0], (len(files) * pages, *shape), dtype)

    @property
    def files(self) -> list[Path]:
        return self._files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        out = self._empty(frames, rows)
        for index in np.unique(frames // self._pages):
            path = self._files[index]
            with _opened(path) as file:
                for n in np.flatnonzero(frames // self._pages == index):
                    page = file.pages[int(frames[n] % self._pages)]
                    if found := (page.shape, page.dtype) != (self.shape[1:], self.dtype):
                        break
                    if page.is_final:  # stored raw, so only the wanted rows are read
                        stored = page.dtype.newbyteorder(file.byteorder)
                        out[n] = np.memmap(path, stored, "r", page.dataoffsets[0], page.shape)[rows]
                    else:
                        out[n] = page.asarray()[rows]
            if found:
                raise ValueError(
                    f"the frames differ: {path.name} has {page.shape} of {page.dtype}, "
                    f"but the first has {self.shape[1:]} of {self.dtype}"
                )
        return out


def images_in(folder: Path) -> list[Path]:
    """Return a folder's TIFF files."""
    return files_in(folder, *SUFFIXES)


def numbered(files: list[Path], prefix: str) -> dict[int, Path]:
    """Return the files named `prefix` and a number, by that number, ascending."""
    matches = ((re.fullmatch(re.escape(prefix) + r"[_ -]?(\d+)", file.stem, re.IGNORECASE), file) for file in files)
    return dict(sorted((int(match[1]), file) for match, file in matches if match))


def gaps(numbers: list[int]) -> str:
    """Name the numbers that are missing from an ascending series; empty if none is."""
    step = min(np.diff(numbers), default=1)
    spans = [(a + step, b - step) for a, b in itertools.pairwise(numbers) if b - a > step]
    named = [str(a) if a >= b else f"{a} to {b}" for a, b in spans]
    return ", ".join(named[:5]) + (" and more" if len(named) > 5 else "")


def read_file(path: Path) -> Scan:
    """Return the pages of a file as views, or its one page as a sinogram."""
    with _opened(path) as file:
        series, declared = file.series[0], (file.imagej_metadata or {}).get("images", 1)
        pages, offset, stored = len(file.pages), series.dataoffset, series.dtype.newbyteorder(file.byteorder)
        whole = len(file.series) == 1 and "S" not in series.axes
        # The last page's link to a next one is zero, unless the file was cut short.
        file.filehandle.seek(file.pages.next_page_offset)
        link = file.filehandle.read(file.tiff.offsetsize)
    if any(link) or len(link) < 4 or (declared > 1 and series.shape[0] != declared and len(series.shape) < 4):
        raise ValueError(f"it is cut short after {pages} pages")
    frames: LazyFrames | np.ndarray
    if whole and offset is not None:
        frames = MappedFrames(
            path, series.shape if len(series.shape) < 4 else (pages, *series.shape[-2:]), stored, offset
        )
    else:
        frames = TiffFrames([path], pages) if pages > 1 else TiffFrames([path])[0]
    return scan_of(
        frames, {}, ["a TIFF file of views" if frames.ndim == 3 else "a sinogram, a view per row"], logged=None
    )


def _references(files: list[Path], frame: tuple[int, ...]) -> TiffFrames | None:
    if not files:
        return None
    with _opened(files[0]) as file:
        frames = TiffFrames(files, len(file.pages))
    if frames.shape[1:] != frame:
        raise ValueError(f"{files[0].name} has {frames.shape[1:]} pixels, but a projection has {frame}")
    return frames


def sort_series(files: list[Path]) -> tuple[list[str], dict[str, dict[int, Path]]]:
    """Group files into numbered series. Return the names of all but flats and darks, longest first, and all."""
    series: dict[str, dict[int, Path]] = defaultdict(dict)
    for file in files:
        match = re.fullmatch(r"(.*?)(\d+)(\D*)", file.stem.lower())
        name, number = (f"{match[1]}#{match[3]}", int(match[2])) if match else (file.stem.lower(), 0)
        if number in series[name]:
            raise ValueError(f"{file.name} and {series[name][number].name} have the same number")
        series[name][number] = file
    names = [name for name in series if not (_DARK.search(name) or _FLAT.search(name))]
    return sorted(names, key=lambda name: -len(series[name])), series


def reference_files(folder: Path, series: dict[str, dict[int, Path]]) -> tuple[list[Path], list[Path]]:
    """Take the darks and the flats out of `series`, and add those in subfolders."""

    def named(pattern: re.Pattern[str]) -> list[Path]:
        own = [file for name in list(series) if pattern.search(name) for file in series.pop(name).values()]
        folders = [sub for sub in sorted(folder.iterdir()) if sub.is_dir() and pattern.search(sub.name.lower())]
        return own + [file for sub in folders for file in images_in(sub)]

    return named(_DARK), named(_FLAT)


def scan_of_files(views: list[Path], darks: list[Path], flats: list[Path], notes: list[str]) -> Scan:
    """Return the scan of one file a view."""
    frames = TiffFrames(views)
    references = {name: _references(files, frames.shape[1:]) for name, files in (("darks", darks), ("flats", flats))}
    return scan_of(frames, {}, notes, logged=False if flats else None, **references)


def read_folder(folder: Path) -> Scan:
    """Return the longest numbered series in a folder, with the files named as flats and darks."""
    names, series = sort_series(files := images_in(folder))
    # A sample may have "flat" in its name; a series with only single files beside it is the scan.
    longest = sorted(series, key=lambda name: -len(series[name]))
    names = names if names and (len(series[names[0]]) > 1 or len(series[longest[0]]) == 1) else longest
    if not names:
        raise ValueError("the folder holds no scan: no TIFF frames, and no single file of a known format")
    if len(names) > 1 and 2 * len(series[names[1]]) > len(series[names[0]]):
        raise ValueError(f"the folder holds two series, {names[0]} and {names[1]}; give each a folder of its own")
    numbers = sorted(views := series.pop(names[0]))
    if len(numbers) == 1 and not series:
        return read_file(views[numbers[0]])
    if missing := gaps(numbers):
        checks.warn(
            f"the numbers of {names[0]} skip {missing}; if views are missing, list the others' angles in a file"
        )
    darks, flats = reference_files(folder, series)
    notes = [
        f"a folder of {len(files)} TIFF files, with views from {views[numbers[0]].name} to {views[numbers[-1]].name}"
    ]
    for role, chosen in (("darks", darks), ("flats", flats)):
        notes += [f"{role}: {', '.join(sorted({re.sub('[0-9]+', '#', file.name) for file in chosen}))}"] * bool(chosen)
    notes += [f"left out: {', '.join(series)}"] * bool(series)
    return scan_of_files([views[number] for number in numbers], darks, flats, notes)
