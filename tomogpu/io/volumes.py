"""Writing a volume, with its voxel size and a record of how it was made."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu._version import __version__
from tomogpu.geometry import Grid
from tomogpu.io.output import check_target, whole_file

RECORD_VERSION = 1
Record = dict[str, Any]
_CLASSIC_TIFF_BYTES = 2**32 - 2**26
_RECORD_FILE = "tomogpu.json"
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


def _write_tiff(path: Path, volume: np.ndarray, record: Record) -> None:
    import tifffile

    # ImageJ's own form carries the slices' spacing, but cannot be a BigTIFF. The resolution is a ratio
    # of 32-bit integers.
    big, sides = volume.nbytes > _CLASSIC_TIFF_BYTES, record["voxel_size"]
    tifffile.imwrite(
        path,
        volume,
        bigtiff=big,
        imagej=not big,
        photometric="minisblack",
        resolution=(1 / sides[-1], 1 / sides[-2]) if all(1e-9 < side < 1e9 for side in sides) else None,
        resolutionunit="none",
        metadata={
            "axes": "ZYX"[-volume.ndim :],
            "spacing": sides[0],
            "unit": _unit(record)[2],
            "Info": json.dumps(record),
        },
    )


def _write_slices(path: Path, volume: np.ndarray, record: Record) -> None:
    path.mkdir()
    brief = {name: record[name] for name in ("record_version", "voxel_size", "unit")}
    for z, image in enumerate(volume.reshape(-1, *volume.shape[-2:])):
        _write_tiff(path / f"slice_{z:06}.tif", image, brief)
    (path / _RECORD_FILE).write_text(json.dumps(record))


def _write_npy(path: Path, volume: np.ndarray, record: Record) -> None:
    with path.open("wb") as file:
        np.save(file, volume)


def _write_hdf5(path: Path, volume: np.ndarray, record: Record) -> None:
    import h5py

    # Through a Python file, a full disk is an ordinary error, and leaves HDF5 nothing to close.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        attributes = file.create_dataset("volume", data=volume).attrs
        attributes.update(voxel_size=record["voxel_size"], unit=record["unit"])
        if micrometres := _unit(record)[1]:
            attributes["element_size_um"] = np.multiply(
                (record["voxel_size"][0], *record["voxel_size"])[-3:], micrometres
            )
        file["record"] = json.dumps(record)


def _write_mrc(path: Path, volume: np.ndarray, record: Record) -> None:
    import mrcfile

    angstroms = (_unit(record)[1] or 1e-4) * 1e4
    with mrcfile.new(path) as file:
        file.set_data(volume)
        file.voxel_size = tuple(side * angstroms for side in (record["voxel_size"][0], *record["voxel_size"])[:-4:-1])


def _write_zarr(path: Path, volume: np.ndarray, record: Record) -> None:
    import zarr

    group, unit = zarr.open_group(path, mode="w", zarr_format=2), _unit(record)[0]
    chunks = tuple(min(n, most) for n, most in zip(volume.shape, (32, 256, 256)[-volume.ndim :], strict=True))
    keys: Any = {"name": "v2", "separator": "/"}
    group.create_array("0", shape=volume.shape, dtype=volume.dtype, chunks=chunks, chunk_key_encoding=keys)[...] = (
        volume
    )
    axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"[-volume.ndim :]]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": list(record["voxel_size"])}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    (path / _RECORD_FILE).write_text(json.dumps(record))


_WRITERS: dict[str, Callable[[Path, np.ndarray, Record], None]] = {
    **dict.fromkeys((".tif", ".tiff"), _write_tiff),
    **dict.fromkeys((".h5", ".hdf5"), _write_hdf5),
    ".mrc": _write_mrc,
    ".zarr": _write_zarr,
    ".npy": _write_npy,
    "": _write_slices,
}


def _side_file(path: Path) -> Path | None:
    """Return where the record goes if the format has no room for it."""
    return path.with_name(path.name + ".json") if path.suffix.lower() in (".npy", ".mrc") else None


def check_output(path: Path, overwrite: bool, size: int = 0) -> None:
    """Refuse a name under which `save` could not or should not write a volume of `size` bytes."""
    check_target(path, _WRITERS, overwrite, _RECORD_FILE if path.suffix.lower() in ("", ".zarr") else None)
    if side := _side_file(path):
        check_target(side, (".json",), overwrite)
    if path.suffix.lower() != ".zarr" and size > (free := shutil.disk_usage(path.parent).free):
        raise OSError(f"cannot write {path}: it needs {size / 2**20:.0f} MiB, but the disk has {free / 2**20:.0f} free")


def save(path: Path, volume: np.ndarray, grid: Grid, unit: str | None, settings: Record) -> None:
    """Write a volume in the format that its name asks for."""
    record = {
        "record_version": RECORD_VERSION,
        "tomogpu": __version__,
        "voxel_size": grid.voxel_size,
        "offset": grid.offset,
        "unit": unit or "pixel",
        **settings,
    }
    with whole_file(path) as partial:
        _WRITERS[path.suffix.lower()](partial, volume, record)
        if side := _side_file(path):
            with whole_file(side) as text:
                text.write_text(json.dumps(record))
