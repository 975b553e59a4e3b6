"""Recognising a scan's format."""

import errno
import importlib
import os
import struct
import tokenize
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tomogpu.io.assembly import files_in
from tomogpu.io.scan import Scan

if TYPE_CHECKING:
    from tomogpu.io.scanners import Description

# The module and the function that read each suffix, imported when they are needed. Any other file must be HDF5.
_READERS = {
    **dict.fromkeys((".tif", ".tiff", ".png"), ("tiff", "read_file")),
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali"), ("mrc", "read")),
    **dict.fromkeys((".txrm", ".xrm"), ("zeiss", "read")),
    ".mat": ("matlab", "read"),
    ".npy": ("arrays", "read"),
}
_LOGS = {".log": "skyscan", ".xtekct": "nikon", ".pca": "waygate"}
_SINGLE = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".mrc", ".mrcs", ".st", ".ali", ".txrm", ".mat", ".npy")
# What libraries raise for a damaged file.
_DAMAGE = (
    OSError,
    TypeError,
    ValueError,
    LookupError,
    EOFError,
    SyntaxError,
    RuntimeError,
    ArithmeticError,
    AttributeError,
)


def load(path: str | os.PathLike[str]) -> Scan:
    """Open a scan, reading as little of it as its format allows.

    Parameters
    ----------
    path
        A file: Data Exchange or NeXus HDF5, TIFF, PNG, .npy, .mat, MRC, a Zeiss .txrm, a SkyScan .log,
        a Nikon .xtekct or a Waygate .pca. Or a folder with one of those, or with TIFF or PNG frames.

    Returns
    -------
    Scan
        Its projections are ``(view, row, column)`` or ``(view, column)``, and its angles radians.
    """
    return open_scan(path)


def open_scan(path: str | os.PathLike[str], skip: Collection[Path] = ()) -> Scan:
    """Return what `load` does. In a folder of frames, those to `skip` are not views."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a scan is a path or a tomogpu.Scan(projections=...), not {type(path).__name__}")
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    try:
        return _read_folder(path, skip) if path.is_dir() else _read_file(path)
    except PermissionError:
        raise
    except (*_DAMAGE, struct.error, tokenize.TokenError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def described(log: Path) -> "Description":
    """Return what a scanner's log says."""
    return importlib.import_module(f"tomogpu.io.{_LOGS[log.suffix.lower()]}").describe(log)


def logs_in(folder: Path) -> list[Path]:
    """Return the scanners' logs in a folder, one for each scan."""
    from tomogpu.io import names, skyscan, tiff

    # Of the logs of one set of frames, the longest includes what the maker's software found later.
    by_size = sorted(files_in(folder, ".log"), key=lambda log: log.stat().st_size)
    logs = {prefix: log for log in by_size if log.stat().st_size < 2**22 and (prefix := skyscan.prefix_of(log).lower())}
    images = files_in(folder, *tiff.SUFFIXES) if logs else []
    with_frames = [log for prefix, log in logs.items() if min(names.numbered(images, prefix), default=10) < 10]
    return files_in(folder, ".xtekct", ".pca") or with_frames or list(logs.values())


def _read_folder(folder: Path, skip: Collection[Path]) -> Scan:
    from tomogpu.io import folders

    scans, images = logs_in(folder), folders.images_in(folder)
    # A single TIFF file is as likely to be a result as the scan.
    if (
        not scans
        and len(images) < 2
        and (others := [file for file in files_in(folder, *_SINGLE) if file.resolve() not in skip])
    ):
        scans = others + images
    if len(scans) > 1:
        raise ValueError(f"the folder holds several scans; name one of {', '.join(scan.name for scan in scans)}")
    return _read_file(scans[0]) if scans else folders.read_folder(folder, skip)


def _read_file(path: Path) -> Scan:
    if path.suffix.lower() in _LOGS:
        return described(path).read()
    files: tuple[Path, ...] = (path.absolute(),)
    if reader := _READERS.get(path.suffix.lower()):
        scan = getattr(importlib.import_module(f"tomogpu.io.{reader[0]}"), reader[1])(path)
    else:
        import h5py

        from tomogpu.io import exchange, hdf5, nexus

        if not h5py.is_hdf5(path):
            raise ValueError(f"it is not HDF5, and its name ends in none of {', '.join([*_READERS, *_LOGS])}")
        with h5py.File(path, "r") as file:
            scan = exchange.read(file) if isinstance(file.get("exchange"), h5py.Group) else nexus.read(file)
        files = hdf5.linked_files(path)
    return replace(scan, context=replace(scan.context, files=(*files, *scan.context.files)))
