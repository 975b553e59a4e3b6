"""MATLAB files, in the old form or as version 7.3: the Helsinki CT laboratory's struct, or plain arrays."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from tomogpu.io.angles import radians
from tomogpu.io.assembly import scan_of
from tomogpu.io.hdf5 import text_attribute
from tomogpu.io.scan import Scan


def _from_hdf5(item: h5py.Group | h5py.Dataset) -> Any:
    """Return a version 7.3 variable as ``loadmat`` would. MATLAB stores the axes in reverse."""
    if isinstance(item, h5py.Group):
        return {name: _from_hdf5(child) for name, child in item.items() if not name.startswith("#")}
    if text_attribute(item, "MATLAB_class") == "char":
        return "".join(map(chr, np.ravel(item[...])))
    return np.squeeze(item[...].T)


def _variables(path: Path) -> dict[str, Any]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return _from_hdf5(file)
    try:
        return scipy.io.loadmat(path, simplify_cells=True)
    except Exception as error:  # a damaged file raises errors of many kinds
        raise ValueError(f"it is not a readable MATLAB file ({error})") from error


def _helsinki(struct: dict[str, Any]) -> Scan:
    parameters, sinogram = struct["parameters"], np.atleast_2d(struct["sinogram"])
    if sinogram.ndim != 2:
        raise ValueError(f"its sinogram has shape {sinogram.shape}; only (view, column) can be read")
    # The file says "Cone", but holds the central row alone. `pixelSize` is the pitch before binning.
    parts = {
        "beam": "fan",
        "angles": np.deg2rad(np.atleast_1d(parameters["angles"]).astype(float)) if "angles" in parameters else None,
        "source_axis": parameters.get("distanceSourceOrigin"),
        "source_detector": parameters.get("distanceSourceDetector"),
        "pixel_size": parameters.get("pixelSizePost"),
        "required": ("pixel_size",),
    }
    unit = str(parameters.get("distanceUnit", "mm"))
    return scan_of(sinogram, parts, ["a Helsinki MATLAB file"], logged=True, center_known=True, unit=unit)


def read(path: Path) -> Scan:
    """Return the struct with ``sinogram`` and ``parameters``; or else the one array, with ``angles`` or ``theta``."""
    variables = _variables(path)
    structs: dict[str, Any] = {
        k: v for k, v in variables.items() if isinstance(v, dict) and {"sinogram", "parameters"} <= set(v)
    }
    found = structs or {k: v for k, v in variables.items() if isinstance(v, np.ndarray) and v.ndim in (2, 3)}
    if len(found) != 1:
        raise ValueError(f"it must hold one array of projections, or one Helsinki struct, but has {list(found)}")
    ((name, value),) = found.items()
    if structs:
        return _helsinki(value)
    notes = [f"a MATLAB file, with projections from {name}"]
    listed = next((v for k, v in variables.items() if k.lower() in ("angles", "theta")), None)
    angles = None if listed is None else radians(listed, "", notes)
    if angles is not None and len(value) != len(angles) == value.shape[-1]:
        notes.append("its last axis counts the views")
        value = np.moveaxis(value, -1, 0)
    return scan_of(value, {"angles": angles}, notes, logged=None)
