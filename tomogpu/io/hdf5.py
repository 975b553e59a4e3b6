"""What the HDF5-based formats share: lazy datasets, links and attributes."""

from pathlib import Path

import h5py
import numpy as np

from tomogpu.io.lazy import LazyFrames


class LazyDataset(LazyFrames):
    """A dataset, or some of its frames. `name` is its path from `file`, which may pass through links."""

    def __init__(self, file: h5py.File, name: str, frames: np.ndarray | None = None) -> None:
        dataset = follow(file, name)
        self._name, self._frames = name, np.arange(len(dataset) if dataset.ndim else 0) if frames is None else frames
        super().__init__(Path(file.filename), (len(self._frames), *dataset.shape[1:]), dataset.dtype)
        self._files = [holder := Path(dataset.file.filename).absolute()]
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            self._files += [holder.parent / source.file_name] * (source.file_name != ".")
            if not self._files[-1].exists():
                raise ValueError(f"{name} is assembled from {source.file_name}, which is missing")
        if not dataset.is_virtual and not dataset.id.get_storage_size() and not dataset.external:
            raise ValueError(f"{name} claims {dataset.shape}, but no data were ever written to it")

    @property
    def files(self) -> list[Path]:
        return self._files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        stored, out = self._frames[frames], self._empty(frames, rows)
        with h5py.File(self.path, "r") as file:
            dataset = file[self._name]
            for run in (
                np.split(np.arange(len(stored)), np.flatnonzero(np.diff(stored) != 1) + 1) if len(stored) else ()
            ):
                out[run[0] : run[-1] + 1] = dataset[stored[run[0]] : stored[run[-1]] + 1, rows]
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


def text_attribute(item: h5py.HLObject, name: str) -> str:
    """Return an attribute in lower case, however it was stored; empty if it is absent."""
    value = np.ravel(item.attrs.get(name, ""))[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def pixel_size(x: h5py.Dataset | None, y: h5py.Dataset | None) -> tuple[dict[str, tuple[float, float]], str | None]:
    """Return the pixel's sides as a part of a geometry, and their unit, if the file has both."""
    if x is None or not text_attribute(x, "units"):
        return {}, None
    height, width = (float(np.ravel(side[()])[0]) for side in (x if y is None else y, x))
    return ({"pixel_size": (height, width)}, text_attribute(x, "units")) if min(height, width) > 0 else ({}, None)
