"""An MRC file, in ångströms. Every integer type is stored in 16 bits."""

import math
from pathlib import Path

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.common.output import flush
from tomogpu.io.formats import Record, side_file
from tomogpu.io.stores import RawStore, Store
from tomogpu.io.writers.base import InPlace, read_record, shape_of, sides_of, unit_of, write_record

_HEADER = 1024


def _create(path: Path, record: Record) -> None:
    import mrcfile

    micrometres = unit_of(record).micrometres
    if not micrometres and record["unit"] != "pixel":
        warn(
            "unit-unknown",
            "unit",
            f"MRC counts in ångströms, but the size of the unit {record['unit']!r} is not known, so it is written as "
            "1 Å",
        )
    angstroms = (micrometres or 1e-4) * 1e4
    with mrcfile.new_mmap(path, tuple(record["shape"]), mrc_mode=2 if record["dtype"] == "float32" else 6) as file:
        file.voxel_size = tuple(side * angstroms for side in sides_of(record)[::-1])
    write_record(side_file(path), record)


def _open(path: Path) -> tuple[Store, Record]:
    record = read_record(side_file(path))
    return RawStore(path, shape_of(record), "f4" if record["dtype"] == "float32" else "u2", _HEADER), record


def _finish(store: Store, record: Record) -> None:
    """Enter the range of the values, by which viewers scale them."""
    import mrcfile

    images = (store[z].astype(float) for z in range(len(store)))
    low, high, mean, square = np.array([(x.min(), x.max(), x.mean(), np.mean(x * x)) for x in images]).T
    with mrcfile.mmap(store.path, "r+") as file:
        file.header.dmin = low.min()
        file.header.dmax = high.max()
        file.header.dmean = mean.mean()
        file.header.rms = math.sqrt(max(square.mean() - mean.mean() ** 2, 0))
    flush(store.path)


WRITER = InPlace(create=_create, open=_open, finish=_finish, has_side_file=True)
