"""Recognising a scan's format."""

import errno
import os
import struct
import tokenize
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tomogpu.io import formats
from tomogpu.io.assembly import files_in
from tomogpu.io.scan import Scan

if TYPE_CHECKING:
    from tomogpu.io.scanners import Description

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
    return formats.reader_of(log).describe(log)


def logs_in(folder: Path) -> list[Path]:
    """Return the scanners' logs in a folder, one for each scan."""
    from tomogpu.io import names, skyscan, tiff

    # Any program writes files with SkyScan's suffix, so those count by what they hold.
    unsure = formats.suffixes_of("SkyScan")
    sure = [suffix for suffix in formats.suffixes_as("log") if suffix not in unsure]
    # Of the logs of one set of frames, the longest includes what the maker's software found later.
    by_size = sorted(files_in(folder, *unsure), key=lambda log: log.stat().st_size)
    logs = {prefix: log for log in by_size if log.stat().st_size < 2**22 and (prefix := skyscan.prefix_of(log).lower())}
    images = files_in(folder, *tiff.SUFFIXES) if logs else []
    with_frames = [log for prefix, log in logs.items() if min(names.numbered(images, prefix), default=10) < 10]
    return files_in(folder, *sure) or with_frames or list(logs.values())


def _read_folder(folder: Path, skip: Collection[Path]) -> Scan:
    from tomogpu.io import folders

    scans = logs_in(folder)
    images = folders.images_in(folder)
    # A single TIFF file is as likely to be a result as the scan.
    if not scans and len(images) < 2:
        others = [file for file in files_in(folder, *formats.suffixes_as("scan")) if file.resolve() not in skip]
        if others:
            scans = others + images
    if len(scans) > 1:
        raise ValueError(f"the folder holds several scans; name one of {', '.join(scan.name for scan in scans)}")
    return _read_file(scans[0]) if scans else folders.read_folder(folder, skip)


def _read_file(path: Path) -> Scan:
    if formats.read_as(path).role == "log":
        return described(path).read()
    scan = formats.reader_of(path).read(path)
    return replace(scan, context=replace(scan.context, files=(path.absolute(), *scan.context.files)))
