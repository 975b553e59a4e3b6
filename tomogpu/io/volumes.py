"""Writing a volume as TIFF or .npy, with a record of how it was made."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu._version import __version__
from tomogpu.geometry import Grid
from tomogpu.io.output import check_target, whole_file

RECORD_VERSION = 1
_CLASSIC_TIFF_BYTES = 2**32 - 2**26


def _side_file(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse a name under which `save` could not or should not write."""
    check_target(path, (".tif", ".tiff", ".npy"), overwrite)
    if path.suffix.lower() == ".npy":
        check_target(_side_file(path), (".json",), overwrite)


def save(path: Path, volume: np.ndarray, grid: Grid, unit: str | None, settings: dict[str, Any]) -> None:
    """Write a volume. The record goes into a TIFF, and beside a .npy file."""
    record = {
        "record_version": RECORD_VERSION,
        "tomogpu": __version__,
        "voxel_size": grid.voxel_size,
        "offset": grid.offset,
        "unit": unit or "pixel",
        **settings,
    }
    with whole_file(path) as partial:
        if path.suffix.lower() != ".npy":
            _write_tiff(partial, volume, record)
            return
        with partial.open("wb") as file:
            np.save(file, volume)
        with whole_file(_side_file(path)) as side:
            side.write_text(json.dumps(record, indent=2) + "\n")


def _write_tiff(path: Path, volume: np.ndarray, record: dict[str, Any]) -> None:
    import tifffile

    # ImageJ's own form carries the slices' spacing, but cannot be a BigTIFF. The resolution is a ratio
    # of 32-bit integers.
    big, sides = volume.nbytes > _CLASSIC_TIFF_BYTES, record["voxel_size"]
    metadata = {
        "axes": "ZYX"[-volume.ndim :],
        "spacing": sides[0],
        "unit": record["unit"].replace("µ", "u").replace("μ", "u").encode("unicode_escape").decode(),
        "Info": json.dumps(record),
    }
    tifffile.imwrite(
        path,
        volume,
        bigtiff=big,
        imagej=not big,
        photometric="minisblack",
        resolution=(1 / sides[-1], 1 / sides[-2]) if all(1e-9 < side < 1e9 for side in sides) else None,
        resolutionunit="none",
        metadata=metadata,
    )
