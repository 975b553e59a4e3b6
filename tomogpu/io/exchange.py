"""Data Exchange HDF5, as written at synchrotrons."""

from pathlib import Path

import h5py
import numpy as np

from tomogpu import _checks
from tomogpu.geometry import ParallelBeam
from tomogpu.io.hdf5 import LazyDataset, text_attribute
from tomogpu.io.scan import Scan


def _frames(
    path: Path, group: h5py.Group, name: str, frame: tuple[int, ...]
) -> LazyDataset | np.ndarray | None:
    dataset = group.get(name)
    if dataset is None or not dataset.size:
        return None
    if dataset.shape == frame:
        return dataset[...][None]
    if dataset.shape[1:] != frame:
        raise ValueError(f"{dataset.name} has shape {dataset.shape}, but a projection has {frame}")
    return LazyDataset(path, dataset)


def _angles(theta: h5py.Dataset) -> np.ndarray:
    """Return radians. The format's default is degrees."""
    angles, unit = np.ravel(theta[...]).astype(float), text_attribute(theta, "units")
    if unit.startswith("rad"):
        return angles
    if unit and not unit.startswith(("deg", "°")):
        raise ValueError(f"{theta.name} is in {unit!r}; degrees or radians are needed")
    if not unit and 0 < np.ptp(angles) <= 2.02 * np.pi:
        _checks.warn(
            f"{theta.name} has no unit and spans only {np.ptp(angles):.3g}, so it is taken as radians"
        )
        return angles
    return np.deg2rad(angles)


def read(path: Path, file: h5py.File) -> Scan:
    """Return the scan in ``/exchange``."""
    group = file["exchange"]
    data = group.get("data")
    if not isinstance(data, h5py.Dataset) or data.ndim not in (2, 3) or not data.size:
        raise ValueError("/exchange/data is missing, or is not an array of (view, row, column)")
    axes = text_attribute(data, "axes")
    if "theta" in axes and not axes.startswith("theta"):
        raise ValueError(f"/exchange/data has the axes {axes!r}; only 'theta:y:x' can be read")
    theta = group.get("theta")
    return Scan(
        projections=LazyDataset(path, data),
        geometry=None if theta is None else ParallelBeam(_angles(theta), data.shape[1:]),
        flats=_frames(path, group, "data_white", data.shape[1:]),
        darks=_frames(path, group, "data_dark", data.shape[1:]),
        center_known=False,
    )
