"""A bare array in a .npy file."""

from pathlib import Path

import numpy as np

from tomogpu.io.assembly import scan_of_array
from tomogpu.io.lazy import MappedFrames
from tomogpu.io.limits import check_shape
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan


def read(path: Path, reading: Reading) -> Scan:
    """Return the array as views, or as a sinogram."""
    with path.open("rb") as file:
        major, _ = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        check_shape(shape)
        return scan_of_array(MappedFrames(path, shape, dtype, file.tell(), fortran), reading, ["a NumPy array"])
