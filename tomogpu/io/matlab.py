"""MATLAB files, in the old form or as version 7.3: the Helsinki CT laboratory's struct, or plain arrays."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from tomogpu.io import names
from tomogpu.io.angles import radians
from tomogpu.io.assembly import not_applied, scan_of
from tomogpu.io.hdf5 import text_attribute
from tomogpu.io.limits import check_shape
from tomogpu.io.scan import Scan


def _members(group: h5py.Group) -> dict[str, object]:
    return {name: _from_hdf5(child) for name, child in group.items() if not name.startswith("#")}


def _from_hdf5(item: h5py.Group | h5py.Dataset) -> object:
    """Return a version 7.3 variable as ``loadmat`` would. MATLAB stores the axes in reverse."""
    if isinstance(item, h5py.Group):
        return _members(item)
    if text_attribute(item, "MATLAB_class") == "char" and item.size < 2**20:
        return "".join(map(chr, np.ravel(item[...])))
    check_shape(sorted(item.shape), at_once=True)
    if not item.id.get_storage_size() and item.size:
        raise ValueError(f"{item.name} claims {item.shape}, but no data were ever written to it")
    return np.squeeze(item[...].T)


def _variables(path: Path) -> dict[str, object]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return _members(file)
    try:
        for _, shape, _ in scipy.io.whosmat(path):
            check_shape(sorted(shape), at_once=True)
        return scipy.io.loadmat(path, simplify_cells=True)
    except Exception as error:  # a damaged file raises errors of many kinds
        raise ValueError(f"it is not a readable MATLAB file ({error})") from error


def _helsinki(struct: dict[str, Any]) -> Scan:
    parameters = struct["parameters"]
    sinogram = np.atleast_2d(struct["sinogram"])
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
    references = {role: v for k, v in found.items() if not structs and len(found) > 1 and (role := names.role(k))}
    found = {k: v for k, v in found.items() if not any(v is other for other in references.values())}
    if len(found) != 1:
        raise ValueError(f"it must hold one array of projections, or one Helsinki struct, but has {list(found)}")
    ((name, value),) = found.items()
    if structs:
        return _helsinki(value)
    notes = [f"a MATLAB file, with projections from {name}"]
    lists = {k: v for k, v in variables.items() if isinstance(v, np.ndarray) and v.ndim == 1 and v.dtype.kind in "uif"}
    named = sorted(
        (k for k in lists if re.search(r"ang|theta|tilt|^deg|^phi", k.lower())),
        key=lambda k: len(lists[k]) not in value.shape,
    )
    angles = None
    unit = ""
    if named:
        unit = next(iter(re.findall(r"(?<!m)(?:rad|deg)", named[0].lower())), "")
        angles = radians(lists[named[0]], unit, notes)
        notes.append(f"the angles are {named[0]}")
    notes += not_applied(path.name, {k: len(v) in value.shape for k, v in lists.items() if k not in named[:1]})
    axis = (
        0
        if angles is None or len(angles) not in value.shape
        else next(k for k in (0, -1, 1) if value.shape[k] == len(angles))
    )
    if axis:
        notes.append(f"its {'last' if axis < 0 else 'second'} axis counts the views")
    value = np.moveaxis(value, axis, 0)
    for role, frames in references.items():
        references[role] = frames[None] if frames.ndim < value.ndim else np.moveaxis(frames, axis, 0)
        if references[role].shape[1:] != value.shape[1:]:
            raise ValueError(f"its {role} have shape {frames.shape}, but a projection has {value.shape[1:]}")
    logged = False if "flats" in references else None
    return scan_of(value, {"angles": angles}, notes, logged=logged, angle_unit_known=bool(unit), **references)
