"""FITS, as neutron cameras write it: a frame in each file, a cube, or a frame in each extension."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple

import numpy as np

from tomogpu.io import named
from tomogpu.io.angles import radians
from tomogpu.io.lazy import Frames, LazyFrames, MappedFrames
from tomogpu.io.limits import check_shape
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan
from tomogpu.io.stacked import stacked
from tomogpu.io.text import is_number

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# Python's filters of warnings are shared by all threads.
_QUIET = RLock()
# The standard has no card for a sample's turn. These are the names that say so plainly.
_ANGLE_CARD = re.compile(r"((ROT|ROTATION|TOMO|SAMPLE)[-_ ]?)?ANG(LE)?|THETA|OMEGA|ROTATION")


class _Image(NamedTuple):
    """What the header of one unit says."""

    unit: int
    name: str
    shape: tuple[int, ...]
    stored: np.dtype
    offset: int | None
    """Of its samples in the file; None if they are compressed."""
    zero: float
    scale: float
    blank: int | None
    quantity: str

    @property
    def dtype(self) -> np.dtype:
        """That of its values. The standard has one type of integer of each size, and an offset stands for the other."""
        kind, size = self.stored.kind, self.stored.itemsize
        if self.blank is None and (self.zero, self.scale) == (0, 1):
            return np.dtype(f"{kind}{size}")
        if self.blank is None and (kind, self.zero, self.scale) in (("i", 2 ** (8 * size - 1), 1), ("u", -128, 1)):
            return np.dtype(f"{'u' if kind == 'i' else 'i'}{size}")
        return np.dtype(np.float32)

    def values(self, samples: np.ndarray) -> np.ndarray:
        """Return what stored samples stand for. Those that are marked as blank are NaN."""
        if self.dtype.kind != "f":
            return samples.astype(self.dtype) + self.dtype.type(int(self.zero))
        values = samples if (self.zero, self.scale) == (0, 1) else self.zero + self.scale * samples.astype(float)
        return values if self.blank is None else np.where(samples == self.blank, np.nan, values)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        from astropy.io import fits
    except ImportError:
        raise ImportError(f"{path.name} is a FITS file, which needs astropy: pip install 'tomogpu[fits]'") from None
    try:
        with _QUIET, warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # cameras bend the standard
            yield fits.open(file, memmap=False, do_not_scale_image_data=True, ignore_missing_end=True)
    except PermissionError:
        raise
    except Exception as error:  # a damaged file raises errors of many kinds
        raise ValueError(f"it is not a readable FITS file ({error})") from error


def _images(path: Path) -> list[_Image]:
    with path.open("rb") as file:
        packed = file.read(6) != b"SIMPLE"
    found = []
    with _opened(path) as units:
        for index, unit in enumerate(units):
            if not (unit.is_image and unit.shape and all(unit.shape)):
                continue
            header = unit.header
            shape = tuple(unit.shape)
            while len(shape) > 2 and shape[0] == 1:
                shape = shape[1:]
            offset = None if packed or hasattr(unit, "compression_type") else unit.fileinfo()["datLoc"]
            blank = header.get("BLANK") if header["BITPIX"] > 0 else None
            meaning = float(header.get("BZERO", 0)), float(header.get("BSCALE", 1)), blank, str(header.get("BUNIT", ""))
            found.append(_Image(index, unit.name, shape, np.dtype(_TYPES[header["BITPIX"]]), offset, *meaning))
    return found


def _arrays(path: Path) -> dict[str, list[_Image]]:
    """Return the images by name. Frames of one kind whose names differ only in a number are one array."""
    groups = defaultdict(list)
    for image in _images(path):
        name = re.sub(r"[\W_]*\d+$", "", image.name) if image.unit else "PRIMARY"
        groups[(name, image.shape, image.dtype) if len(image.shape) == 2 else image.unit].append(image)
    found = list(groups.values())
    if len(found) > 1 and not found[0][0].unit:  # the first unit has no name, and may be the first frame
        first, second = found[0][0], found[1][0]
        if (first.shape, first.dtype, first.unit + 1) == (second.shape, second.dtype, second.unit) and (
            len(found[1]) > 1 and not named.is_reference(second.name)
        ):
            found[:2] = [found[0] + found[1]]
    own = [re.sub(r"[\W_]*\d+$", "", images[0].name) if len(images) > 1 else images[0].name for images in found]
    return {
        name if name and own.count(name) == 1 else f"{name}{images[0].unit}": images
        for name, images in zip(own, found, strict=True)
    }


class FitsFrames(LazyFrames):
    """A cube, or some images of one shape."""

    def __init__(self, path: Path, images: list[_Image]) -> None:
        first = images[0]
        check_shape(shape := first.shape if len(first.shape) > 2 else (len(images), *(1, *first.shape)[-2:]))
        super().__init__(path, shape, first.dtype)
        self._images = images
        self._each = shape[0] // len(images)
        self._blocks = [
            None if image.offset is None else MappedFrames(path, (self._each, *shape[1:]), image.stored, image.offset)
            for image in images
        ]
        self.chunks = None if all(self._blocks) else (self._each, shape[1])

    def _unpacked(self, places: np.ndarray) -> dict[int, np.ndarray]:
        """Return the samples of those of some images that are compressed."""
        packed = [k for k in places if not self._blocks[k]]
        if not packed:
            return {}
        with _opened(self.path) as units:
            return {k: units[self._images[k].unit].data.reshape(-1, *self.shape[1:]) for k in packed}

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        out = self._empty(frames, rows)
        holders, inner = np.divmod(frames, self._each)
        unpacked = self._unpacked(np.unique(holders))
        for k in np.unique(holders):
            own = inner[holders == k]
            block = self._blocks[k]
            out[holders == k] = self._images[k].values(block._read(own, rows) if block else unpacked[k][own, rows])
        return out


def _first_array(path: Path) -> LazyFrames:
    if not (found := [images for images in _arrays(path).values() if len(images[0].shape) > 1]):
        raise ValueError("it is a FITS file without an image")
    return FitsFrames(path, found[0])


def frames_in(files: list[Path], notes: list[str]) -> LazyFrames:
    """Return the frames of some files: of each one's first image or stack."""
    return stacked(files, _first_array)


