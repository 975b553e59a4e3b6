"""What the HDF5-based formats share: lazy datasets, links and attributes."""

import os
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from tomogpu.io import chunks
from tomogpu.io.lazy import LazyFrames, MappedFrames
from tomogpu.io.limits import FRAMES, check_shape
from tomogpu.io.unclosed import opened
from tomogpu.io.units import length_unit

# It registers Blosc, bitshuffle, LZ4 and Zstandard. Other files need none of them.
with suppress(ImportError):
    import hdf5plugin  # noqa: F401


def _source_file(holder: Path, name: str) -> Path | None:
    """Find a virtual dataset's source where HDF5 does: under its stored path, and else beside the dataset."""
    stored = Path(name)
    places = [stored, holder.parent / stored.name] if stored.is_absolute() else [holder.parent / stored, stored]
    return holder if name == "." else next((place.absolute() for place in places if place.exists()), None)


def _decoded_together(dataset: h5py.Dataset) -> tuple[int, int] | None:
    """Return the frames and rows of a compressed chunk. A virtual dataset's are those of its first source."""
    for source in dataset.virtual_sources()[:1] if dataset.is_virtual else ():
        holder = _source_file(Path(dataset.file.filename), source.file_name) or Path(source.file_name)
        with suppress(OSError, KeyError), opened(holder) as file:
            if not chunks.filters_of(file[source.dset_name]):
                return None
            return 1, dataset.shape[1]
    if not chunks.filters_of(dataset):
        return None
    return dataset.chunks[:2]


class LazyDataset(LazyFrames):
    """A dataset, or some of its frames. `name` is its path from `file`, which may pass through links."""

    _by_rows = False
    """Only in a release's pickle, of a dataset that is stored as ``(row, frame, column)``."""
    _block = None

    def __init__(self, file: h5py.File, name: str, frames: np.ndarray | None = None) -> None:
        dataset = follow(file, name)
        shape: tuple[int, ...] = dataset.shape or (0,)
        check_shape(shape)
        self._name = name
        self._frames = np.arange(shape[0]) if frames is None else frames
        super().__init__(Path(file.filename), (len(self._frames), *shape[1:]), dataset.dtype)
        self._files = [holder := Path(dataset.file.filename).absolute()]
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            if not (found := _source_file(holder, source.file_name)):
                raise ValueError(f"{name} is assembled from {source.file_name}, which is missing")
            if source.file_name != ".":
                self._files.append(found)
        self._files += [path for entry in dataset.external or () if (path := Path(entry[0]).absolute()).exists()]
        self.chunks = _decoded_together(dataset) if len(shape) == 3 else None
        # Samples that lie in one block are mapped, which needs neither the library nor its lock.
        if not (dataset.chunks or dataset.is_virtual or dataset.external) and chunks.is_plain(dataset):
            offset = (
                dataset.id.get_offset() if dataset.id.get_storage_size() and not dataset.file.userblock_size else None
            )
            self._block = MappedFrames(holder, shape, dataset.dtype, offset) if offset else None
        if not dataset.is_virtual and not dataset.id.get_storage_size() and not dataset.external:
            raise ValueError(f"{name} claims {dataset.shape}, but no data were ever written to it")

    @property
    def files(self) -> list[Path]:
        return self._files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        if self._block:
            return self._block._read(self._frames[frames], rows)
        stored = self._frames[frames]
        out = self._empty(frames, rows)
        runs = np.split(np.arange(len(stored)), np.flatnonzero(np.diff(stored) != 1) + 1) if len(stored) else ()
        # With a cache, the library would read all of a raw chunk for a few of its rows.
        with opened(self.path, rdcc_nbytes=2**22 if self.chunks else 0) as file:
            dataset = file[self._name]
            for run in runs:
                own = slice(stored[run[0]], stored[run[-1]] + 1)
                part = out[run[0] : run[-1] + 1]
                if self._by_rows:
                    part[...] = dataset[rows, own].swapaxes(0, 1)
                elif part.size and not (self.chunks and chunks.read_block(dataset, own, rows, part)):
                    chunks.check_filters(dataset)
                    dataset.read_direct(part, np.s_[own, rows])
        return out


