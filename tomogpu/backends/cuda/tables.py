"""A beam's constants as the kernels read them: prepared in float64, and uploaded once."""

from functools import cache
from typing import Any, NamedTuple

import cupy
import numpy as np

from tomogpu.geometry.rays import TIE, Rays, centred


class Constants(NamedTuple):
    """Device arrays with one entry per view; None where the kind of beam has no use for one."""

    matrices: Any
    tracks: Any = None
    heights: Any = None
    poses: Any = None
    axes: Any = None
    """Whether a view has rays along y, and along x."""

    def of(self, views: slice) -> "Constants":
        """Return the constants of some views."""
        return Constants(*(None if array is None else array[views] for array in self))


def _on_host(rays: Rays) -> Constants:
    middle = np.array(rays.shape) // 2
    matrices = centred(rays.poses.to_detector(), rays.shape)
    if rays.kind == "general":
        pixels = rays.pixels.copy()
        pixels[:, 0] -= middle
        shared = np.tile((*rays.voxel_size, TIE), (len(pixels), 1))
        return Constants(matrices, poses=np.hstack([pixels.reshape(-1, 18), shared]))

    tracks = rays.tracks
    plane, across = (np.where(tracks.along_x, middle[2], middle[1]), np.where(tracks.along_x, middle[1], middle[2]))
    columns = [tracks.start + tracks.slope * plane - across, tracks.slope, tracks.length, tracks.along_x]
    table = np.stack(columns, axis=-1).astype(np.float32)
    if rays.kind == "planar":
        return Constants(matrices, table)
    a, b, c, d = np.moveaxis(rays.heights, -1, 0)
    row, step = rays.poses.rows // 2, c + d * plane
    heights = [a + b * plane + row * step - middle[0], b + row * d, step, d]
    axes = np.c_[~tracks.along_x.all(axis=1), tracks.along_x.any(axis=1)]
    return Constants(matrices, table, np.stack(heights, axis=-1).astype(np.float32), axes=axes.astype(np.uint8))


def _place() -> tuple[int, int]:
    return cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr


class Tables:
    """Keeps the constants for each device and stream that uses them, so that no stream waits for another."""

    def __init__(self, rays: Rays) -> None:
        self.on_host = cache(lambda: _on_host(rays))
        self._uploaded: dict[tuple[int, int], Constants] = {}

    def release(self) -> None:
        """Free the device's copies. The host keeps its own."""
        self._uploaded = {}

    def adopt(self, arrays: list[Any]) -> None:
        """Take the caller's own upload of `on_host`."""
        self._uploaded = {_place(): Constants(*arrays)}

    def current(self) -> Constants:
        """Return the constants for the caller's device and stream."""
        key = _place()
        if (constants := self._uploaded.get(key)) is None:
            arrays = (None if a is None else cupy.asarray(a, order="C") for a in self.on_host())
            constants = Constants(*arrays)
            # A caller that makes a new stream for every call must not fill the device.
            self._uploaded = dict(list(self._uploaded.items())[-15:]) | {key: constants}
        return constants
