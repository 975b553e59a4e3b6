"""A scan in an HDF5 file of any name: Data Exchange, or else NeXus."""

from dataclasses import replace
from pathlib import Path

import h5py

from tomogpu.io import exchange, formats, hdf5, nexus
from tomogpu.io.scan import Scan


def read(path: Path) -> Scan:
    """Return the scan, with the files that its links lead to."""
    if not h5py.is_hdf5(path):
        others = [suffix for suffix, line in formats.readable().items() if not line.any_name]
        raise ValueError(f"it is not HDF5, and its name ends in none of {', '.join(others)}")
    with h5py.File(path, "r") as file:
        scan = exchange.read(file) if isinstance(file.get("exchange"), h5py.Group) else nexus.read(file)
    _, *linked = hdf5.linked_files(path)
    return replace(scan, context=replace(scan.context, files=(*linked, *scan.context.files)))
