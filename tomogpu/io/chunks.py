"""Decoding an HDF5 dataset's chunks ourselves. The library holds one lock for all threads while it does that."""

import importlib
import itertools
import sys
from collections.abc import Callable
from types import ModuleType

import h5py
import numpy as np

_DEFLATE = 1
_SHUFFLE = 2


def _codecs() -> ModuleType:
    """Without this package, the library decodes."""
    return importlib.import_module("imagecodecs")


def _unshuffled(raw: bytes, size: int, itemsize: int) -> np.ndarray:
    planes = np.frombuffer(raw, np.uint8).reshape(itemsize, -1)
    out = np.empty((size // itemsize, itemsize), np.uint8)
    for k, plane in enumerate(planes):
        out[:, k] = plane
    return out.ravel()


# By the filters' registered numbers. Each takes the bytes, their decoded size, and that of a sample.
_DECODERS: dict[int, Callable[..., object]] = {
    _DEFLATE: lambda raw, size, itemsize: _codecs().deflate_decode(raw, out=size),
    _SHUFFLE: _unshuffled,
    32001: lambda raw, size, itemsize: _codecs().blosc_decode(raw, numthreads=1),
    32004: lambda raw, size, itemsize: _codecs().lz4h5_decode(raw),
    32015: lambda raw, size, itemsize: _codecs().zstd_decode(raw, out=size),
}


def filters_of(dataset: h5py.Dataset) -> list[int]:
    """Return the numbers of a dataset's filters, in the order of writing."""
    settings = dataset.id.get_create_plist()
    return [settings.get_filter(k)[0] for k in range(settings.get_nfilters())]


def check_filters(dataset: h5py.Dataset) -> None:
    """Name the package that would bring a filter which the library lacks."""
    lacking = [number for number in filters_of(dataset) if not h5py.h5z.filter_avail(number)]
    if lacking and not sys.modules.get("hdf5plugin"):
        raise ImportError(f"{dataset.name} is compressed by the HDF5 filter {lacking[0]}; pip install hdf5plugin")


def is_plain(dataset: h5py.Dataset) -> bool:
    """Say whether the samples are stored just as NumPy holds them."""
    return bool(dataset.id.get_type().equal(h5py.h5t.py_create(dataset.dtype)))


def read_block(dataset: h5py.Dataset, frames: slice, rows: slice, out: np.ndarray) -> bool:
    """Fill `out` with consecutive frames and rows. Return False if the library must do that."""
    filters = filters_of(dataset)
    chunk = dataset.chunks
    dtype = dataset.dtype
    spans = [range(size)[part] for size, part in zip(dataset.shape, (frames, rows, slice(None)), strict=False)]
    if not (filters and is_plain(dataset) and set(filters) <= set(_DECODERS)) or len(spans) < 3 or spans[1].step != 1:
        return False
    starts = (range(span.start // size * size, span.stop, size) for span, size in zip(spans, chunk, strict=True))
    for corner in itertools.product(*starts):
        try:
            skipped, raw = dataset.id.read_direct_chunk(corner)
            for k, number in reversed(list(enumerate(filters))):
                raw = (
                    raw
                    if skipped >> k & 1
                    else _DECODERS[number](raw, int(np.prod(chunk)) * dtype.itemsize, dtype.itemsize)
                )
            values = np.frombuffer(raw, dtype).reshape(chunk)
        except (
            RuntimeError,
            ValueError,
            OSError,
            MemoryError,
            ImportError,
        ):  # never written, or damaged: the library knows which
            return False
        target = tuple(
            slice(max(at - span.start, 0), at + size - span.start)
            for at, size, span in zip(corner, chunk, spans, strict=True)
        )
        out[target] = values[
            tuple(slice(max(span.start - at, 0), span.stop - at) for at, span in zip(corner, spans, strict=True))
        ]
    return True
