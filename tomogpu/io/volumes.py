"""Writing a volume, in slabs or at once, so that it appears whole or not at all."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from tomogpu.common.events import warnings_of_run
from tomogpu.common.output import (
    Contents,
    check_place,
    check_suffix,
    flush,
    hidden,
    put_in_place,
    remove,
    whole_file,
    writing,
)
from tomogpu.common.version import __version__
from tomogpu.geometry import Grid
from tomogpu.io.formats import RECORD_FILE, Record, side_file, suffix_of, suffixes_of, writable, writer_of
from tomogpu.io.lazy import Frames
from tomogpu.io.scaling import Scale
from tomogpu.io.stores import Store
from tomogpu.io.writers import npy
from tomogpu.io.writers.base import Converted, InPlace, write_record

RECORD_VERSION = 2
RAW = suffixes_of("NumPy")[0]
"""The suffix for a draft that only gathers slices."""
WITH_TIME = [suffixes_of(name)[0] for name in ("OME-Zarr", "HDF5", "TIFF", "NumPy")] + [".hdf5", ".tiff"]
"""The suffixes of the formats that hold a time series."""


def written_as(path: Path) -> str:
    """Return the suffix of a volume's format. A dot in a folder's name, as in ``run.2`` or ``0.5mm``, starts none."""
    suffix = suffix_of(path)
    is_folder = path.is_dir() or not suffix[1:2].isalpha()
    return "" if suffix not in writable() and is_folder else suffix


def is_volume(path: Path) -> bool:
    """Say whether a path is a folder, or has the suffix of a format that is written."""
    suffix = suffix_of(path)
    return path.is_dir() or (suffix != "" and suffix in writable())


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse a name under which a volume could not or should not be written."""
    check_suffix(path, written_as(path), writable(), "unless it is a folder for slices, and ends in /, ")
    writer = writer_of(written_as(path))
    check_place(path, overwrite, Contents(RECORD_FILE, writer.folder_holds) if writer.folder_holds else None)
    if writer.has_side_file:
        check_place(side_file(path), overwrite)


def check_room(path: Path, size: int) -> None:
    """Refuse a volume of `size` bytes if the disk is too full for it. One that is compressed may always fit."""
    writer = writer_of(written_as(path))
    needed = 0 if writer.may_compress else size
    if isinstance(writer, Converted):  # the raw slices lie beside it
        needed += size
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise OSError(
            f"cannot write {path}: it needs {needed / 2**20:.0f} MiB, but the disk has {free / 2**20:.0f} free"
        )


def opened(path: Path) -> tuple[Store, Record]:
    """Return a volume that this module wrote, and its record."""
    return writer_of(written_as(path)).open(path)


def _with_warnings(record: Record) -> Record:
    """A resumed run keeps those of its earlier part."""
    known = record.get("warnings", [])
    new = [entry for event in warnings_of_run() if (entry := event.as_dict()) not in known]
    return record | {"warnings": known + new} if new else record


class Draft:
    """The volume for `path` while it is written, under the name `at`, which has no suffix that a viewer knows."""

    def __init__(self, path: Path, at: Path, suffix: str | None = None) -> None:
        """With a `suffix`, it has that format in place of the one that `path` asks for."""
        self.path = path
        self.at = at.absolute()
        self._suffix = suffix or written_as(path)

    @property
    def _gatherer(self) -> InPlace:
        """The writer that takes the slices."""
        writer = writer_of(self._suffix)
        return npy.WRITER if isinstance(writer, Converted) else writer

    @property
    def _converted(self) -> Path:
        """Where a format that is converted is written."""
        return self.at.with_name(self.at.name + "-converted")

    def create(self, grid: Grid, dtype: DTypeLike, unit: str | None, settings: Record) -> None:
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
            self._gatherer.create(self.at, _with_warnings(record | settings))
            flush(self.at)
            flush(side_file(self.at))

    def opened(self) -> tuple[Store, Record]:
        """Return its slices, and the record that it was created with."""
        return self._gatherer.open(self.at)

    def _add_warnings(self) -> None:
        """Enter in its record those that the run has given since it was created."""
        record = self.opened()[1]
        if (renewed := _with_warnings(record)) == record:
            return
        writer = self._gatherer
        with writing(self.path):
            if writer.has_side_file or writer.folder_holds:
                with whole_file(side_file(self.at) if writer.has_side_file else self.at / RECORD_FILE) as partial:
                    write_record(partial, renewed)
            else:
                writer.renew(self.at, renewed)
                flush(self.at)

    def fill(self, volume: Frames, grid: Grid, unit: str | None, settings: Record, scale: Scale | None = None) -> None:
        """Create it, and write a whole volume ``(z, y, x)``, in the type of the `scale` if there is one."""
        self.create(grid, scale.dtype if scale else volume.dtype, unit, settings | (scale.record() if scale else {}))
        at_once = isinstance(volume, np.ndarray) and not scale  # else each part is a copy
        write = self.writer()
        step = len(volume) if at_once else max(2**20 // (volume.shape[1] * volume.shape[2]), 1)
        for z in range(0, len(volume), step):
            write(z, scale(volume[z : z + step]) if scale else volume[z : z + step])

    def writer(self) -> Callable[[int, np.ndarray], None]:
        """Return a function of a first index and slices that writes them. It can be sent to another process."""
        return partial(_write, self.path, self.opened()[0])

    def has(self, slices: range) -> bool:
        """Say whether the files of some slices that were written are still there."""
        return self.at.exists() and self.opened()[0]._has(slices)

    def _finished(self) -> Path:
        """Complete the volume in its format, and return where it lies."""
        writer = writer_of(self._suffix)
        if isinstance(writer, InPlace):
            writer.finish(*self.opened())
            return self.at
        remove(self._converted)
        writer.convert(self._converted, *self.opened())
        flush(self._converted)
        return self._converted

    def publish(self) -> None:
        """Give the finished volume its name. If this is cut short, it can be repeated."""
        has_side_file = writer_of(self._suffix).has_side_file
        with writing(self.path):
            if self.at.exists():
                self._add_warnings()
                finished = self._finished()
                if has_side_file:  # the old record must never stand beside the new volume
                    remove(side_file(self.path))
                put_in_place(finished, self.path)
                remove(self.at)  # the raw slices, if they were converted
            if has_side_file and side_file(self.at).exists():
                put_in_place(side_file(self.at), side_file(self.path))
            self.discard()

    def discard(self) -> None:
        """Remove what was written."""
        remove(self.at)
        remove(side_file(self.at))
        remove(self._converted)


def _write(name: Path, store: Store, first: int, slices: np.ndarray) -> None:
    with writing(name):
        store._write(first, slices.reshape(-1, *store.shape[1:]))


def save(
    path: Path, volume: Frames, grid: Grid, unit: str | None, settings: Record, scale: Scale | None = None
) -> None:
    """Write a volume, whole or not at all, in the format that its name asks for."""
    draft = Draft(path, hidden(path, "partial"))
    try:
        draft.fill(volume if len(volume.shape) == 3 else volume[None], grid, unit, settings, scale)
        draft.publish()
    finally:
        draft.discard()
