"""A bare NumPy array."""

from pathlib import Path

import numpy as np

from tomogpu.io.formats import Record, side_file
from tomogpu.io.stores import RawStore, Store
from tomogpu.io.writers.base import InPlace, read_record, shape_of, write_record


def _create(path: Path, record: Record) -> None:
    np.lib.format.open_memmap(path, "w+", record["dtype"], tuple(record["shape"]))
    write_record(side_file(path), record)


def _open(path: Path) -> tuple[Store, Record]:
    record = read_record(side_file(path))
    return RawStore(path, shape_of(record), record["dtype"], np.load(path, "r").offset), record


WRITER = InPlace(create=_create, open=_open, has_side_file=True)
