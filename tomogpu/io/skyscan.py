"""Bruker SkyScan: a .log file beside numbered TIFF frames."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.io import names
from tomogpu.io.assembly import files_in, not_applied
from tomogpu.io.formats import suffixes_of
from tomogpu.io.scanners import Description
from tomogpu.io.text import Log, is_number, read_lines

# The ratio corrects a camera's optics. One beyond this is no such correction.
_MOST_OBLONG = 1.2


def prefix_of(path: Path) -> str:
    """Return the name of the frames that a log describes; empty if it is no SkyScan log."""
    log = Log(path)
    if not (log.text("Rotation Step (deg)") or log.text("Scanner")):
        return ""
    spellings = log.spellings("Filename Prefix")
    if len(spellings) == 1 and "?" not in spellings[0]:
        return spellings[0]
    # The log does not name its code page, but the frames' names show it. If none holds them, they have the log's name.
    images = files_in(path.parent, *suffixes_of("TIFF"))
    forms = [unicodedata.normalize(form, text) for text in spellings for form in ("NFC", "NFD")]
    own = path.stem.removesuffix("_rec")
    return next((prefix for prefix in dict.fromkeys([*forms, own]) if names.numbered(images, prefix)), spellings[0])


def _pixel_size(log: Log, near: float | None, far: float | None) -> float | None:
    """Return the binned pitch in mm. The camera's pixel is given before binning."""
    image = log.number("Image Pixel Size (um)")
    camera = log.number("Camera Pixel Size (um)")
    binning = re.match(r"\d+", log.text("Camera binning", "1"))
    from_camera = camera * int(binning[0]) / 1000 if camera and binning else None
    from_image = image * far / near / 1000 if image and near and far else None
    if from_camera and from_image and abs(from_camera / from_image - 1) > 0.02:
        warn(
            "file-pixel-sizes-disagree",
            "pixel_size",
            f"in {log.path.name} the camera's pixel ({from_camera:.5g} mm) and the image's ({from_image:.5g} mm at "
            "the camera) disagree; the image's is taken, unless you pass --pixel-size",
        )
        return from_image
    return from_camera or from_image


def _sides(log: Log, width: float | None, notes: list[str]) -> float | tuple[float, float] | None:
    """Return a pixel's height and width, if they differ. The log's sizes are widths, as its voxels show."""
    ratio = log.number("CameraXYRatio") or log.number("Camera X/Y Ratio") or 1
    if not width or ratio == 1:
        return width
    if not 1 / _MOST_OBLONG <= ratio <= _MOST_OBLONG:
        notes += not_applied(log.path.name, {"CameraXYRatio": ratio})
        return width
    notes.append(f"by CameraXYRatio={ratio:g}, a pixel is {width / ratio:.6g} mm high and {width:.6g} mm wide")
    return width / ratio, width


def _drift(path: Path) -> np.ndarray:
    """Return the shifts of a table whose lines hold a frame's number, and its correction along x and along y."""
    cells = (
        re.split(r"\s*[;\t]\s*", line.replace(",", "."))
        if re.search(r"[;\t]", line)
        else re.split(r"\s*,\s*|\s+", line)
        for line in read_lines(path)
    )
    table = [[float(word) for word in line[:3]] for line in cells if len(line) >= 3 and all(map(is_number, line[:3]))]
    return -np.array(sorted(table)).reshape(-1, 3)[:, :0:-1]


def describe(path: Path) -> Description:
    """Return what a log says, in mm."""
    log = Log(path)
    prefix = prefix_of(path)
    if not prefix:
        raise ValueError("it is not a SkyScan log: it has no Filename Prefix")
    if log.text("Scanning Trajectory", "round").lower() != "round":
        raise ValueError(f"its Scanning Trajectory is {log.text('Scanning Trajectory')}; only ROUND can be read")
    near = log.number("Object to Source (mm)")
    far = log.number("Camera to Source (mm)")
    step = log.number("Rotation Step (deg)")
    line = log.number("Optical Axis (line)", whole=True)
    rows = log.number("Number of Rows", whole=True)
    notes = [f"Bruker SkyScan, from {path.name}"]
    if line is not None and not (rows and 0 <= line <= rows):
        notes.append(f"the optical axis, line {line:g}, is not on the detector, so the middle row is taken")
        line = None
    if (log.number("Number of connected scans") or 1) > 1:
        notes.append(f"this is the part {prefix} of a stacked scan; each part has a log of its own")
    tables = [file for file in files_in(path.parent, ".csv") if file.name.lower().startswith(prefix.lower())]
    drift = next((file for file in tables if re.fullmatch(r"_*ts", file.stem.lower()[len(prefix) :])), None)
    left_out = {key: log.number(key) for key in ("Image Rotation", "Beam Hardening Correction (%)")}
    notes += not_applied(path.name, left_out | {f"the table {file.name}": True for file in tables if file != drift})
    if log.text("Flat Field Correction").lower() == "off":
        warn(
            "flats-missing",
            "flats",
            f"{path.name} has Flat Field Correction=OFF, so the detector's pattern is in the views; pass --flats",
        )
    return Description(
        log,
        path.parent,
        prefix,
        ("Number of Files", "Number of Rows", "Number of Columns"),
        {"source_axis": near, "source_detector": far, "pixel_size": _sides(log, _pixel_size(log, near, far), notes)},
        notes,
        # The object turns, so the source goes round it the other way.
        None if step is None else step if log.text("Rotation Direction").lower() == "cw" else -step,
        off_middle=(None if line is None or rows is None else rows / 2 - line, log.number("Postalignment") or 0),
        white=log.number("Reference Intensity", whole=True),
        files=[drift] if drift else [],
        shifts=_drift(drift) if drift else None,
    )
