"""MRC: an aligned tilt series, whose tilt axis is the images' vertical, with its .tlt or .rawtlt file."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np

from tomogpu.io.angles import read_angles
from tomogpu.io.assembly import scan_of
from tomogpu.io.lazy import MappedFrames
from tomogpu.io.scan import Scan


def read(path: Path) -> Scan:
    """Return the tilt series. Its values are taken as they are, with no logarithm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # microscopes often leave out the format's stamps
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header, dtype = file.header, mrcfile.utils.data_dtype_from_header(file.header)
            sides = file.voxel_size.item()
    frames = MappedFrames(path, (int(header.nz), int(header.ny), int(header.nx)), dtype, 1024 + int(header.nsymbt))
    # IMOD adds a suffix to an aligned stack's name, and its .tlt file has the refined angles.
    stems = (path.stem.lower(), path.stem.lower().removesuffix("_ali"), path.name.lower())
    beside = {other.name.lower(): other for other in path.parent.iterdir()}
    lists = [beside[name] for suffix in (".tlt", ".rawtlt") for stem in stems if (name := stem + suffix) in beside]
    notes = ["an MRC tilt series, taken as aligned", *(f"the angles are from {found.name}" for found in lists[:1])]
    scaled = bool(np.all(np.isfinite(sides[:2])) and min(sides[:2]) > 0)
    parts = {"angles": read_angles(lists[0]) if lists else None, "pixel_size": sides[1::-1] if scaled else None}
    return scan_of(frames, parts, notes, logged=True, center_known=True, unit="angstrom" if scaled else None)
