"""Writing a volume, in slabs or at once, so that it appears whole or not at all."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common.output import check_target, flush, hidden, put_in_place, remove, writing
from tomogpu.common.version import __version__
from tomogpu.geometry import Grid
from tomogpu.io.formats import FORMATS, RECORD_FILE, Record, side_file
from tomogpu.io.scaling import Scale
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

    def __init__(self, path: Path, at: Path, suffix: str | None = None) -> None:
        """With a `suffix`, it has that format in place of the one that `path` asks for."""
        self.path, self.at, self._suffix = path, at.absolute(), suffix or path.suffix.lower()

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

    def opened(self) -> tuple[Store, Record]:
        """Return its slices, and the record that it was created with."""
        return FORMATS[self._suffix].open(self.at)

    def fill(self, volume: Any, grid: Grid, unit: str | None, settings: Record, scale: Scale | None = None) -> None:
        """Create it, and write a whole volume ``(z, y, x)``, in the type of the `scale` if there is one."""
        self.create(grid, scale.dtype if scale else volume.dtype, unit, settings | (scale.record() if scale else {}))
        at_once = isinstance(volume, np.ndarray) and not scale  # else each part is a copy
        write, step = self.writer(), len(volume) if at_once else max(2**20 // (volume.shape[1] * volume.shape[2]), 1)
        for z in range(0, len(volume), step):
            write(z, scale(volume[z : z + step]) if scale else volume[z : z + step])

    def writer(self) -> Callable[[int, np.ndarray], None]:
        """Return a function of a first index and slices that writes them. It can be sent to another process."""
        return partial(_write, self.path, self.opened()[0])

    def has(self, slices: range) -> bool:
        """Say whether the files of some slices that were written are still there."""
        return self.at.exists() and self.opened()[0]._has(slices)

    def publish(self) -> None:
        """Give the finished volume its name. If this is cut short, it can be repeated."""
        with writing(self.path):
            if self.at.exists():
                FORMATS[self._suffix].finish(*self.opened())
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


def save(path: Path, volume: Any, grid: Grid, unit: str | None, settings: Record, scale: Scale | None = None) -> None:
    """Write a volume, whole or not at all, in the format that its name asks for."""
    draft = Draft(path, hidden(path, "partial"))
    try:
        draft.fill(volume if len(volume.shape) == 3 else volume[None], grid, unit, settings, scale)
        draft.publish()
    finally:
        draft.discard()
