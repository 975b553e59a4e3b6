"""One TIFF file, as ImageJ writes it; or a BigTIFF, if it is too large for that."""

import json
import math
from pathlib import Path

import numpy as np

from tomogpu.io.formats import Record
from tomogpu.io.stores import RawStore, Store
from tomogpu.io.writers.base import InPlace, center_names, shape_of, unit_of

_CLASSIC_TIFF_BYTES = 2**32 - 2**26


def tags_of(record: Record, axes: int, big: bool) -> dict[str, object]:
    """Return the arguments with which ``tifffile`` writes the voxel size, the scale and the record."""
    sides = record["voxel_size"]
    metadata: dict[str, object] = {"axes": "TZYX"[-axes:], "spacing": sides[0], "unit": unit_of(record).in_ascii}
    metadata["Info"] = json.dumps(record)
    if labels := center_names(record):
        metadata["Labels"] = labels
    if scale := record.get("scale"):
        metadata |= {"cf": 0, "c0": scale["offset"], "c1": scale["slope"]}
    # ImageJ's own form carries the slices' spacing, but cannot be a BigTIFF. The resolution is a ratio
    # of 32-bit integers.
    return {
        "bigtiff": big,
        "imagej": not big,
        "photometric": "minisblack",
        "resolution": (1 / sides[-1], 1 / sides[-2]) if all(1e-9 < side < 1e9 for side in sides) else None,
        "resolutionunit": "none",
        "metadata": metadata,
    }


def _create(path: Path, record: Record) -> None:
    import tifffile

    shape = tuple(record["shape"])
    dtype = np.dtype(record["dtype"])
    big = math.prod(shape) * dtype.itemsize > _CLASSIC_TIFF_BYTES
    tifffile.imwrite(path, shape=shape, dtype=dtype, **tags_of(record, len(shape), big))


def _open(path: Path) -> tuple[Store, Record]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        record = json.loads((file.imagej_metadata or file.shaped_metadata[0])["Info"])
        return RawStore(path, shape_of(record), record["dtype"], file.pages.first.dataoffsets[0]), record


def _renew(path: Path, record: Record) -> None:
    """A value that has grown goes to the file's end."""
    import tifffile

    with tifffile.TiffFile(path, mode="r+") as file:
        tags = file.pages.first.tags
        if not file.is_imagej:
            described = json.loads(tags["ImageDescription"].value) | {"Info": json.dumps(record)}
            tags["ImageDescription"].overwrite(json.dumps(described))
            return
        texts = tags["IJMetadata"].value | {"Info": json.dumps(record)}
        for code, _, _, value, _ in tifffile.imagej_metadata_tag(texts, file.byteorder):
            tags[code].overwrite(value)


WRITER = InPlace(create=_create, open=_open, renew=_renew)
