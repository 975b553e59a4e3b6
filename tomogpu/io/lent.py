"""A caller's arrays that lie elsewhere, such as Zarr's, Dask's and HDF5's: frames to read, and a volume to fill."""

import itertools
import math
import mmap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.backends import arrays
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scan import Scan

# The bytes that are written at a time, if the chunks allow.
_WRITTEN = 2**21


def is_sliced(array: object) -> bool:
    """Say whether something has a shape and a type, and can be indexed."""
    return all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__"))


def _let_go(array: Any) -> None:
    """Hand a memory map's pages back to its file, so that they stop counting as this process's memory."""
    is_shared = isinstance(array, np.memmap) and array.mode in ("r", "r+", "w+")
    if is_shared and hasattr(mmap, "MADV_DONTNEED"):
        vars(array)["_mmap"].madvise(mmap.MADV_DONTNEED)


class LentFrames(LazyFrames):
    """Asks an array for nothing but ranges, which all of them take."""

    def __init__(self, array: Any) -> None:
        super().__init__(Path(f"<{type(array).__module__.partition('.')[0]} array>"), array.shape, array.dtype)
        self.path = Path(self.path.name)
        self._array = array
        chunks = getattr(array, "chunks", None)
        if isinstance(chunks, tuple):  # Dask lists the size of each
            self.chunks = int(np.max(chunks[0])), int(np.max(chunks[1]))

    @property
    def files(self) -> list[Path]:
        return []

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        out = self._empty(frames, rows)
        if not out.size:
            return out
        wanted = range(self.shape[1])[rows]
        order = np.argsort(frames, kind="stable")
        ascending = frames[order]
        is_apart = (np.diff(ascending) > 1) & (np.diff(ascending // (self.chunks or (1,))[0]) > 0)
        for places in np.split(order, np.flatnonzero(is_apart) + 1):
            first, last = int(frames[places[0]]), int(frames[places[-1]])
            block = _on_host(self._array[first : last + 1, wanted[0] : wanted[-1] + 1])[:, :: wanted.step]
            for place in places:
                out[place] = block[frames[place] - first]
        _let_go(self._array)
        return out


def _shared(name: str, tensor: Any) -> Any:
    """Return a NumPy or CuPy array with another library's memory."""
    try:
        return (_cupy() if arrays.on_device(tensor) else np).from_dlpack(tensor)
    except (RuntimeError, BufferError) as error:
        raise TypeError(f"{name} must be a tensor of a type that NumPy has, without a gradient ({error})") from error


def _lent(name: str, array: Any) -> Any:
    if isinstance(array, np.ndarray | np.generic | LazyFrames) or arrays.on_device(array) or not is_sliced(array):
        return array
    if hasattr(array, "__dlpack__"):
        return _shared(f"the scan's {name}", array)
    if len(array.shape) < 3:  # a sinogram or a single frame is small
        return np.asarray(array)
    try:
        return LentFrames(array)
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot read the scan's {name}: {error}") from None


def with_lent_frames(scan: Scan) -> Scan:
    """Return a scan whose arrays of other libraries are read as files are."""
    frames = {name: _lent(name, vars(scan)[name]) for name in ("projections", "flats", "darks")}
    return scan if all(frames[name] is vars(scan)[name] for name in frames) else replace(scan, **frames)


def _place(array: Any) -> tuple[object, ...]:
    """Return what all handles of one stored array have in common: first of all its file, if it has one."""
    if name := getattr(getattr(array, "file", None), "filename", None):
        return str(Path(name).resolve()), array.name
    if name := getattr(array, "filename", None):
        return (str(Path(name).resolve()),)
    return (str(array.store_path) if hasattr(array, "store_path") else id(array),)


def _blocks(array: Any, slices: range) -> Iterator[tuple[slice, ...]]:
    """Yield the parts of some slices to write in turn. A store decodes all chunks that one write touches at once."""
    chunk = getattr(array, "shards", None) or getattr(array, "chunks", None) or (1, *array.shape[1:])
    sizes = list(chunk)
    for axis in (2, 1, 0):
        times = max(_WRITTEN // (4 * math.prod(sizes)), 1)
        sizes[axis] *= min(times, -(-array.shape[axis] // chunk[axis]))
    spans = slices, range(array.shape[1]), range(array.shape[2])
    parts = (
        [
            slice(max(at, span.start), min(at + size, span.stop))
            for at in range(span.start // size * size, span.stop, size)
        ]
        for span, size in zip(spans, sizes, strict=True)
    )
    yield from itertools.product(*parts)


class LentVolume:
    """An array that takes the slices of a volume."""

    def __init__(self, array: Any) -> None:
        if not (is_sliced(array) and hasattr(array, "__setitem__")) or hasattr(array, "dask"):
            raise TypeError(
                "out must be a path, or an array that stores the slices that it is given, such as a memory map, a Zarr "
                f"array or an HDF5 dataset; not {type(array).__module__}.{type(array).__name__}"
            )
        self.given = array
        if hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray):
            array = _shared("out", array)
        self._array = array
        is_locked = isinstance(array, np.ndarray) and not array.flags.writeable
        if is_locked or getattr(array, "read_only", False) or getattr(getattr(array, "file", None), "mode", "") == "r":
            raise ValueError("out is read-only")

    def check_apart(self, scan: object, inputs: Iterable[Path]) -> None:
        """Refuse an array that holds the `scan`, which is a path or a `Scan`, or maps one of the run's `inputs`."""
        own = _place(self.given)
        stacks = (scan.projections, scan.flats, scan.darks) if isinstance(scan, Scan) else ()
        files = {str(file.resolve()) for file in inputs} if isinstance(self._array, np.memmap) or not stacks else set()
        is_shared = isinstance(self._array, np.ndarray) and any(
            isinstance(frames, np.ndarray) and np.may_share_memory(frames, self._array) for frames in stacks
        )
        if is_shared or own[0] in files or own in map(_place, stacks):
            raise ValueError("out holds the scan itself, which would be overwritten before it is read")

    def check(self, shape: tuple[int, ...], dtype: np.typing.DTypeLike) -> None:
        """Refuse an array that cannot hold this volume."""
        own = np.dtype(self._array.dtype)
        if tuple(self._array.shape) != shape:
            raise ValueError(f"out has shape {tuple(self._array.shape)}, but the volume has {shape}")
        if not np.can_cast(dtype, own):
            cure = "; or pass dtype= to scale it to integers" if own.kind == "u" and np.dtype(dtype).kind == "f" else ""
            raise ValueError(f"out is {own}, which cannot hold the volume's {np.dtype(dtype)}; make it that{cure}")

    def write(self, first: int, slices: np.ndarray) -> None:
        """Store slices from an index on."""
        array = self._array
        slices = _cupy().asarray(slices) if arrays.on_device(array) else slices
        if len(array.shape) == 2:
            array[:] = slices.reshape(array.shape)
            return
        for block in _blocks(array, range(first, first + len(slices))):
            array[block] = slices[block[0].start - first : block[0].stop - first, *block[1:]]
            _let_go(array)

    def write_at(self, time: int, first: int, slices: np.ndarray) -> None:
        """Store slices, or an image, of one volume in a series."""
        index = (time, slice(first, first + len(slices))) if len(self._array.shape) == 4 else time
        self._array[index] = _cupy().asarray(slices) if arrays.on_device(self._array) else slices
        _let_go(self._array)

    def frames(self) -> Any:
        """Return what it holds, ``(z, y, x)``, to be read on the host when it is indexed."""
        array = self._array
        return _on_host(array)[None] if len(array.shape) == 2 else LentFrames(array)


def _on_host(array: Any) -> np.ndarray:
    return array.get() if arrays.on_device(array) else np.asarray(array[...])


def _cupy() -> Any:
    import cupy

    return cupy
