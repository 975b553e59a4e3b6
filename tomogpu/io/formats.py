"""The formats of volumes, each with the voxel size and a record of how the volume was made."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.common.output import flush
from tomogpu.io.stores import RawStore, SliceStore, Store, ZarrStore
from tomogpu.io.units import length_unit

Record = dict[str, Any]
_CLASSIC_TIFF_BYTES = 2**32 - 2**26
RECORD_FILE = "tomogpu.json"
# Coarser copies of an OME-Zarr image are added until one is no larger than this.
_COARSEST = 64


def _unit(record: Record) -> tuple[str | None, float | None, str]:
    """Return the unit's OME name and its size in micrometres, if it is known, and its name in ASCII."""
    if unit := length_unit(record["unit"]):
        return unit.name, unit.micrometres, unit.symbol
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
    sides, scale = record["voxel_size"], record.get("scale")
    calibration = {"cf": 0, "c0": scale["offset"], "c1": scale["slope"]} if scale else {}
    return {
        "bigtiff": big,
        "imagej": not big,
        "photometric": "minisblack",
        "resolution": (1 / sides[-1], 1 / sides[-2]) if all(1e-9 < side < 1e9 for side in sides) else None,
        "resolutionunit": "none",
        "metadata": {"axes": "ZYX"[-axes:], "spacing": sides[0], "unit": _unit(record)[2], "Info": json.dumps(record)}
        | calibration,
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
    brief = {name: record[name] for name in ("record_version", "voxel_size", "unit", "scale") if name in record}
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

    if not _unit(record)[1] and record["unit"] != "pixel":
        warn(
            "unit-unknown",
            "unit",
            f"MRC counts in ångströms, but the size of the unit {record['unit']!r} is not known, so it is written as "
            "1 Å",
        )
    angstroms = (_unit(record)[1] or 1e-4) * 1e4
    with mrcfile.new_mmap(path, tuple(record["shape"]), mrc_mode=2 if record["dtype"] == "float32" else 6) as file:
        file.voxel_size = tuple(side * angstroms for side in _sides(record)[::-1])
    side_file(path).write_text(json.dumps(record))


def _open_mrc(path: Path) -> tuple[Store, Record]:
    record = json.loads(side_file(path).read_text())
    return RawStore(path, _stacked(record)[0], "f4" if record["dtype"] == "float32" else "u2", 1024), record


def _finish_mrc(store: Store, record: Record) -> None:
    """Enter the range of the values, by which viewers scale them."""
    import mrcfile

    images = (store[z].astype(float) for z in range(len(store)))
    low, high, mean, square = np.array([(x.min(), x.max(), x.mean(), np.mean(x * x)) for x in images]).T
    with mrcfile.mmap(store.path, "r+") as file:
        file.header.dmin, file.header.dmax, file.header.dmean = low.min(), high.max(), mean.mean()
        file.header.rms = math.sqrt(max(square.mean() - mean.mean() ** 2, 0))
    flush(store.path)


def _add_level(group: Any, name: str, shape: tuple[int, ...], dtype: str) -> Any:
    chunks, keys = tuple(map(min, shape, (1, 1024, 1024)[-len(shape) :])), {"name": "v2", "separator": "/"}
    return group.create_array(name, shape=shape, dtype=dtype, chunks=chunks, chunk_key_encoding=keys, overwrite=True)


def _create_zarr(path: Path, record: Record) -> None:
    import zarr

    group, unit, shape = zarr.open_group(path, mode="w", zarr_format=2), _unit(record)[0], tuple(record["shape"])
    _add_level(group, "0", shape, record["dtype"])
    axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"[-len(shape) :]]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": list(record["voxel_size"])}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    (path / RECORD_FILE).write_text(json.dumps(record))


def _open_zarr(path: Path) -> tuple[Store, Record]:
    record = json.loads((path / RECORD_FILE).read_text())
    return ZarrStore(path, *_stacked(record)), record


def _halved(values: np.ndarray, labels: bool) -> np.ndarray:
    """Return the means of pairs along each axis; or, as labels have no mean, the first of each."""
    if labels:
        return values[(slice(None, None, 2),) * values.ndim]
    means = values.astype(np.float32)
    for axis, size in enumerate(values.shape):
        firsts = np.arange(0, size, 2)
        means = (means.take(firsts, axis) + means.take(np.minimum(firsts + 1, size - 1), axis)) / 2
    return means if values.dtype.kind == "f" else np.rint(means).astype(values.dtype)


def _finish_zarr(store: Store, record: Record) -> None:
    """Add the coarser resolutions, and remove the temporary files of a writer that was killed."""
    import zarr

    group, labels = zarr.open_group(store.path, mode="r+", zarr_format=2), "levels" in record
    image, finer, sides = dict(group.attrs["multiscales"][0]), group["0"], np.array(record["voxel_size"])
    image["datasets"], factors = image["datasets"][:1], np.ones(len(sides))
    while max(finer.shape[-2:]) > _COARSEST:
        name, factors = str(len(image["datasets"])), factors * np.minimum(finer.shape, 2)
        coarser = _add_level(group, name, tuple(-(-size // 2) for size in finer.shape), record["dtype"])
        if finer.ndim == 2:
            coarser[...] = _halved(finer[...], labels)
        step = max(2**20 // math.prod(finer.shape[-2:]), 1)
        for z in range(0, coarser.shape[0], step) if finer.ndim == 3 else ():
            coarser[z : z + step] = _halved(finer[2 * z : 2 * (z + step)], labels)
        moves = {"scale": sides * factors, "translation": sides * (factors - 1) / 2 * (not labels)}
        transforms = [{"type": kind, kind: values.tolist()} for kind, values in moves.items()]
        image["datasets"], finer = (
            [*image["datasets"], {"path": name, "coordinateTransformations": transforms}],
            coarser,
        )
        flush(store.path / name)
    group.attrs["multiscales"] = [image]
    for left in store.path.rglob("*.partial"):
        left.unlink(missing_ok=True)


class _Format(NamedTuple):
    create: Callable[[Path, Record], None]
    open: Callable[[Path], tuple[Store, Record]]
    finish: Callable[[Store, Record], None] = lambda store, record: None


FORMATS = {
    **dict.fromkeys((".tif", ".tiff"), _Format(_create_tiff, _open_tiff)),
    **dict.fromkeys((".h5", ".hdf5"), _Format(_create_hdf5, _open_hdf5)),
    ".mrc": _Format(_create_mrc, _open_mrc, _finish_mrc),
    ".zarr": _Format(_create_zarr, _open_zarr, _finish_zarr),
    ".npy": _Format(_create_npy, _open_npy),
    "": _Format(_create_slices, _open_slices),
}