def follow(file: h5py.File, name: str) -> h5py.Dataset:
    """Return a dataset, or say which link leads nowhere."""
    item = file.get(name)
    if isinstance(item, h5py.Dataset):
        return item
    link = file.get(name, getlink=True)
    if isinstance(link, h5py.SoftLink):
        link = file.get(link.path, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        raise ValueError(f"{name} is a link to {link.path} in {link.filename}, which is missing or unreadable")
    raise ValueError(f"it has no dataset {name}")


def _lower(value: object) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def text_attribute(item: h5py.HLObject, name: str) -> str:
    """Return an attribute in lower case, however it was stored; empty if it is absent."""
    return _lower(next(iter(np.ravel(item.attrs.get(name, ""))), ""))


def numbers(item: h5py.HLObject | None) -> np.ndarray:
    """Return a small dataset of numbers, flat; none if it is absent or something else."""
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "buif" or not item.size:
        return np.empty(0)
    if item.size > 4 * FRAMES:
        raise ValueError(f"{item.name} claims {item.size} values, beyond the limit of {FRAMES:,} frames")
    return np.ravel(item[()]).astype(float)


def text(item: h5py.HLObject | None) -> str:
    """Return a dataset of one text, in lower case; empty if it is absent or something else."""
    if not isinstance(item, h5py.Dataset) or item.size != 1 or item.dtype.kind not in "SO":
        return ""
    return _lower(np.ravel(item[()])[0])


def pixel_size(
    x: h5py.HLObject | None, y: h5py.HLObject | None, notes: list[str], default_unit: str = ""
) -> tuple[dict[str, tuple[float, float]], str | None]:
    """Return the pixel's sides as a part of a geometry, and their unit, which is that of the width."""
    if x is None or not numbers(x)[:1].sum() > 0:
        return {}, None
    y = y if numbers(y)[:1].sum() > 0 else x
    height = float(numbers(y)[0])
    width = float(numbers(x)[0])
    unit = text_attribute(x, "units") or default_unit
    if not unit:
        notes.append(f"not applied: {x.name}={width:g}, which has no unit; pass --pixel-size and --unit")
        return {}, None
    if not text_attribute(x, "units"):
        notes.append(f"the pixel size, {width:g}, has no unit, which in this format means {unit}")
    if (other := text_attribute(y, "units") or unit) != unit:
        across = length_unit(unit)
        down = length_unit(other)
        if not (across and down):
            raise ValueError(f"its pixel's width is in {unit!r} and its height in {other!r}, which cannot be compared")
        height *= down.micrometres / across.micrometres
    return {"pixel_size": (height, width)}, unit


def optics(file: h5py.File, energies: list[str], distances: list[str]) -> dict[str, float | None]:
    """Return the first of some datasets that gives an energy, in keV, and of some that give a distance with a unit."""
    found: dict[str, float | None] = {"energy": None, "distance": None}
    for kind, names in (("energy", energies), ("distance", distances)):
        for item in reversed([file.get(name) for name in names]):
            if (
                isinstance(item, h5py.Dataset)
                and item.size <= FRAMES
                and 0 < (value := numbers(item)[:1].sum()) < np.inf
            ):
                unit = text_attribute(item, "units")
                if kind == "energy":
                    factor = {"kev": 1, "ev": 1e-3, "": 1 if value < 500 else 1e-3}.get(unit)
                else:
                    factor = length.micrometres if (length := length_unit(unit)) else None
                found[kind] = float(value * factor) if factor else found[kind]
    return found


def _files_named_in(path: Path) -> list[Path]:
    """Return the files that a file's links and datasets lead to."""
    names: list[str] = []
    with suppress(OSError, KeyError, RuntimeError, ValueError), opened(path) as file:
        links: list[tuple[bytes, int]] = []
        file.id.links.visit(lambda name, about: links.append((name, about.type)), info=True)
        for name, kind in links:
            if kind == h5py.h5l.TYPE_EXTERNAL:
                names.append(os.fsdecode(file.id.links.get_val(name)[0]))
            elif kind == h5py.h5l.TYPE_HARD and isinstance(item := file[name], h5py.Dataset):
                names += [source.file_name for source in item.virtual_sources()] if item.is_virtual else []
                names += [entry[0] for entry in item.external or ()]
    return [found for name in set(names) if (found := _source_file(path, name))]


def linked_files(path: Path) -> tuple[Path, ...]:
    """Return a file, and all that it reaches through any chain of links."""
    found = [path.absolute()]
    seen = {path.resolve()}
    for holder in found:
        new = {file.resolve(): file for file in _files_named_in(holder)}
        found += [file for real, file in new.items() if real not in seen]
        seen |= new.keys()
    return tuple(found)
