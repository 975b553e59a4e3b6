"""Nikon X-Tek: an .xtekct file beside numbered TIFF frames, perhaps with a list of angles."""

from pathlib import Path

import numpy as np

from tomogpu.common import checks
from tomogpu.io import tiff
from tomogpu.io.angles import read_angles
from tomogpu.io.assembly import files_in, scan_of
from tomogpu.io.scan import Scan
from tomogpu.io.scanners import frames_of
from tomogpu.io.text import Log


def _angles(log: Log, views: int, notes: list[str]) -> np.ndarray | None:
    step, start = log.number("AngularStep"), np.deg2rad(log.number("InitialAngle") or 0)
    lists = files_in(log.path.parent, ".ang")
    if len(lists) > 1:
        lists = [path for path in lists if path.stem.lower() == log.path.stem.lower()]
    if not lists:
        if any(path.name.lower().endswith("_ctdata.txt") for path in files_in(log.path.parent, ".txt")):
            notes.append("the angles are even steps; the _ctdata.txt file is not read, but --angles takes a list")
        return None if step is None else start + np.deg2rad(step) * np.arange(views)
    angles = np.unwrap(read_angles(lists[0]))
    notes.append(f"the angles are from {lists[0].name}")
    if step and len(angles) > 1 and abs(np.rad2deg(np.median(np.abs(np.diff(angles)))) / abs(step) - 1) > 0.1:
        checks.warn(f"the steps in {lists[0].name} are not the AngularStep={step:g} of {log.path.name}")
    # The list is the stage's own reading, which may count the other way.
    angles = -angles if (angles[-1] - angles[0]) * (step or 1) < 0 else angles
    return start + (angles[:views] if len(angles) == views + 1 else angles)


def read(path: Path) -> Scan:
    """Return the scan that an .xtekct file describes."""
    log, notes = Log(path), [f"Nikon X-Tek, from {path.name}"]
    name = log.text("Name")
    prefix = (
        name
        if tiff.numbered(tiff.images_in(path.parent), name) or not tiff.numbered(tiff.images_in(path.parent), path.stem)
        else path.stem
    )
    frames = frames_of(log, prefix, "Projections", ("DetectorPixelsY", "DetectorPixelsX"))
    (views, rows, _), width = frames.shape, log.number("DetectorPixelSizeX")
    height = log.number("DetectorPixelSizeY") or width
    parts = {
        "beam": "cone",
        "angles": _angles(log, views, notes),
        "source_axis": log.number("SrcToObject"),
        "source_detector": log.number("SrcToDetector"),
        "pixel_size": (height, width) if width else None,
        "center_row": (rows - 1) / 2 + (log.number("DetectorOffsetY") or 0) / (height or 1),
        "required": None if width else ("pixel_size",),
    }
    leaning = log.number("CentreOfRotationTop") != log.number("CentreOfRotationBottom")
    if leaning or log.number("ObjectRoll") or log.number("ObjectTilt"):
        checks.warn(f"{path.name} records a leaning rotation axis, which is not applied; --roll can give its lean")
    white = log.number("WhiteLevel")
    flats = np.broadcast_to(np.float32(white), (1, *frames.shape[1:])) if white else None
    return scan_of(frames, parts, notes, flats=flats, unit=log.text("Units", "mm").lower(), direction_known=False)
