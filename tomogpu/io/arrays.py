"""A bare array in a .npy file."""

from pathlib import Path

import numpy as np

from tomogpu.io.assembly import scan_of
from tomogpu.io.lazy import MappedFrames
from tomogpu.io.limits import check_shape
from tomogpu.io.scan import Scan


def read(path: Path) -> Scan:
    """Return an array of ``(view, row, column)`` or ``(view, column)``."""
    with path.open("rb") as file:
        major, _ = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        check_shape(shape)
        return scan_of(MappedFrames(path, shape, dtype, file.tell(), fortran), {}, ["a NumPy array"], logged=None)
