"""HDF5 files that their writer has not closed: it is still at work, or was killed. They are read, and never changed."""

import bisect
from pathlib import Path

import h5py
import numpy as np

from tomogpu.common.messages import warn

# What HDF5 says of a file whose header marks it as open.
_MARKED = "already open for write"


class _Unclosed(h5py.File):
    """A file whose frames may end early."""


def opened(path: Path, growing: bool = False, **settings: object) -> h5py.File:
    """Open a file to read. If it is `growing`, or marked as open, then `frames_held` looks for its frames' end."""
    try:
        return (_Unclosed if growing else h5py.File)(path, "r", **settings)
    except BlockingIOError as error:
        raise OSError("another program is writing it, and not in SWMR mode; wait until that has closed it") from error
    except OSError as error:
        if _MARKED not in str(error):
            raise
    try:
        return _Unclosed(path, "r", swmr=True, **settings)
    except OSError as error:
        raise OSError(
            "its writer was killed outside SWMR mode, and HDF5 opens no such file; run `h5clear -s` on a copy of it"
        ) from error


def is_unclosed(file: h5py.File) -> bool:
    """Say whether a file's frames may end early."""
    return isinstance(file, _Unclosed)


def frames_held(file: h5py.File, data: h5py.Dataset, *listed: int) -> np.ndarray | None:
    """Return the frames that were written, and that lists of these lengths tell of; None if the file was closed.

    A dataset may have been given its size before its frames.
    """
    if not is_unclosed(file):
        return None

    def is_blank(frame: int) -> bool:
        return bool(np.all(data[frame] == data.fillvalue))

    count = min([len(data), *filter(None, listed)])
    if count and is_blank(count - 1):
        count = bisect.bisect_left(range(count), True, key=is_blank)
    if not count:
        raise ValueError(f"its writer has not closed it, and {data.name} holds no frame yet")
    return np.arange(count)


def warn_of(path: Path, views: int, planned: np.ndarray | None) -> None:
    """Warn that a file is unclosed."""
    of = f" of {len(planned)}" if planned is not None and len(planned) > views else ""
    text = f"{path.name} is still being written, or its writer was killed; it holds {views}{of} views"
    warn("file-unclosed", None, text)
