"""The rays that a helix measures twice: those along a line from one place of the source to another."""

from collections.abc import Callable

import numpy as np

from tomogpu.geometry import ConeBeam, Geometry

# Rays that pass equally far above such a line cross halfway, and are nearly alike. A band of this share of the rows
# is averaged, and of so many at most: a wider one has less noise, and is less alike.
_BAND = 0.2
_MOST_ROWS = 17
# The pixels that are read at a time.
_BATCH = 2**22

Read = Callable[[slice, slice], np.ndarray]
"""Gives the line integrals of some views and rows."""


def is_helix(geometry: Geometry) -> bool:
    """Say whether the source rises as it turns."""
    return isinstance(geometry, ConeBeam) and geometry.pitch != 0


def facing_rays(read: Read, geometry: ConeBeam) -> np.ndarray:
    """Return two sinograms, one below the other: the rays towards the source's later places, and its earlier ones.

    If the helix is too steep for the detector, its end rows stand in.
    """
    rows, columns = geometry.detector_shape
    height, width = np.broadcast_to(geometry.pixel_size, 2)
    fan = np.arctan((np.arange(columns) - geometry.center) * width / geometry.source_detector)
    magnification = geometry.source_detector / (2 * geometry.source_axis * np.cos(fan) ** 2)
    reach = int(min(_BAND * rows, _MOST_ROWS) / 2)
    parts = []
    for turn in (np.pi - 2 * fan, -np.pi - 2 * fan):
        middle = geometry.center_row - geometry.pitch * turn / (2 * np.pi) * magnification / height
        middle = middle.clip(0, rows - 1)
        room = int(min(reach, middle.min(), rows - 1 - middle.max()))
        first = int(middle.min()) - room
        stop = int(np.ceil(middle.max())) + room + 1
        weights = np.clip(room + 1 - np.abs(np.arange(first, stop)[:, None] - middle), 0, 1) / (2 * room + 1)
        batch = max(_BATCH // weights.size, 1)
        for view in range(0, len(geometry.angles), batch):
            y = read(slice(view, view + batch), slice(first, stop))
            parts.append(np.einsum("vrc,rc->vc", y, weights.astype(np.float32)))
    return np.concatenate(parts)
