"""NXtomo, and other NeXus files whose detector marks its frames with ``image_key``."""

import re

import h5py
import numpy as np

from tomogpu.io import hdf5
from tomogpu.io.angles import radians
from tomogpu.io.assembly import scan_of
from tomogpu.io.scan import Scan

_PROJECTION, _FLAT, _DARK = range(3)
_ANGLE_NAMES = ("rotation_angle", "theta", "angle", "rot", "omega")


def _survey(file: h5py.File) -> tuple[list[str], list[str]]:
    """Return the groups that have ``data`` and ``image_key``, and the paths of all links."""
    keyed: list[str] = []
    links: list[str] = []

    def visit(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Group):
            links.extend(f"/{name}/{key}" for key in item)
            if {"data", "image_key"} <= set(item):
                keyed.append(f"/{name}")

    file.visititems(visit)
    return keyed, links


def _angles(file: h5py.File, links: list[str], keys: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """Find NXtomo's ``rotation_angle``, or else a list with a like name and one value per frame."""
    shown = keys == _PROJECTION
    for word in _ANGLE_NAMES:
        named = [link for link in links if re.search(rf"(?<![a-z]){word}(?![a-z])", link.lower().rpartition("/")[2])]
        for link in sorted(named, key=len):
            item = file.get(link)
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "uif" and item.size in (len(keys), shown.sum()):
                values = np.ravel(item[...])
                angles = radians(
                    values[shown] if item.size == len(keys) else values, hdf5.text_attribute(item, "units"), notes
                )
                if angles is not None:
                    notes.append(f"the angles are {link}")
                    return angles
    return None


def read(file: h5py.File) -> Scan:
    """Return the scan of the file's one imaging detector."""
    keyed, links = _survey(file)
    if not keyed:
        raise ValueError("it is HDF5, but has neither /exchange nor a detector with data and image_key")
    images = {item.id: name for name in keyed if getattr(item := file.get(f"{name}/data"), "ndim", 0) == 3}
    if not images:
        broken = [f"{name}/data" for name in keyed if file.get(f"{name}/data") is None]
        targets = "; ".join(
            f"{name} links to {getattr(file.get(name, getlink=True), 'filename', '?')}" for name in broken
        )
        raise ValueError(f"no detector has frames{', as linked files are missing: ' + targets if broken else ''}")
    if len(images) > 1:
        raise ValueError(f"it holds {len(images)} scans ({', '.join(images.values())}); only one can be read")
    (detector,) = images.values()
    keys, notes = np.ravel(hdf5.follow(file, f"{detector}/image_key")[...]), [f"NeXus, with frames from {detector}"]
    if len(keys) != (stored := len(file[f"{detector}/data"])) or _PROJECTION not in keys:
        raise ValueError(
            f"image_key marks {np.sum(keys == 0)} projections in {len(keys)} frames, but there are {stored}"
        )
    data, flats, darks = (
        hdf5.LazyDataset(file, f"{detector}/data", np.flatnonzero(keys == key)) if key in keys else None
        for key in (_PROJECTION, _FLAT, _DARK)
    )
    parts, unit = hdf5.pixel_size(file.get(f"{detector}/x_pixel_size"), file.get(f"{detector}/y_pixel_size"))
    return scan_of(
        data, {**parts, "angles": _angles(file, links, keys, notes)}, notes, flats=flats, darks=darks, unit=unit
    )
