"""An OME-Zarr image, with coarser copies for viewers."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tomogpu.common.output import flush
from tomogpu.io.formats import RECORD_FILE, Record
from tomogpu.io.stores import Store, ZarrStore
from tomogpu.io.writers.base import InPlace, read_record, shape_of, unit_of, write_record

if TYPE_CHECKING:
    import zarr

# Coarser copies are added until one is no larger than this.
_COARSEST = 64


def _add_level(group: "zarr.Group", name: str, shape: tuple[int, ...], dtype: str) -> "zarr.Array":
    chunks = tuple(map(min, shape, (1, 1, 1024, 1024)[-len(shape) :]))
    keys = {"name": "v2", "separator": "/"}
    return group.create_array(name, shape=shape, dtype=dtype, chunks=chunks, chunk_key_encoding=keys, overwrite=True)


def _sides(record: Record) -> np.ndarray:
    """A series counts its time in volumes."""
    return np.array([1.0, *record["voxel_size"]][-len(record["shape"]) :])


def _create(path: Path, record: Record) -> None:
    import zarr

    group = zarr.open_group(path, mode="w", zarr_format=2)
    unit = unit_of(record).ome_name
    shape = tuple(record["shape"])
    _add_level(group, "0", shape, record["dtype"])
    axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"[-len(shape) :]]
    axes = [{"name": "t", "type": "time"}, *axes] if "time" in record else axes
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": _sides(record).tolist()}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    write_record(path / RECORD_FILE, record)


def _open(path: Path) -> tuple[Store, Record]:
    record = read_record(path / RECORD_FILE)
    return ZarrStore(path, shape_of(record), record["dtype"], record["shape"][:-2]), record


def _halved(values: np.ndarray, labels: bool) -> np.ndarray:
    """Return the means of pairs along each axis; or, as labels have no mean, the first of each."""
    if labels:
        return values[(slice(None, None, 2),) * values.ndim]
    means = values.astype(np.float32)
    for axis, size in enumerate(values.shape):
        firsts = np.arange(0, size, 2)
        means = (means.take(firsts, axis) + means.take(np.minimum(firsts + 1, size - 1), axis)) / 2
    return means if values.dtype.kind == "f" else np.rint(means).astype(values.dtype)


def _fill_level(coarser: "zarr.Array", finer: "zarr.Array", labels: bool) -> None:
    if finer.ndim == 2:
        coarser[...] = _halved(finer[...], labels)
        return
    step = max(2**20 // math.prod(finer.shape[-2:]), 1)
    for time in np.ndindex(finer.shape[:-3]):
        for z in range(0, coarser.shape[-3], step):
            coarser[*time, z : z + step] = _halved(finer[*time, 2 * z : 2 * (z + step)], labels)


def _finish(store: Store, record: Record) -> None:
    """Add the coarser resolutions, and remove the temporary files of a writer that was killed."""
    import zarr

    group = zarr.open_group(store.path, mode="r+", zarr_format=2)
    image = dict(group.attrs["multiscales"][0])
    datasets = list(image["datasets"][:1])
    labels = "levels" in record
    sides = _sides(record)
    factors = np.ones(len(sides))
    finer = group["0"]
    while max(finer.shape[-2:]) > _COARSEST:
        name = str(len(datasets))
        steps = np.minimum(finer.shape, (1, 2, 2, 2)[-finer.ndim :])
        factors = factors * steps
        coarser = _add_level(group, name, tuple((-(-np.array(finer.shape) // steps)).tolist()), record["dtype"])
        _fill_level(coarser, finer, labels)
        flush(store.path / name)
        translation = np.zeros(len(sides)) if labels else sides * (factors - 1) / 2
        moves = {"scale": sides * factors, "translation": translation}
        transforms = [{"type": kind, kind: values.tolist()} for kind, values in moves.items()]
        datasets.append({"path": name, "coordinateTransformations": transforms})
        finer = coarser
    group.attrs["multiscales"] = [image | {"datasets": datasets}]
    for left in store.path.rglob("*.partial"):
        left.unlink(missing_ok=True)


WRITER = InPlace(create=_create, open=_open, finish=_finish, folder_holds=r"\d+|\.z\w+", may_compress=True)
