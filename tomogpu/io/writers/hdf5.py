"""An HDF5 file with the datasets ``volume`` and ``record``."""

import json
from pathlib import Path

import numpy as np

from tomogpu.io.formats import Record
from tomogpu.io.stores import RawStore, Store
from tomogpu.io.writers.base import InPlace, shape_of, sides_of, unit_of


def _create(path: Path, record: Record) -> None:
    import h5py

    # Through a Python file, a full disk is an ordinary error, and leaves HDF5 nothing to close.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        volume = file.create_dataset("volume", tuple(record["shape"]), record["dtype"])
        volume[(-1,) * volume.ndim] = 0  # gives the dataset its place in the file
        volume.attrs.update(voxel_size=record["voxel_size"], unit=record["unit"])
        if "time" in record:
            for axis, name in zip(volume.dims, "tzyx", strict=True):
                axis.label = name
        if micrometres := unit_of(record).micrometres:
            volume.attrs["element_size_um"] = np.multiply(sides_of(record), micrometres)
        file["record"] = json.dumps(record)


def _open(path: Path) -> tuple[Store, Record]:
    import h5py

    with h5py.File(path, "r") as file:
        record = json.loads(file["record"][()])
        return RawStore(path, shape_of(record), record["dtype"], file["volume"].id.get_offset()), record


def _renew(path: Path, record: Record) -> None:
    import h5py

    with path.open("r+b") as stream, h5py.File(stream, "r+") as file:
        file["record"][()] = json.dumps(record)


WRITER = InPlace(create=_create, open=_open, renew=_renew)
