"""MATLAB files, in the old form or as version 7.3: the Helsinki CT laboratory's struct, or plain arrays."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from tomogpu.io import named
from tomogpu.io.assembly import scan_of
from tomogpu.io.hdf5 import text_attribute
from tomogpu.io.limits import check_shape
from tomogpu.io.reading import Reading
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


def _arrays(variables: Mapping[str, object], group: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{group}{name}/")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "buif":
            yield group + name, value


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


def read(path: Path, reading: Reading) -> Scan:
    """Return the struct with ``sinogram`` and ``parameters``; or else one of the arrays, which may lie in a struct."""
    variables = _variables(path)
    structs = {k: v for k, v in variables.items() if isinstance(v, dict) and {"sinogram", "parameters"} <= set(v)}
    dataset = reading.dataset and reading.dataset.replace(".", "/")
    chosen = [name for name in structs if dataset in (None, name, f"{name}/sinogram")]
    if len(chosen) > 1:
        raise ValueError(f"it holds several scans; --dataset (dataset=) must name one of {', '.join(chosen)}")
    if chosen:
        return _helsinki(structs[chosen[0]])
    arrays = dict(_arrays(variables))
    # What lies in a struct is most often a setting, so it counts only if it is named, or if there is nothing else.
    if not dataset and any(array.ndim > 1 for name, array in arrays.items() if "/" not in name):
        arrays = {name: array for name, array in arrays.items() if "/" not in name}
    shapes = {name: array.shape for name, array in arrays.items()}
    return named.scan_among(shapes, arrays.__getitem__, reading._replace(dataset=dataset), "a MATLAB file")
