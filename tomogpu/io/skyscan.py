"""Bruker SkyScan: a .log file beside numbered TIFF frames."""

import re
from pathlib import Path

from tomogpu.common import checks
from tomogpu.io.assembly import files_in, not_applied
from tomogpu.io.scanners import Description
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


def describe(path: Path) -> Description:
    """Return what a log says, in mm."""
    log, prefix = Log(path), prefix_of(path)
    if not prefix:
        raise ValueError("it is not a SkyScan log: it has no Filename Prefix")
    if log.text("Scanning Trajectory", "round").lower() != "round":
        raise ValueError(f"its Scanning Trajectory is {log.text('Scanning Trajectory')}; only ROUND can be read")
    near, far = log.number("Object to Source (mm)"), log.number("Camera to Source (mm)")
    step, line = log.number("Rotation Step (deg)"), log.number("Optical Axis (line)", whole=True)
    rows, notes = log.number("Number of Rows", whole=True), [f"Bruker SkyScan, from {path.name}"]
    if line is not None and not (rows and 0 <= line <= rows):
        notes.append(f"the optical axis, line {line:g}, is not on the detector, so the middle row is taken")
        line = None
    if (log.number("Number of connected scans") or 1) > 1:
        notes.append(f"this is the part {prefix} of a stacked scan; each part has a log of its own")
    drift = [file.name for file in files_in(path.parent, ".csv") if file.name.lower().startswith(prefix.lower())]
    left_out = {key: log.number(key) for key in ("Image Rotation", "Beam Hardening Correction (%)")}
    notes += not_applied(path.name, left_out | {f"the table of drift {name}": True for name in drift})
    if log.text("Flat Field Correction").lower() == "off":
        checks.warn(
            f"{path.name} has Flat Field Correction=OFF, so the detector's pattern is in the views; pass --flats"
        )
    return Description(
        log,
        path.parent,
        prefix,
        ("Number of Files", "Number of Rows", "Number of Columns"),
        {"source_axis": near, "source_detector": far, "pixel_size": _pixel_size(log, near, far)},
        notes,
        # The object turns, so the source goes round it the other way.
        None if step is None else step if log.text("Rotation Direction").lower() == "cw" else -step,
        off_middle=(None if line is None or rows is None else rows / 2 - line, log.number("Postalignment") or 0),
        white=log.number("Reference Intensity", whole=True),
    )
