"""A scan in an HDF5 file of any name: Data Exchange, NeXus, or datasets under a laboratory's own names."""

import re
from dataclasses import replace
from pathlib import Path

import h5py

from tomogpu.io import exchange, formats, hdf5, named, nexus, unclosed
from tomogpu.io.lazy import Frames
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan


def _plain(file: h5py.File, links: list[str], reading: Reading) -> Scan:
    """Return the scan of a file that follows no standard. The `links` are the paths of all that it holds."""
    items = [(reading.dataset or "").strip("/"), *sorted((link.strip("/") for link in links), key=len)]
    if items[0] and file.get(items[0], getlink=True) is not None and file.get(items[0]) is None:
        hdf5.follow(file, items[0])
    # A dataset may be linked under several names.
    datasets: dict[object, tuple[str, tuple[int, ...]]] = {}
    for name in filter(None, items):
        if isinstance(item := file.get(name), h5py.Dataset) and item.dtype.kind in "buif" and item.shape:
            datasets.setdefault(item.id, (name, item.shape))
    shapes = dict(datasets.values())

    def opened(name: str) -> Frames:
        is_list = sum(size > 1 for size in shapes[name]) == 1
        if is_list:
            return hdf5.numbers(file[name])
        is_views = len(shapes[name]) == 3 and not named.is_reference(name)
        return hdf5.LazyDataset(file, f"/{name}", unclosed.frames_held(file, file[name]) if is_views else None)

    kind = "HDF5 with neither /exchange nor image_key" if reading.dataset is None else "HDF5"
    return named.scan_among(shapes, opened, reading, kind, lambda name: hdf5.text_attribute(file[name], "units"))


def _is_exchange(group: object) -> bool:
    """Say whether a group has its views under the standard's name, or else under none."""
    if not isinstance(group, h5py.Group):
        return False
    stacks = [name for name in group if getattr(group.get(name), "ndim", 0) == 3 and not named.is_reference(name)]
    return "data" in list(group) or not stacks


def _scan(file: h5py.File, reading: Reading) -> Scan:
    """A dataset that is named, or its group, is read with all that its standard puts around it."""
    name = "/" + (reading.dataset or "").strip("/")
    group = name.removesuffix("/data") if reading.dataset else "/exchange"
    if re.fullmatch(r"/exchange[^/]*", group) and _is_exchange(file.get(group)):
        return exchange.read(file, group, reading)
    keyed, links = nexus.walk(file)
    if reading.dataset and (item := file.get(name)) is not None:
        if isinstance(item, h5py.Dataset):
            keyed = [own for own in keyed if file.get(f"{own}/data") == item]
        else:
            keyed = [own for own in keyed if f"{own}/".startswith(f"{name}/")]
    elif reading.dataset:
        keyed = []
    return nexus.read(file, keyed, links) if keyed else _plain(file, links, reading)


def read(path: Path, reading: Reading) -> Scan:
    """Return the scan, with the files that its links lead to."""
    if not h5py.is_hdf5(path):
        others = [suffix for suffix, line in formats.readable().items() if not line.any_name]
        raise ValueError(f"it is not HDF5, and its name ends in none of {', '.join(others)}")
    with unclosed.opened(path, reading.growing) as file:
        scan = _scan(file, reading)
        is_unclosed = unclosed.is_unclosed(file)
    if is_unclosed:
        unclosed.warn_of(path, len(scan.projections), scan.context.planned)
    _, *linked = hdf5.linked_files(path)
    return replace(scan, context=replace(scan.context, files=(*linked, *scan.context.files), unclosed=is_unclosed))
