"""MATLAB files from the University of Helsinki's CT laboratory, in the old form or as version 7.3."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from tomogpu.geometry import FanBeam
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


def read(path: Path) -> Scan:
    """Return the scan in the struct that has ``sinogram`` and ``parameters``."""
    structs = {
        k: v for k, v in _variables(path).items() if isinstance(v, dict) and {"sinogram", "parameters"} <= set(v)
    }
    if len(structs) != 1:
        raise ValueError(f"it must hold one struct with 'sinogram' and 'parameters', but has {len(structs)}")
    (struct,) = structs.values()
    parameters, sinogram = struct["parameters"], np.atleast_2d(struct["sinogram"])
    if sinogram.ndim != 2:
        raise ValueError(f"its sinogram has shape {sinogram.shape}; only (view, column) can be read")
    try:
        # The file says "Cone", but holds the central row alone. `pixelSize` is the pitch before binning.
        geometry = FanBeam(
            np.deg2rad(np.atleast_1d(parameters["angles"]).astype(float)),
            sinogram.shape[1],
            source_axis=parameters["distanceSourceOrigin"],
            source_detector=parameters["distanceSourceDetector"],
            pixel_size=parameters["pixelSizePost"],
        )
    except KeyError as error:
        raise ValueError(f"its parameters lack {error}") from None
    return Scan(projections=sinogram, geometry=geometry, logged=True, unit=str(parameters.get("distanceUnit", "mm")))
