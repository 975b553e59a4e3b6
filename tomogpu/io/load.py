"""Recognising a scan's format."""

import errno
import os
from pathlib import Path

from tomogpu.io.scan import Scan


def load(path: str | os.PathLike[str]) -> Scan:
    """Open a scan: Data Exchange HDF5, or a MATLAB file of the Helsinki laboratory.

    Returns
    -------
    Scan
        Its projections are ``(view, row, column)`` or ``(view, column)``, and its angles radians.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    try:
        return _read(path)
    except PermissionError:
        raise
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _read(path: Path) -> Scan:
    import h5py

    from tomogpu.io import exchange, helsinki

    if path.suffix.lower() == ".mat":
        return helsinki.read(path)
    if not h5py.is_hdf5(path):
        raise ValueError("it is neither HDF5 (Data Exchange) nor a .mat file")
    with h5py.File(path, "r") as file:
        if not isinstance(file.get("exchange"), h5py.Group):
            raise ValueError("it is HDF5, but has no /exchange group")
        return exchange.read(path, file)
