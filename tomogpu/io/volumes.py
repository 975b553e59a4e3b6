"""Writing a volume, in slabs or at once, so that it appears whole or not at all."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common.version import __version__
from tomogpu.geometry import Grid
from tomogpu.io.formats import FORMATS, RECORD_FILE, Record, side_file
from tomogpu.io.output import check_target, flush, hidden, put_in_place, remove, writing
from tomogpu.io.stores import Store

RECORD_VERSION = 2


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse a name under which a volume could not or should not be written."""
    check_target(path, FORMATS, overwrite, RECORD_FILE if path.suffix.lower() in ("", ".zarr") else None)
    if path.suffix.lower() in (".npy", ".mrc"):
        check_target(side_file(path), (".json",), overwrite)


def check_room(path: Path, size: int) -> None:
    """Refuse a volume of `size` bytes if the disk is too full for it. Zarr may compress it enough."""
    if path.suffix.lower() != ".zarr" and size > (free := shutil.disk_usage(path.parent).free):
        raise OSError(f"cannot write {path}: it needs {size / 2**20:.0f} MiB, but the disk has {free / 2**20:.0f} free")


def opened(path: Path) -> tuple[Store, Record]:
    """Return a volume that this module wrote, and its record."""
    return FORMATS[path.suffix.lower()].open(path)


class Draft:
    """The volume for `path` while it is written, under the name `at`, which has no suffix that a viewer knows."""

    def __init__(self, path: Path, at: Path) -> None:
        self.path, self.at, self._suffix = path, at.absolute(), path.suffix.lower()

    def create(self, grid: Grid, dtype: Any, unit: str | None, settings: Record) -> None:
        """Make an empty volume, with its record."""
        record = {"record_version": RECORD_VERSION, "tomogpu": __version__, "unit": unit or "pixel"}
        record |= {
            "shape": grid.shape,
            "dtype": np.dtype(dtype).name,
            "voxel_size": grid.voxel_size,
            "offset": grid.offset,
        }
        self.discard()
        with writing(self.path):
            FORMATS[self._suffix].create(self.at, record | settings)
            flush(self.at)
            flush(side_file(self.at))

    def record(self) -> Record:
        """Return the record that it was created with."""
        return FORMATS[self._suffix].open(self.at)[1]

    def writer(self) -> Callable[[int, np.ndarray], None]:
        """Return a function of a first index and slices that writes them. It can be sent to another process."""
        return partial(_write, self.path, FORMATS[self._suffix].open(self.at)[0])

    def has(self, slices: range) -> bool:
        """Say whether the files of some slices that were written are still there."""
        return self.at.exists() and FORMATS[self._suffix].open(self.at)[0]._has(slices)

    def publish(self) -> None:
        """Give the finished volume its name. If this is cut short, it can be repeated."""
        with writing(self.path):
            if self.at.exists():
                kind = FORMATS[self._suffix]
                kind.finish(kind.open(self.at)[0])
                if side_file(self.at).exists():  # the old record must never stand beside the new volume
                    remove(side_file(self.path))
                put_in_place(self.at, self.path)
            if side_file(self.at).exists():
                put_in_place(side_file(self.at), side_file(self.path))

    def discard(self) -> None:
        """Remove what was written."""
        remove(self.at)
        remove(side_file(self.at))


def _write(name: Path, store: Store, first: int, slices: np.ndarray) -> None:
    with writing(name):
        store._write(first, slices.reshape(-1, *store.shape[1:]))


def save(path: Path, volume: np.ndarray, grid: Grid, unit: str | None, settings: Record) -> None:
    """Write a volume, whole or not at all, in the format that its name asks for."""
    draft = Draft(path, hidden(path, "partial"))
    try:
        draft.create(grid, volume.dtype, unit, settings)
        draft.writer()(0, volume)
        draft.publish()
    finally:
        draft.discard()
