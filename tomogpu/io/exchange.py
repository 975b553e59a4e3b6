"""Data Exchange HDF5, as written at synchrotrons."""

import json
from pathlib import Path

import h5py
import numpy as np

from tomogpu.geometry import Geometry
from tomogpu.geometry.parts import parts_of
from tomogpu.io import hdf5
from tomogpu.io.angles import radians
from tomogpu.io.assembly import scan_of
from tomogpu.io.scan import Scan

BEAM_VERSION = 1


def _references(file: h5py.File, name: str, frame: tuple[int, ...]) -> hdf5.LazyDataset | np.ndarray | None:
    if file.get(name, getlink=True) is None:
        return None
    dataset = hdf5.follow(file, name)
    if dataset.shape == frame:
        return dataset[...][None]
    if dataset.size and dataset.shape[1:] != frame:
        raise ValueError(f"{name} has shape {dataset.shape}, but a projection has {frame}")
    return hdf5.LazyDataset(file, name) if dataset.size else None


def write(path: Path, beam: Geometry, counts: np.ndarray, flat: float) -> None:
    """Write a simulated scan, ``(view, row, column)``. Its beam is added as JSON."""
    parts = parts_of(beam)
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file["implements"] = "exchange"
        group = file.create_group("exchange")
        group.create_dataset("data", data=counts, dtype=np.float32).attrs["axes"] = "theta:y:x"
        group.create_dataset("theta", data=np.rad2deg(parts.pop("angles"))).attrs["units"] = "degrees"
        group["data_white"] = np.full((1, *counts.shape[1:]), flat, np.float32)
        group["data_dark"] = np.zeros((1, *counts.shape[1:]), np.float32)
        group.attrs["tomogpu_beam"] = json.dumps({"version": BEAM_VERSION, **parts})


def read(file: h5py.File) -> Scan:
    """Return the scan in ``/exchange``."""
    group, notes = file["exchange"], ["Data Exchange HDF5"]
    data = hdf5.LazyDataset(file, "/exchange/data")
    axes = hdf5.text_attribute(group["data"], "axes")
    if "theta" in axes and not axes.startswith("theta"):
        raise ValueError(f"/exchange/data has the axes {axes!r}; only 'theta:y:x' can be read")
    detector = "/measurement/instrument/detector/actual_pixel_size_"
    parts, unit = hdf5.pixel_size(file.get(detector + "x"), file.get(detector + "y"))
    recorded = json.loads(group.attrs.get("tomogpu_beam", "{}"))
    if (version := recorded.pop("version", BEAM_VERSION)) != BEAM_VERSION:
        raise ValueError(f"its beam is recorded in version {version}; a newer tomogpu is needed")
    theta = group.get("theta")
    angles = None if theta is None else radians(theta[...], hdf5.text_attribute(theta, "units"), notes)
    flats, darks = (_references(file, f"/exchange/data_{name}", data.shape[1:]) for name in ("white", "dark"))
    known = {"flats": flats, "darks": darks, "unit": unit, "center_known": bool(recorded)}
    return scan_of(data, {**parts, **recorded, "angles": angles}, notes, **known)
