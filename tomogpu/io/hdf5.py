"""What the HDF5-based formats share: lazy datasets and attributes as text."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np


class LazyDataset:
    """A dataset that is read when indexed. It holds no open file, so it can be sent to another process."""

    def __init__(self, path: Path, dataset: h5py.Dataset) -> None:
        self._path, self._name = path.absolute(), dataset.name
        self.shape, self.dtype, self.ndim = dataset.shape, dataset.dtype, dataset.ndim

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        with h5py.File(self._path, "r") as file:
            return file[self._name][index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"<{self._name} in {self._path.name}: {self.shape}, {self.dtype}>"


def text_attribute(item: h5py.HLObject, name: str) -> str:
    """Return an attribute in lower case, however it was stored; empty if it is absent."""
    value = np.ravel(item.attrs.get(name, ""))[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()
