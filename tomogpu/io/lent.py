"""A caller's arrays that lie elsewhere, such as Zarr's, Dask's and HDF5's: frames to read, and a volume to fill."""

import math
import mmap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.backends import arrays
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scan import Scan

# The bytes of a memory map that are written before its pages are let go.
_PAGES = 2**24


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


def _lent(name: str, array: Any) -> Any:
    if isinstance(array, np.ndarray | np.generic | LazyFrames) or hasattr(array, "__dlpack__") or not is_sliced(array):
        return array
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
            array = _cupy().from_dlpack(array) if arrays.on_device(array) else np.from_dlpack(array)
        self._array = array
        is_locked = isinstance(array, np.ndarray) and not array.flags.writeable
        if is_locked or getattr(array, "read_only", False) or getattr(getattr(array, "file", None), "mode", "") == "r":
            raise ValueError("out is read-only")

    def check_apart(self, scan: Scan) -> None:
        """Refuse an array that holds the scan."""
        for frames in (scan.projections, scan.flats, scan.darks):
            both = isinstance(frames, np.ndarray) and isinstance(self._array, np.ndarray)
            if frames is self.given or (both and np.may_share_memory(frames, self._array)):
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
        step = max(_PAGES // (4 * math.prod(array.shape[1:])), 1) if isinstance(array, np.memmap) else len(slices)
        for z in range(0, len(slices), step):
            array[first + z : first + min(z + step, len(slices))] = slices[z : z + step]
            _let_go(array)

    def frames(self) -> Any:
        """Return what it holds, ``(z, y, x)``, to be read on the host when it is indexed."""
        array = self._array
        return _on_host(array)[None] if len(array.shape) == 2 else LentFrames(array)


def _on_host(array: Any) -> np.ndarray:
    return array.get() if arrays.on_device(array) else np.asarray(array)


def _cupy() -> Any:
    import cupy

    return cupy
