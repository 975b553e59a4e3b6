"""Bare arrays: .npy, and a sinogram as a PNG image."""

from pathlib import Path

import numpy as np

from tomogpu.io.assembly import scan_of
from tomogpu.io.lazy import MappedFrames
from tomogpu.io.scan import Scan


def read_npy(path: Path) -> Scan:
    """Return an array of ``(view, row, column)`` or ``(view, column)``."""
    with path.open("rb") as file:
        major, _ = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        return scan_of(MappedFrames(path, shape, dtype, file.tell(), fortran), {}, ["a NumPy array"], logged=None)


def read_png(path: Path) -> Scan:
    """Return a grey image as a sinogram."""
    from skimage.io import imread

    image = imread(path)
    if image.ndim == 3:
        if image.shape[2] > 2 and np.ptp(image[..., :3], axis=2).any():
            raise ValueError("it is in colour; a sinogram must be grey")
        image = image[..., 0]
    return scan_of(image, {}, ["a sinogram, a view per row"], logged=None)
