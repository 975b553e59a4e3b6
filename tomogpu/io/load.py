"""Recognising a scan's format."""

import errno
import os
import struct
import tokenize
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tomogpu.io import formats, layouts
from tomogpu.io.assembly import files_in, read_file
from tomogpu.io.reading import Reading, dataset_name
from tomogpu.io.scan import Scan

if TYPE_CHECKING:
    from tomogpu.io.scanners import Description

# So many images are a scan, whatever else their folder holds.
_SERIES = 5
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


def load(
    path: str | os.PathLike[str], *, layout: str | Sequence[str] | None = None, dataset: str | None = None
) -> Scan:
    """Open a scan, reading as little of it as its format allows.

    Parameters
    ----------
    path
        A file: HDF5 (Data Exchange, NeXus or any other), TIFF, PNG, FITS, .npy, .mat, MRC, Gatan's .dm3 or .dm4, a
        Zeiss .txrm, a SkyScan .log, a Nikon .xtekct or a Waygate .pca. Or a folder with one of those, or with frames.
    layout
        The order in which the axes are stored, such as ``"row,view,column"`` for a stack of sinograms.
    dataset
        The name of the views, in an HDF5, MATLAB, FITS or Gatan file that holds several arrays.

    Returns
    -------
    Scan
        Its projections are ``(view, row, column)`` or ``(view, column)``, and its angles radians.
    """
    layout = None if layout is None else layouts.checked("layout", layout)
    dataset = None if dataset is None else dataset_name("dataset", dataset)
    return open_scan(path, Reading(layout, dataset))


def open_scan(path: str | os.PathLike[str], reading: Reading) -> Scan:
    """Return what `load` does."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a scan is a path or a tomogpu.Scan(projections=...), not {type(path).__name__}")
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    try:
        scan = _read_folder(path, reading) if path.is_dir() else read_file(path, reading)
    except PermissionError:
        raise
    except (*_DAMAGE, struct.error, tokenize.TokenError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    if scan.context.layout is None and reading.layout not in (None, *map(layouts.usual, (2, 3))):
        raise ValueError(
            f"the format of {path} fixes the order of its axes, so leave out --layout (layout=); "
            "--axis horizontal swaps rows and columns"
        )
    return scan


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


def _read_folder(folder: Path, reading: Reading) -> Scan:
    from tomogpu.io import folders

    scans = logs_in(folder)
    pictures = folders.pictures_in(folder)
    # A single TIFF file is as likely to be a result as the scan, and a camera's few files may be its references.
    if not scans and len(pictures) < 2 and len(folders.images_in(folder)) < _SERIES:
        others = [file for file in files_in(folder, *formats.suffixes_as("scan")) if file.resolve() not in reading.skip]
        if others:
            scans = others + pictures
    if len(scans) > 1:
        raise ValueError(f"the folder holds several scans; name one of {', '.join(scan.name for scan in scans)}")
    return read_file(scans[0], reading) if scans else folders.read_folder(folder, reading)
