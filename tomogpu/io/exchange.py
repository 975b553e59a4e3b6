"""Data Exchange HDF5, as written at synchrotrons."""

import json
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np

from tomogpu import _checks
from tomogpu.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from tomogpu.io.hdf5 import LazyDataset, text_attribute
from tomogpu.io.scan import Scan

BEAM_VERSION = 1
_BEAMS = {beam.__name__: beam for beam in (ParallelBeam, FanBeam, ConeBeam)}


def _frames(path: Path, group: h5py.Group, name: str, frame: tuple[int, ...]) -> LazyDataset | np.ndarray | None:
    dataset = group.get(name)
    if dataset is None or not dataset.size:
        return None
    if dataset.shape == frame:
        return dataset[...][None]
    if dataset.shape[1:] != frame:
        raise ValueError(f"{dataset.name} has shape {dataset.shape}, but a projection has {frame}")
    return LazyDataset(path, dataset)


def _angles(theta: h5py.Dataset) -> np.ndarray | None:
    """Return radians, or None if the dataset was never filled. The format's default is degrees."""
    angles, unit = np.ravel(theta[...]).astype(float), text_attribute(theta, "units")
    if not angles.size or not np.isfinite(angles).all() or (angles.size > 1 and not np.ptp(angles)):
        return None
    if unit.startswith("rad"):
        return angles
    if unit and not unit.startswith(("deg", "°")):
        raise ValueError(f"{theta.name} is in {unit!r}; degrees or radians are needed")
    if not unit and 0 < np.ptp(angles) <= 2.02 * np.pi:
        _checks.warn(f"{theta.name} has no unit and spans only {np.ptp(angles):.3g}, so it is taken as radians")
        return angles
    return np.deg2rad(angles)


def _beam(group: h5py.Group, angles: np.ndarray, detector: tuple[int, ...]) -> Geometry:
    """Return the beam that `write` recorded; the format itself knows only parallel ones."""
    record = json.loads(group.attrs.get("tomogpu_beam", "{}"))
    if (version := record.pop("version", BEAM_VERSION)) != BEAM_VERSION:
        raise ValueError(f"its beam is recorded in version {version}; a newer tomogpu is needed")
    return _BEAMS[_checks.choice("its beam", record.pop("type", "ParallelBeam"), _BEAMS)](angles, detector, **record)


def write(path: Path, beam: ParallelBeam | FanBeam | ConeBeam, counts: np.ndarray, flat: float) -> None:
    """Write a simulated scan, ``(view, row, column)``, with its beam as JSON in an attribute."""
    pose = {f.name: getattr(beam, f.name) for f in fields(beam) if f.name not in ("angles", "detector_shape")}
    with h5py.File(path, "w") as file:
        file["implements"] = "exchange"
        group = file.create_group("exchange")
        group.attrs["tomogpu_beam"] = json.dumps({"version": BEAM_VERSION, "type": type(beam).__name__, **pose})
        group.create_dataset("data", data=counts, dtype=np.float32).attrs["axes"] = "theta:y:x"
        group.create_dataset("theta", data=np.rad2deg(beam.angles)).attrs["units"] = "degrees"
        group["data_white"] = np.full((1, *counts.shape[1:]), flat, np.float32)
        group["data_dark"] = np.zeros((1, *counts.shape[1:]), np.float32)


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
    angles = None if theta is None else _angles(theta)
    return Scan(
        projections=LazyDataset(path, data),
        geometry=None if angles is None else _beam(group, angles, data.shape[1:]),
        flats=_frames(path, group, "data_white", data.shape[1:]),
        darks=_frames(path, group, "data_dark", data.shape[1:]),
        center_known="tomogpu_beam" in group.attrs,
    )
