"""Recognising a scan's format."""

import errno
import os
from pathlib import Path

from tomogpu.io.assembly import files_in
from tomogpu.io.scan import Scan

_MRC = (".mrc", ".mrcs", ".st", ".ali")
_HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")


def load(path: str | os.PathLike[str]) -> Scan:
    """Open a scan, reading as little of it as its format allows.

    Parameters
    ----------
    path
        A file: Data Exchange or NeXus HDF5, TIFF, PNG, .npy, .mat, MRC, a SkyScan .log or a Nikon
        .xtekct. Or a folder with one of those, or with numbered TIFF frames.

    Returns
    -------
    Scan
        Its projections are ``(view, row, column)`` or ``(view, column)``, and its angles radians.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a scan is a path or a tomogpu.Scan(projections=...), not {type(path).__name__}")
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    try:
        return _read_folder(path) if path.is_dir() else _read_file(path)
    except PermissionError:
        raise
    except (OSError, TypeError, ValueError, KeyError, EOFError, SyntaxError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _read_folder(folder: Path) -> Scan:
    from tomogpu.io import skyscan, tiff

    # Of the logs of one set of frames, the longest includes what the maker's software found later.
    logs = {
        skyscan.prefix_of(log).lower(): log
        for log in sorted(files_in(folder, ".log"), key=lambda log: log.stat().st_size)
    }
    logs.pop("", None)
    images = tiff.images_in(folder)
    scans = (
        files_in(folder, ".xtekct")
        or [log for prefix, log in logs.items() if tiff.numbered(images, prefix)]
        or list(logs.values())
    )
    # A single TIFF file is as likely to be a result as the scan.
    if not scans and len(images) < 2 and (others := files_in(folder, *_HDF5, *_MRC, ".mat", ".npy")):
        scans = others + images
    if len(scans) > 1:
        raise ValueError(f"the folder holds several scans; name one of {', '.join(scan.name for scan in scans)}")
    return _read_file(scans[0]) if scans else tiff.read_folder(folder)


def _read_file(path: Path) -> Scan:
    import h5py

    from tomogpu.io import arrays, exchange, matlab, mrc, nexus, nikon, skyscan, tiff

    readers = {".mat": matlab.read, ".npy": arrays.read_npy, ".png": arrays.read_png, ".log": skyscan.read}
    readers |= {".xtekct": nikon.read} | dict.fromkeys(tiff.SUFFIXES, tiff.read_file) | dict.fromkeys(_MRC, mrc.read)
    if reader := readers.get(path.suffix.lower()):
        return reader(path)
    if not h5py.is_hdf5(path):
        raise ValueError(f"it is not HDF5, and its name ends in none of {', '.join(readers)}")
    with h5py.File(path, "r") as file:
        return exchange.read(file) if isinstance(file.get("exchange"), h5py.Group) else nexus.read(file)
