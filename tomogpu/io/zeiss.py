"""Zeiss Xradia .txrm and .xrm: an OLE file with a stream for each frame and for each setting."""

import functools
import os
import re
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import olefile

from tomogpu.common.messages import warn
from tomogpu.io.assembly import not_applied, scan_of, stamp_of
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.limits import check_shape
from tomogpu.io.scan import Scan

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_ONE_READER = threading.Lock()


class _Directory(NamedTuple):
    """A parsed file, and the names of its streams in lower case."""

    file: olefile.OleFileIO
    streams: set[str]


@functools.lru_cache(1)
def _directory(path: Path, state: tuple[int, ...]) -> _Directory:
    """Return the parsed file, closed. Parsing thousands of entries anew for each frame would take longer than it."""
    try:
        with path.open("rb") as stream:
            file = olefile.OleFileIO(stream)
            return _Directory(file, {"/".join(name).lower() for name in file.listdir()})
    except PermissionError:
        raise
    except Exception as error:  # a damaged file raises errors of many kinds
        raise ValueError(f"it is not a readable OLE file ({error})") from error


def _parsed(path: Path) -> _Directory:
    return _directory(path, (*stamp_of(path), os.getpid()))


def _values(path: Path, name: str, dtype: str) -> np.ndarray:
    """Return a stream's numbers; none if it is absent."""
    with _ONE_READER, path.open("rb") as stream:
        file, streams = _parsed(path)
        if name.lower() not in streams:
            return np.empty(0, dtype)
        try:
            file.fp = stream
            if file.get_size(name) > path.stat().st_size:
                raise ValueError("it is longer than the file")
            raw = file.openstream(name).read()
        except Exception as error:
            raise ValueError(f"its stream {name} is damaged ({error})") from error
    return np.frombuffer(raw, dtype, len(raw) // np.dtype(dtype).itemsize)


class ZeissFrames(LazyFrames):
    """The frames in some streams."""

    def __init__(self, path: Path, streams: list[str], frame: tuple[int, int], kind: np.ndarray) -> None:
        if len(kind) != 1 or int(kind[0]) not in _TYPES:
            raise ValueError(f"its DataType is {kind.tolist()}; only {list(_TYPES)} can be read")
        super().__init__(path, (len(streams), *frame), _TYPES[int(kind[0])])
        self._streams = streams
        self.chunks = (1, frame[0])

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        out = self._empty(frames, rows)
        for image, frame in zip(out, frames, strict=True):
            values = _values(self.path, self._streams[frame], self.dtype.str)
            if values.size != self.shape[1] * self.shape[2]:
                raise ValueError(f"{self._streams[frame]} has {values.size} pixels, but a frame has {self.shape[1:]}")
            image[...] = values.reshape(self.shape[1:])[rows]
        return out


def read(path: Path) -> Scan:
    """Return the scan: a cone beam in mm, or a parallel one in µm if the file has no real distances."""

    def floats(name: str, count: int | None = None) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return _values(path, name, "<f4")[:count].astype(float)

    def whole(name: str) -> int:
        return int(_values(path, f"ImageInfo/{name}", "<u4")[:1].sum())

    planned = whole("NoOfImages")
    frame = (whole("ImageHeight"), whole("ImageWidth"))
    check_shape((planned, *frame))
    streams = [f"ImageData{k // 100 + 1}/Image{k + 1}" for k in range(planned)]
    present = _parsed(path).streams
    views = next((k for k, name in enumerate(streams) if name.lower() not in present), planned)
    if not views or not all(frame):
        raise ValueError("it is an OLE file, but has no ImageInfo with frames")
    if views < planned:
        warn("file-cut-short", None, f"{path.name} holds only {views} of its {planned} views; the scan was cut short")
    kind = _values(path, "ImageInfo/DataType", "<u4")
    notes = [f"Zeiss Xradia, from {path.name}"]
    frames = ZeissFrames(path, streams[:views], frame, kind)
    flats = None
    for folder in ("referencedata", "multireferencedata"):
        own = sorted(
            (name for name in present if re.fullmatch(rf"{folder}/image\d*", name)), key=lambda name: (len(name), name)
        )
        stored = _values(path, f"{folder}/DataType", "<u4")
        flats = ZeissFrames(path, own, frame, stored if len(stored) else kind) if own else flats

    near, behind, pixel = (
        abs(floats(f"ImageInfo/{name}", 1).sum()) for name in ("StoRADistance", "DtoRADistance", "PixelSize")
    )
    angles = floats("ImageInfo/Angles", views)
    parts: dict[str, object] = {"angles": np.deg2rad(angles) if len(angles) == views and np.ptp(angles) > 0 else None}
    cone = near > 0 and (near, behind) != (1, 1)
    if cone:
        parts |= {
            "beam": "cone",
            "source_axis": near,
            "source_detector": near + behind,
            "required": None if pixel else ("pixel_size",),
        }
    parts["pixel_size"] = (pixel * (near + behind) / near / 1000 if cone else pixel) or None
    moves = [floats(f"Alignment/{axis}-Shifts", views) for axis in "YX"]
    shifts = -np.transpose(moves) if all(len(own) == views for own in moves) else None
    if shifts is not None and not np.abs(shifts).max() < max(frame):
        warn(
            "file-shifts-unusable",
            "align",
            f"{path.name} has shifts of its views that are larger than a frame; they are not applied",
        )
        shifts = None
    energy = floats("ImageInfo/Energy", 1).sum() / 1000
    notes += not_applied(
        path.name,
        {name: round(floats(f"ReconSettings/{name}", 1).sum(), 4) for name in ("BeamHardening", "RotationAngle")},
    )
    monitor = floats("ImageInfo/IonChamberCurrent", views) if whole("IonChamberRead") else None
    unit = "mm" if cone else "um" if pixel else None
    more = {"monitor": monitor, "shifts": shifts, "energy": float(energy) if 0 < energy < 1e4 and not cone else None}
    return scan_of(frames, parts, notes, flats=flats, unit=unit, direction_known=not cone, **more)