def _angle_cards(path: Path) -> dict[str, tuple[float, str]]:
    """Return the number and the comment of each card that is named as an angle."""
    with _opened(path) as units:
        header = next(unit.header for unit in units if unit.is_image and unit.shape)
        cards = {key: header.cards[key] for key in header if _ANGLE_CARD.fullmatch(key.upper())}
        return {key: (float(card.value), card.comment) for key, card in cards.items() if is_number(str(card.value))}


def stated_by(files: list[Path], layout: str, notes: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parts of the geometry, and the fields of a scan, that the headers of a series give."""
    try:
        first = _angle_cards(files[0]) if layout.startswith("view") else {}
        middle = _angle_cards(files[len(files) // 2]) if first else {}
        changing = [key for key in first.keys() & middle.keys() if first[key] != middle[key]]
        listed = [_angle_cards(file)[changing[0]][0] for file in files] if len(changing) == 1 else []
    except (ValueError, KeyError):  # a damaged file is named if it is needed
        listed = []
    if not listed:
        return {}, {}
    notes.append(f"the angles are those of the card {changing[0]}")
    unit = next(iter(re.findall(r"\b(?:deg|m?rad)(?=\b|ree|ian)", first[changing[0]][1].lower())), "")
    return {"angles": radians(np.array(listed), unit, notes)}, {"angle_unit_known": bool(unit)}


def read(path: Path, reading: Reading) -> Scan:
    """Return a cube or a stack as views, or one image as a sinogram."""
    arrays = _arrays(path)
    shapes = {name: (len(own), *own[0].shape) if len(own) > 1 else own[0].shape for name, own in arrays.items()}

    def opened(name: str) -> Frames:
        frames = FitsFrames(path, arrays[name])
        return frames if len(shapes[name]) == 3 else frames[0]

    return named.scan_among(shapes, opened, reading, "a FITS file", lambda name: arrays[name][0].quantity.lower())
