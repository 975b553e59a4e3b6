"""Gatan's DigitalMicrograph: a tilt series as one stack, or as a file for each tilt."""

import math
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogpu.io import layouts, named
from tomogpu.io.angles import radians
from tomogpu.io.assembly import not_applied, scan_of, stamp_of
from tomogpu.io.gatan_tags import Block, Tags, read_tags
from tomogpu.io.lazy import LazyFrames, MappedFrames
from tomogpu.io.limits import check_shape
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan
from tomogpu.io.stacked import stacked
from tomogpu.io.units import length_unit

_TYPES = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8", 14: "u1", 39: "i8", 40: "u8"}
_DEGREES = r"(?<![a-z])deg|°"


class _Scale(NamedTuple):
    """The index or the sample `k` stands for ``(k - origin) * step``."""

    origin: float
    step: float
    unit: str


class _Image(NamedTuple):
    shape: tuple[int, ...]
    dtype: str
    """Empty for colours and complex numbers."""
    data: Block
    axes: list[_Scale]
    brightness: _Scale
    tilts: list[float]
    """In degrees: of each frame of a stack, or of the stage for a single one. There may be none."""


def _at(tags: object, *names: str) -> Any:
    """Return what lies at the end of a path; an empty directory if nothing does."""
    for name in names:
        tags = tags.get(name, {}) if isinstance(tags, dict) else {}
    return tags


def _text(tag: object) -> str:
    return tag.text.strip() if isinstance(tag, Block) else ""


def _numbers(*tags: object) -> list[float]:
    return [tag for tag in tags if isinstance(tag, int | float)]


def _scale(tags: object) -> _Scale:
    origin = _numbers(_at(tags, "Origin")) or [0]
    step = _numbers(_at(tags, "Scale")) or [1]
    return _Scale(origin[0], step[0], _text(_at(tags, "Units")))


def _tilts(tags: Tags, shape: tuple[int, ...], along: _Scale) -> list[float]:
    if len(shape) == 2:
        return _numbers(_at(tags, "Microscope Info", "Stage Position", "Stage Alpha"))
    about = _at(tags, "Meta Data", "Dimension info", "2")
    # The entries are named by their frames' numbers, and sorted as texts.
    listed = _numbers(*(_at(about, "Data", str(k)) for k in range(shape[0])))
    if len(listed) == shape[0] and re.search(_DEGREES, _text(_at(about, "Label")).lower()):
        return listed
    return [(k - along.origin) * along.step for k in range(shape[0])] if re.match(_DEGREES, along.unit.lower()) else []


def _image(entry: Tags, order: str) -> _Image:
    about = _at(entry, "ImageData")
    sizes = _at(about, "Dimensions")
    shape = tuple(map(int, _numbers(*sizes.values())))[::-1] if isinstance(sizes, dict) else ()
    if not (shape and isinstance(data := _at(about, "Data"), Block)):
        raise ValueError("one of its images has no size or no data")
    check_shape(shape)
    axes = [_scale(_at(about, "Calibrations", "Dimension", str(k))) for k in reversed(range(len(shape)))]
    kind = _TYPES.get(int(sum(_numbers(_at(about, "DataType")))), "")
    brightness = _scale(_at(about, "Calibrations", "Brightness"))
    return _Image(shape, kind and order + kind, data, axes, brightness, _tilts(_at(entry, "ImageTags"), shape, axes[0]))


@lru_cache(maxsize=1024)
def _images(path: Path, stamp: tuple[int, int]) -> dict[str, _Image]:
    """Return all but the thumbnails: by their names, or by their places if those do not tell them apart."""
    tags, order = read_tags(path)
    small = [str(_at(thumbnail, "ImageIndex")) for thumbnail in _at(tags, "Thumbnails").values()]
    entries = {place: entry for place, entry in _at(tags, "ImageList").items() if place not in small}
    titles = [_text(_at(entry, "Name")) for entry in entries.values()]
    return {
        title if title and titles.count(title) == 1 else f"image{place}": _image(entry, order)
        for title, (place, entry) in zip(titles, entries.items(), strict=True)
    }


def _chosen(path: Path, dataset: str | None = None) -> _Image:
    images = _images(path.absolute(), stamp_of(path))
    grey = {name: image.shape for name, image in images.items() if image.dtype}
    if images and not grey:
        raise ValueError("it is in colour, or complex; projections must be grey")
    return images[named.views_among(grey, dataset)]


def _mapped(path: Path, image: _Image, shape: tuple[int, ...]) -> LazyFrames:
    if math.prod(shape) * np.dtype(image.dtype).itemsize != image.data.size:
        raise ValueError(f"it claims {image.shape} of {np.dtype(image.dtype).name}, but has {image.data.size} bytes")
    return MappedFrames(path, shape, image.dtype, image.data.offset)


def _frames(path: Path) -> LazyFrames:
    image = _chosen(path)
    return _mapped(path, image, (1, *image.shape)[-3:])


def frames_in(files: list[Path], notes: list[str]) -> LazyFrames:
    """Return the frames of some files."""
    return stacked(files, _frames)


def _stated(image: _Image, layout: str, tilts: list[float], notes: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parts of the geometry, and the fields of a scan, that an image's tags give."""
    axes = dict(zip(layout.split(",")[::-1], image.axes[::-1], strict=False))
    across = axes.get("column", _Scale(0, 1, ""))
    down = axes.get("row", across)
    unit = length_unit(across.unit)
    scaled = unit and unit == length_unit(down.unit) and all(0 < axis.step < np.inf for axis in (down, across))
    angles = radians(np.array(tilts if layout.startswith("view") else []), "degrees", notes)
    notes += [] if angles is None else ["the angles are the tilts in the tags"]
    origin, step, _ = image.brightness
    calibration = f"the calibration of the values, (stored - {origin:g}) x {step:g}"
    notes += not_applied("the tags", {calibration: (origin, step) != (0, 1)})
    parts = {"angles": angles, "pixel_size": (down.step, across.step) if scaled else None}
    return parts, {"unit": unit.symbol if unit and scaled else None, "zero_known": False}


def stated_by(files: list[Path], layout: str, notes: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parts of the geometry, and the fields of a scan, that the files of a series give."""
    try:
        images = [_chosen(file) for file in files]
    except ValueError:  # it is named if it is needed
        return _stated(_chosen(files[0]), layout, [], notes)
    tilts = [tilt for image in images for tilt in image.tilts] if all(image.tilts for image in images) else []
    return _stated(images[0], layout, tilts, notes)


def read(path: Path, reading: Reading) -> Scan:
    """Return a stack as views, or one image as a sinogram."""
    image = _chosen(path, reading.dataset)
    notes = [f"a DigitalMicrograph {'stack' if len(image.shape) == 3 else 'image, as a sinogram'}"]
    tilts = image.tilts if len(image.shape) == 3 else []
    layout = layouts.chosen(image.shape, reading, notes, angles=len(tilts))
    parts, known = _stated(image, layout, tilts, notes)
    frames = layouts.arranged(_mapped(path, image, image.shape), layout)
    return scan_of(frames, parts, notes, logged=None, layout=layout, **known)
