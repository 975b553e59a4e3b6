"""Volumes on disk, which any process can fill slab by slab. An image counts as one slice."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import DTypeLike

from tomogpu.common.output import flush, start_flush
from tomogpu.io.lazy import LazyFrames, MappedFrames

if TYPE_CHECKING:
    import zarr


class Store(LazyFrames):
    """Slices ``(z, y, x)`` that are read when indexed."""

    def _write(self, first: int, slices: np.ndarray) -> None:
        """Write slices from the index `first` on, and return once they are on the disk."""
        raise NotImplementedError(f"{self.path} is in a format that is written in one go")

    def _has(self, slices: range) -> bool:
        """Say whether the files of these slices exist."""
        return True


class RawStore(MappedFrames, Store):
    """A block of samples within a file."""

    def _write(self, first: int, slices: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            file.seek(self._offset + first * math.prod(self.shape[1:]) * self.dtype.itemsize)
            for image in slices:
                file.write(samples := np.ascontiguousarray(image, self.dtype).data)
                start_flush(file, samples.nbytes)
        flush(self.path)


class SliceStore(Store):
    """A folder with one TIFF a slice, each written with these `tags`. They are numbered, unless they have `names`."""

    _names: Sequence[str] = ()

    def __init__(
        self, path: Path, shape: tuple[int, ...], dtype: DTypeLike, tags: dict[str, object], names: Sequence[str] = ()
    ) -> None:
        super().__init__(path, shape, dtype)
        self._tags = tags
        self._names = names

    @property
    def files(self) -> list[Path]:
        return [self.path / f"{name}.tif" for name in self._names or (f"slice_{z:06}" for z in range(len(self)))]

    def _has(self, slices: range) -> bool:
        return all(map(Path.exists, self.files[slices.start : slices.stop]))

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        import tifffile

        out = self._empty(frames, rows)
        files = self.files
        for image, z in zip(out, frames, strict=True):
            image[...] = tifffile.imread(files[z]).reshape(self.shape[1:])[rows]
        return out

    def _write(self, first: int, slices: np.ndarray) -> None:
        import tifffile

        for path, image in zip(self.files[first:], slices, strict=False):
            tifffile.imwrite(path, image, **self._tags)
            flush(path)


class ZarrStore(Store):
    """The finest array of an OME-Zarr image. No chunk spans two slices. Those are counted by the `leading` axes."""

    _leading: Sequence[int] | None = None
    """Only a release's pickle lacks them."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: DTypeLike, leading: Sequence[int]) -> None:
        super().__init__(path, shape, dtype)
        self._leading = leading

    def _array(self, mode: Literal["r", "r+"]) -> "zarr.Array":
        import zarr

        return zarr.open_array(self.path / "0", mode=mode, zarr_format=2)

    def _index(self, z: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(z, self._leading or self.shape[:1])))

    def _folder(self, z: int) -> Path:
        return self.path.joinpath("0", *map(str, self._index(z)))

    def _has(self, slices: range) -> bool:
        return all(self._folder(z).exists() for z in slices)

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        array = self._array("r")
        if array.ndim < 4:
            return array.oindex[frames, rows] if array.ndim == 3 else array[...][None][frames, rows]
        out = self._empty(frames, rows)
        for image, z in zip(out, frames, strict=True):
            image[...] = array[*self._index(z), rows]
        return out

    def _write(self, first: int, slices: np.ndarray) -> None:
        array = self._array("r+")
        if array.ndim == 2:
            array[...] = slices[0]
            flush(self.path)
            return
        for z, image in enumerate(slices, first):
            array[self._index(z)] = image
            self._folder(z).mkdir(parents=True, exist_ok=True)  # Zarr stores nothing for zeros
            flush(self._folder(z))
