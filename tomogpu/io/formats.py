"""The formats of volumes, each with the voxel size and a record of how the volume was made."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogpu.io.output import flush
from tomogpu.io.stores import RawStore, SliceStore, Store, ZarrStore

Record = dict[str, Any]
_CLASSIC_TIFF_BYTES = 2**32 - 2**26
RECORD_FILE = "tomogpu.json"
# OME-Zarr's name for each unit, its size in micrometres, and its spellings; the first is ImageJ's.
_UNITS: dict[str, tuple[Any, ...]] = {
    "meter": (1e6, "m", "meter", "metre"),
    "centimeter": (1e4, "cm"),
    "millimeter": (1e3, "mm", "millimeter", "millimetre"),
    "micrometer": (1.0, "um", "µm", "μm", "micron", "microns", "micrometer", "micrometre"),
    "nanometer": (1e-3, "nm", "nanometer"),
    "angstrom": (1e-4, "angstrom", "å", "a"),
}


def _unit(record: Record) -> tuple[str | None, float | None, str]:
    """Return the unit's OME name and its size in micrometres, if it is known, and its name in ASCII."""
    for name, (size, *spellings) in _UNITS.items():
        if record["unit"].lower() in spellings:
            return name, size, spellings[0]
    return None, None, record["unit"].encode("unicode_escape").decode()


def _stacked(record: Record) -> tuple[tuple[int, ...], str]:
    """Return the volume's shape with three axes, and its type."""
    return (1, *record["shape"])[-3:], record["dtype"]


def _sides(record: Record) -> tuple[float, ...]:
    return (record["voxel_size"][0], *record["voxel_size"])[-3:]


def side_file(path: Path) -> Path:
    """Return where the record goes if the format has no room for it."""
    return path.with_name(path.name + ".json")


def _tiff_tags(record: Record, axes: int, big: bool) -> dict[str, Any]:
    # ImageJ's own form carries the slices' spacing, but cannot be a BigTIFF. The resolution is a ratio
    # of 32-bit integers.
    sides = record["voxel_size"]
    return {
        "bigtiff": big,
        "imagej": not big,
        "photometric": "minisblack",
        "resolution": (1 / sides[-1], 1 / sides[-2]) if all(1e-9 < side < 1e9 for side in sides) else None,
        "resolutionunit": "none",
        "metadata": {"axes": "ZYX"[-axes:], "spacing": sides[0], "unit": _unit(record)[2], "Info": json.dumps(record)},
    }


def _create_tiff(path: Path, record: Record) -> None:
    import tifffile

    shape, dtype = tuple(record["shape"]), np.dtype(record["dtype"])
    big = math.prod(shape) * dtype.itemsize > _CLASSIC_TIFF_BYTES
    tifffile.imwrite(path, shape=shape, dtype=dtype, **_tiff_tags(record, len(shape), big))


def _open_tiff(path: Path) -> tuple[Store, Record]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        record = json.loads((file.imagej_metadata or file.shaped_metadata[0])["Info"])
        return RawStore(path, *_stacked(record), file.pages.first.dataoffsets[0]), record


def _create_slices(path: Path, record: Record) -> None:
    path.mkdir()
    (path / RECORD_FILE).write_text(json.dumps(record))


def _open_slices(path: Path) -> tuple[Store, Record]:
    record = json.loads((path / RECORD_FILE).read_text())
    brief = {name: record[name] for name in ("record_version", "voxel_size", "unit")}
    return SliceStore(path, *_stacked(record), _tiff_tags(brief, 2, big=False)), record


def _create_npy(path: Path, record: Record) -> None:
    np.lib.format.open_memmap(path, "w+", record["dtype"], tuple(record["shape"]))
    side_file(path).write_text(json.dumps(record))


def _open_npy(path: Path) -> tuple[Store, Record]:
    record = json.loads(side_file(path).read_text())
    return RawStore(path, *_stacked(record), np.load(path, "r").offset), record


