"""A folder with one TIFF file a slice."""

from pathlib import Path

from tomogpu.io.formats import RECORD_FILE, Record
from tomogpu.io.stores import SliceStore, Store
from tomogpu.io.writers.base import InPlace, center_names, read_record, shape_of, write_record
from tomogpu.io.writers.tiff import tags_of


def _create(path: Path, record: Record) -> None:
    path.mkdir()
    write_record(path / RECORD_FILE, record)


def _open(path: Path) -> tuple[Store, Record]:
    record = read_record(path / RECORD_FILE)
    brief: Record = {key: record[key] for key in ("record_version", "voxel_size", "unit", "scale") if key in record}
    return SliceStore(
        path, shape_of(record), record["dtype"], tags_of(brief, 2, big=False), center_names(record)
    ), record


WRITER = InPlace(create=_create, open=_open, folder_holds=r"(slice_\d+|center_[-\d.]+)\.tif")
