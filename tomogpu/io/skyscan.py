"""Bruker SkyScan: a .log file beside numbered TIFF frames."""

import re
from pathlib import Path

import numpy as np

from tomogpu.common import checks
from tomogpu.io.assembly import scan_of
from tomogpu.io.scan import Scan
from tomogpu.io.scanners import frames_of
from tomogpu.io.text import Log


def prefix_of(path: Path) -> str:
    """Return the name of the frames that a log describes; empty if it is no SkyScan log."""
    log = Log(path)
    return log.text("Filename Prefix") if log.text("Rotation Step (deg)") or log.text("Scanner") else ""


def _pixel_size(log: Log, near: float | None, far: float | None) -> float | None:
    """Return the binned pitch in mm. The camera's pixel is given before binning."""
    image, camera = log.number("Image Pixel Size (um)"), log.number("Camera Pixel Size (um)")
    binning = re.match(r"\d+", log.text("Camera binning", "1"))
    from_camera = camera * int(binning[0]) / 1000 if camera and binning else None
    from_image = image * far / near / 1000 if image and near and far else None
    if from_camera and from_image and abs(from_camera / from_image - 1) > 0.02:
        checks.warn(
            f"in {log.path.name} the camera's pixel ({from_camera:.5g} mm) and the image's ({from_image:.5g} mm at "
            "the camera) disagree; the image's is taken, unless you pass --pixel-size"
        )
        return from_image
    return from_camera or from_image


def read(path: Path) -> Scan:
    """Return the scan that a log describes, in mm."""
    log, prefix = Log(path), prefix_of(path)
    if not prefix:
        raise ValueError("it is not a SkyScan log: it has no Filename Prefix")
    if log.text("Scanning Trajectory", "round").lower() != "round":
        raise ValueError(f"its Scanning Trajectory is {log.text('Scanning Trajectory')}; only ROUND can be read")
    frames = frames_of(log, prefix, "Number of Files", ("Number of Rows", "Number of Columns"))
    views, rows, columns = frames.shape
    near, far = log.number("Object to Source (mm)"), log.number("Camera to Source (mm)")
    step, line, pixel = (
        log.number("Rotation Step (deg)"),
        log.number("Optical Axis (line)"),
        _pixel_size(log, near, far),
    )
    notes = [f"Bruker SkyScan, from {path.name}"]
    if line is not None and not 0 <= line <= rows:
        notes.append(f"the optical axis, line {line:g}, is not on the detector, so the middle row is taken")
        line = None
    if (log.number("Number of connected scans") or 1) > 1:
        notes.append(f"this is the part {prefix} of a stacked scan; each part has a log of its own")
    # The object turns, so the source goes round it the other way.
    sign = 1 if log.text("Rotation Direction").lower() == "cw" else -1
    parts = {
        "beam": "cone",
        "angles": None if step is None else sign * np.deg2rad(step * np.arange(views)),
        "source_axis": near,
        "source_detector": far,
        "pixel_size": pixel,
        "center": (columns - 1) / 2 + (log.number("Postalignment") or 0),
        "center_row": None if line is None else rows - 0.5 - line,
    }
    if pixel is None:
        parts["required"] = ("pixel_size",)
    return scan_of(frames, parts, notes, unit="mm", direction_known=False)
