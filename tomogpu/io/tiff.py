"""Frames in image files: TIFF of one page or many, OME-TIFF over several files, and PNG."""

import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tomogpu.common.messages import warn
from tomogpu.io.assembly import not_applied, scan_of_array, stamp_of
from tomogpu.io.formats import suffixes_of
from tomogpu.io.lazy import Adjusted, LazyFrames, MappedFrames
from tomogpu.io.limits import check_shape
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan

SUFFIXES = suffixes_of("TIFF")
Page = tuple[Path, int | None]
"""A file, and a page in it; None if it is taken to have no other."""


class _Refusal(ValueError):
    """Our own reason against a file that the library can read."""


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    except (PermissionError, _Refusal):
        raise
    except Exception as error:  # a damaged file raises errors of many kinds
        raise ValueError(f"{path.name} is not a readable TIFF image ({error})") from error


def is_png(path: Path) -> bool:
    """Say whether a file is named as a PNG image."""
    return path.suffix.lower() == ".png"


def png_image(path: Path) -> np.ndarray:
    """Return a grey PNG image."""
    import imagecodecs

    raw = path.read_bytes()
    try:
        check_shape((1, *struct.unpack(">II", raw[16:24])[::-1]) if raw[12:16] == b"IHDR" else (), at_once=True)
        image = imagecodecs.png_decode(raw)
    except (RuntimeError, ValueError, struct.error) as error:
        raise ValueError(f"{path.name} is not a readable PNG image ({str(error)!a})") from error
    if image.ndim == 3 and image.shape[2] > 2 and np.ptp(image[..., :3], axis=2).any():
        raise ValueError(f"{path.name} is in colour; projections must be grey")
    return image[..., 0] if image.ndim == 3 else image


_Raw = tuple[tuple[int, int], int, np.dtype]
"""Of a frame that is stored raw: its file's stamp, its offset, and its stored type."""
KnownFrames = dict[tuple[tuple[int, ...], np.dtype], dict[Page, _Raw]]
"""Those of each shape and type."""


class TiffFrames(LazyFrames):
    """Frames of one shape and type, each a page of a TIFF file or a PNG image."""

    def __init__(self, pages: list[Page]) -> None:
        self._places = [(path.absolute(), index) for path, index in pages]
        path, index = pages[0]
        if is_png(path):
            first = png_image(path)
        else:
            with _opened(path) as file:
                first = file.pages[index or 0]
        check_shape(shape := (len(pages), *first.shape))
        if len(shape) > 3:
            raise ValueError(f"{path.name} is in colour, or has several samples a pixel; projections must be grey")
        super().__init__(path if len(self.files) == 1 else path.parent, shape, first.dtype)
        is_raw = not isinstance(first, np.ndarray) and first.is_final
        self.chunks = None if is_raw else (1, shape[1])
        self._raw: dict[Page, _Raw] = {}

    def share(self, known: KnownFrames) -> None:
        """Share with other frames where the raw ones lie, so that no file is parsed twice."""
        self._raw = known.setdefault((self.shape[1:], self.dtype), self._raw)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_places" not in state:  # the first release had as many pages in each file
            state["_places"] = [(path, index) for path in state["_files"] for index in range(state["_pages"])]
        vars(self).update({"_raw": {}} | state)

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(path for path, _ in self._places))

    def _check(self, path: Path, frame: np.ndarray | tifffile.TiffPage | tifffile.TiffFrame) -> None:
        if (frame.shape, frame.dtype) != (self.shape[1:], self.dtype):
            raise _Refusal(
                f"the frames differ: {path.name} has {frame.shape} of {frame.dtype}, "
                f"but the first has {self.shape[1:]} of {self.dtype}"
            )

    def _read_raw(self, frame: int, rows: slice, out: np.ndarray) -> bool:
        """Read the rows of a frame that is known to be stored raw, without parsing its file again."""
        path, _ = place = self._places[frame]
        if place not in self._raw:
            return False
        stamp, offset, stored = self._raw[place]
        if stamp != stamp_of(path):
            return False
        wanted = range(self.shape[1])[rows]
        first = wanted.start * self.shape[2]
        count = (wanted[-1] + 1 - wanted.start if wanted else 0) * self.shape[2]
        values = np.fromfile(path, stored, count, offset=offset + first * stored.itemsize)
        if len(values) < count:
            raise _Refusal(f"{path.name} is cut short")
        out[...] = values.reshape(-1, self.shape[2])[:: wanted.step]
        return True

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        out = self._empty(frames, rows)
        wanted = dict[Path, list[int]]()
        for n, frame in enumerate(frames):
            if not self._read_raw(frame, rows, out[n]):
                wanted.setdefault(self._places[frame][0], []).append(n)
        for path, places in wanted.items():
            if is_png(path):
                self._check(path, image := png_image(path))
                out[places] = image[rows]
                continue
            stamp = stamp_of(path)
            with _opened(path) as file:
                for n in places:
                    if (index := self._places[frames[n]][1]) is None and len(_full_pages(file)) > 1:
                        raise _Refusal(f"{path.name} has {len(file.pages)} pages, unlike the other frames")
                    self._check(path, page := file.pages[index or 0])
                    if page.is_final:
                        stored = page.dtype.newbyteorder(file.byteorder)
                        self._raw[path, index] = stamp, page.dataoffsets[0], stored
                    if not self._read_raw(frames[n], rows, out[n]):
                        out[n] = page.asarray(maxworkers=1)[rows]
        return out


def _full_pages(file: tifffile.TiffFile) -> list[int]:
    """Return the pages that are no thumbnails."""
    return [k for k in range(len(file.pages)) if not (k and getattr(file.pages[k], "is_reduced", False))]


