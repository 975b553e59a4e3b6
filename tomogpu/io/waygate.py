"""Waygate (GE, phoenix): a .pca file beside numbered TIFF frames of its name."""

from pathlib import Path

from tomogpu.common.messages import warn
from tomogpu.io.assembly import not_applied
from tomogpu.io.scanners import Description
from tomogpu.io.text import Log


def describe(path: Path) -> Description:
    """Return what a .pca file says, in mm."""
    log = Log(path)
    notes = [f"Waygate, from {path.name}"]
    if log.number("Helixscan/Active"):
        raise ValueError("it is a helical scan, whose path the file does not give in a form that can be read")
    near = log.number("Geometry/FOD")
    far = log.number("Geometry/FDD")
    count = log.number("CT/NumberImages", whole=True)
    arc = log.number("CT/RotationSector")
    if not (near or far or count):
        raise ValueError("it is not a Waygate .pca file: it has no FOD, FDD or NumberImages")
    # The voxel's size allows for binning, and the detector's pitch does not.
    sides = []
    for axis in "YX":
        voxel = log.number(f"Geometry/VoxelSize{axis}")
        pitch = log.number(f"Detector/Pixelsize{axis}")
        binned = pitch and pitch * 2 ** min(max(log.number("Detector/Binning") or 0, 0), 8)
        sides.append(voxel * far / near if voxel and near and far else binned)
    if log.number("Multiscan/Active"):
        notes.append("this is one part of a stacked scan; each part has a .pca file of its own")
    if log.number("Geometry/DetectorRot") or log.number("Geometry/Tilt"):
        warn(
            "file-roll",
            "roll",
            f"{path.name} records a DetectorRot or a Tilt, which is not applied; --roll can give the former",
        )
    notes += not_applied(path.name, {"Rotation": log.number("Image/Rotation"), "BHC_Param": log.number("BHC_Param")})
    parts = {"source_axis": near, "source_detector": far, "pixel_size": tuple(sides) if all(sides) else None}
    middle = {"center": log.number("Geometry/cx"), "center_row": log.number("Geometry/cy")}
    return Description(
        log,
        path.parent,
        path.stem,
        ("CT/NumberImages", "Image/DimY", "Image/DimX"),
        parts | middle,
        notes,
        arc / count if arc and count else None,
        white=log.number("Image/FreeRay", whole=True),
        closes_turn=abs(arc or 0) == 360,
    )