def _create_hdf5(path: Path, record: Record) -> None:
    import h5py

    # Through a Python file, a full disk is an ordinary error, and leaves HDF5 nothing to close.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        volume = file.create_dataset("volume", tuple(record["shape"]), record["dtype"])
        volume[(-1,) * volume.ndim] = 0  # gives the dataset its place in the file
        volume.attrs.update(voxel_size=record["voxel_size"], unit=record["unit"])
        if micrometres := _unit(record)[1]:
            volume.attrs["element_size_um"] = np.multiply(_sides(record), micrometres)
        file["record"] = json.dumps(record)


def _open_hdf5(path: Path) -> tuple[Store, Record]:
    import h5py

    with h5py.File(path, "r") as file:
        record = json.loads(file["record"][()])
        return RawStore(path, *_stacked(record), file["volume"].id.get_offset()), record


def _create_mrc(path: Path, record: Record) -> None:
    import mrcfile

    angstroms = (_unit(record)[1] or 1e-4) * 1e4
    with mrcfile.new_mmap(path, tuple(record["shape"]), mrc_mode=2 if record["dtype"] == "float32" else 6) as file:
        file.voxel_size = tuple(side * angstroms for side in _sides(record)[::-1])
    side_file(path).write_text(json.dumps(record))


def _open_mrc(path: Path) -> tuple[Store, Record]:
    record = json.loads(side_file(path).read_text())
    return RawStore(path, _stacked(record)[0], "f4" if record["dtype"] == "float32" else "u2", 1024), record


def _finish_mrc(store: Store) -> None:
    """Enter the range of the values, by which viewers scale them."""
    import mrcfile

    images = (store[z].astype(float) for z in range(len(store)))
    low, high, mean, square = np.array([(x.min(), x.max(), x.mean(), np.mean(x * x)) for x in images]).T
    with mrcfile.mmap(store.path, "r+") as file:
        file.header.dmin, file.header.dmax, file.header.dmean = low.min(), high.max(), mean.mean()
        file.header.rms = math.sqrt(max(square.mean() - mean.mean() ** 2, 0))
    flush(store.path)


def _create_zarr(path: Path, record: Record) -> None:
    import zarr

    group, unit, shape = zarr.open_group(path, mode="w", zarr_format=2), _unit(record)[0], tuple(record["shape"])
    chunks = tuple(map(min, shape, (1, 1024, 1024)[-len(shape) :]))
    keys: Any = {"name": "v2", "separator": "/"}
    group.create_array("0", shape=shape, dtype=record["dtype"], chunks=chunks, chunk_key_encoding=keys)
    axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"[-len(shape) :]]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": list(record["voxel_size"])}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    (path / RECORD_FILE).write_text(json.dumps(record))


def _open_zarr(path: Path) -> tuple[Store, Record]:
    record = json.loads((path / RECORD_FILE).read_text())
    return ZarrStore(path, *_stacked(record)), record


def _finish_zarr(store: Store) -> None:
    """Remove the temporary files of a writer that was killed."""
    for left in store.path.rglob("*.partial"):
        left.unlink(missing_ok=True)


class _Format(NamedTuple):
    create: Callable[[Path, Record], None]
    open: Callable[[Path], tuple[Store, Record]]
    finish: Callable[[Store], None] = lambda store: None


FORMATS = {
    **dict.fromkeys((".tif", ".tiff"), _Format(_create_tiff, _open_tiff)),
    **dict.fromkeys((".h5", ".hdf5"), _Format(_create_hdf5, _open_hdf5)),
    ".mrc": _Format(_create_mrc, _open_mrc, _finish_mrc),
    ".zarr": _Format(_create_zarr, _open_zarr, _finish_zarr),
    ".npy": _Format(_create_npy, _open_npy),
    "": _Format(_create_slices, _open_slices),
}