def _layout(path: Path) -> LazyFrames | list[Page]:
    """Return the frames of a file, and of any others that its OME header names: as one block, or as pages."""
    with _opened(path) as file:
        pages = len(file.pages)
        declared = (file.imagej_metadata or {}).get("images", 1)
        try:
            check_shape((max(pages, declared), *file.pages.first.shape))
        except ValueError as error:
            raise _Refusal(f"{path.name}: {error}") from None
        # The last page's link to a next one is zero, unless the file was cut short.
        file.filehandle.seek(file.pages.next_page_offset)
        link = file.filehandle.read(file.tiff.offsetsize)
        series = file.series[0]
        stacked = {
            axis: size for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YX" and size > 1
        }
        lacks_images = "S" not in stacked and declared > math.prod(stacked.values())
        if any(link) or len(link) < 4 or lacks_images:
            raise _Refusal(f"{path.name} is cut short after {pages} pages")
        if "S" in stacked or ("C" in stacked and len(stacked) > 1):
            raise _Refusal(
                f"{path.name} has {stacked.get('S') or stacked['C']} channels or colours; save one of them alone"
            )
        if len(series.shape) > 3 and sum(size > 1 for size in series.shape[:-2]) > 1:
            warn(
                "file-hyperstack",
                "views",
                f"{path.name} is a hyperstack of {series.shape[:-2]} frames, which are all taken as the views of one "
                "scan",
            )
        if file.is_ome and len(file.series) > 1 and len(series) > 1:
            raise _Refusal(f"{path.name} holds {len(file.series)} series of images; save one of them alone")
        if file.is_ome and len(file.series) == 1 and series.kind == "ome":
            if lost := sum(page is None for page in series):
                raise _Refusal(
                    f"{lost} of the {len(series)} frames that {path.name} names are in files that are missing"
                )
            return [(Path(page.parent.filehandle.path), page.index) for page in series]
        if len(file.series) == 1 and series.dataoffset is not None and len(series.shape) > 2:
            shape = (math.prod(series.shape[:-2]), *series.shape[-2:])
            stored = series.dtype.newbyteorder(file.byteorder)
            return MappedFrames(path, shape, stored, series.dataoffset)
        return [(path, index) for index in _full_pages(file)]


def pages_of(files: list[Path]) -> list[Page]:
    """Return every page of some files, in their order or in that of an OME header."""
    pages: dict[Page, None] = {}
    taken = set[Path]()
    single = 0.0
    for path in files:
        # Opening each of thousands of files would take long. Its page is checked when it is read.
        if is_png(path) or path.stat().st_size <= single:
            pages[path, None] = None
        elif path.resolve() not in taken:
            found = _layout(path)
            if isinstance(found, LazyFrames):
                with _opened(path) as file:
                    if len(file.pages) < len(found):
                        raise ValueError(f"{path.name} is a stack with one directory, which can only be read alone")
                found = [(path, index) for index in range(len(found))]
            if len(members := {member.resolve() for member, _ in found}) > 1:  # the set names its own order
                pages = {page: None for page in pages if page[0].resolve() not in members}
            pages |= dict.fromkeys(found)
            taken |= members
            single = single or (1.3 * path.stat().st_size if len(found) == 1 else -1)
    return list(pages)


def frames_in(files: list[Path], notes: list[str]) -> LazyFrames:
    """Return the frames of some files, with ImageJ's calibration. What else the first one says is added to `notes`."""
    found = _layout(files[0]) if len(files) == 1 and not is_png(files[0]) else pages_of(files)
    frames = found if isinstance(found, LazyFrames) else TiffFrames(found)
    if is_png(files[0]):
        return frames
    with _opened(files[0]) as file:
        imagej = file.imagej_metadata or {}
        page = file.pages.first
        linear = imagej.get("cf") == 0
        unit = imagej.get("unit", "pixel")
        scale = (float(imagej.get("c0", 0)), float(imagej.get("c1", 1))) if linear else (0, 1)
        side = unit != "pixel" and page.resolution[0] and f"{1 / page.resolution[0]:g} {unit}".replace("\\u00B5", "µ")
        if ome := dict(re.findall(r'PhysicalSizeX(Unit)?="([^"]{1,30})"', page.description)):
            side = f"{ome.get('')} {ome.get('Unit', 'µm')}"
        left_out = {
            "ImageJ's calibration function": "cf" in imagej and not linear,
            f"the pixel size of {side} (--pixel-size and --unit give it)": bool(side),
            "Orientation": page.tags.valueof("Orientation", 1) != 1 and int(page.tags.valueof("Orientation")),
            "white for zero": page.photometric == 0,
        }
        if len(files) == 1 and "<BinaryOnly" in page.description:
            warn(
                "file-of-a-set",
                "scan",
                f"{files[0].name} is one file of an OME-TIFF set; name its folder to read them all",
            )
    notes += not_applied(files[0].name, left_out)
    return frames if scale == (0, 1) else Adjusted(frames, scale=scale)


def read(path: Path, reading: Reading) -> Scan:
    """Return the pages of a file as views, or its one image as a sinogram."""
    notes: list[str] = []
    frames = frames_in([path], notes)
    if len(frames) > 1:
        return scan_of_array(frames, reading, ["a TIFF file of several pages", *notes])
    if isinstance(frames, TiffFrames) and not is_png(path):
        with _opened(path) as file:
            page = file.pages.first
            if page.is_final:
                sinogram = MappedFrames(path, page.shape, page.dtype.newbyteorder(file.byteorder), page.dataoffsets[0])
                return scan_of_array(sinogram, reading, ["one image, as a sinogram", *notes])
    return scan_of_array(frames[0], reading, ["one image, as a sinogram", *notes])
