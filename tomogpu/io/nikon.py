"""Nikon X-Tek: an .xtekct file with numbered TIFF frames, and perhaps a list of angles."""

import re
from pathlib import Path

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.io.angle_lists import read_angles
from tomogpu.io.assembly import files_in, not_applied
from tomogpu.io.scanners import Description
from tomogpu.io.text import Log


def _list_of_angles(path: Path) -> Path | None:
    """Return the scan's .ang file, or else its _ctdata.txt. One that is named for another scan is not its own."""
    others = {other.stem.lower() for other in files_in(path.parent, ".xtekct") if other != path}
    for suffix in (".ang", "_ctdata.txt"):
        lists = {
            file.name.lower()[: -len(suffix)]: file
            for file in files_in(path.parent, ".ang", ".txt")
            if file.name.lower().endswith(suffix)
        }
        unclaimed = [file for stem, file in lists.items() if stem not in others]
        if found := lists.get(path.stem.lower()) or (len(unclaimed) == 1 and unclaimed[0]):
            return found
    return None


def describe(path: Path) -> Description:
    """Return what an .xtekct file says."""
    log = Log(path)
    notes = [f"Nikon X-Tek, from {path.name}"]
    step = log.number("AngularStep")
    width = log.number("DetectorPixelSizeX")
    if not (step or width or log.text("Projections")):
        raise ValueError("it is not a Nikon .xtekct file: it has no Projections, AngularStep or DetectorPixelSizeX")
    height = log.number("DetectorPixelSizeY") or width
    parts = {"source_axis": log.number("SrcToObject"), "source_detector": log.number("SrcToDetector")}
    # The folder may be given with the scanner's own drive, or the frames may have been moved beside the file.
    inner = re.split(r"[\\/]+", log.text("InputFolderName").strip("\\/"))
    folders = [path.parent.joinpath(*inner), path.parent / inner[-1], path.parent]
    separator = log.text("InputSeparator")
    found = Description(
        log,
        path.parent,
        log.text("Name", path.stem),
        ("Projections", "DetectorPixelsY", "DetectorPixelsX"),
        parts | {"pixel_size": (height, width) if width else None},
        notes,
        step,
        start=np.deg2rad(log.number("InitialAngle") or 0),
        off_middle=((log.number("DetectorOffsetY") or 0) / (height or 1), 0),
        white=log.number("WhiteLevel", whole=True),
        unit=log.text("Units", "mm").lower(),
        separator=f"{re.escape(separator)}|[_ -]?" if separator else "[_ -]?",
    )
    places = [(folder, prefix) for prefix in (found.prefix, path.stem) for folder in folders]
    for found.folder, found.prefix in (*places, places[0]):
        if found.frames():
            break

    if source := _list_of_angles(path):
        angles = np.unwrap(read_angles(source))
        notes.append(f"the angles are from {source.name}")
        if step and len(angles) > 1 and abs(np.rad2deg(np.median(np.abs(np.diff(angles)))) / abs(step) - 1) > 0.1:
            warn(
                "file-angles-disagree",
                "angles",
                f"the steps in {source.name} are not the AngularStep={step:g} of {path.name}",
            )
        # The list is the stage's own reading, which may count the other way.
        found.listed = -angles if (angles[-1] - angles[0]) * (step or 1) < 0 else angles
        found.files = [source]
    leaning = log.number("CentreOfRotationTop") != log.number("CentreOfRotationBottom")
    if leaning or log.number("ObjectRoll") or log.number("ObjectTilt"):
        warn(
            "file-roll",
            "roll",
            f"{path.name} records a leaning rotation axis, which is not applied; --roll can give its lean",
        )
    factors = [log.number(f"CoefX{power}") for power in range(5)]
    identity = [0, 1, 0, 0, 0]
    polynomial = [default if factor is None else factor for default, factor in zip(identity, factors, strict=True)]
    hardening = polynomial != identity and f"--hardening {','.join(f'{factor:g}' for factor in polynomial[1:])}"
    left_out = {f"the polynomial CoefX against beam hardening ({hardening})": bool(hardening), "CoefX0": factors[0]}
    left_out |= {key: log.number(key) for key in ("Scattering", "ObjectOffsetY", "RegionStartX", "RegionStartY")}
    notes += not_applied(path.name, left_out | {"Scale": log.number("Scale") not in (None, 1) and log.text("Scale")})
    return found
