"""The Fourier model of parallel rays: a view's spectrum is a slice of the image's, times that of one voxel."""

import math

import numpy as np

from tomogpu.backends.base import Array, Backend
from tomogpu.backends.gridding import Gridding, Spokes, padded
from tomogpu.backends.spreading import wide
from tomogpu.geometry.rays import Rays


def spokes_of(rays: Rays, length: int) -> Spokes:
    """Return the spokes of a stack whose rows are padded to `length`."""
    columns = rays.poses.to_pixels()[:, 0]
    frequencies = np.fft.rfftfreq(length).astype(np.float32)
    down, across = columns[:, 1:3].T[..., None].astype(np.float32)
    _, height, width = rays.voxel_size
    area_over_pitch = np.hypot(down * width, across * height)
    response = area_over_pitch * np.sinc(down * frequencies) * np.sinc(across * frequencies)
    return Spokes(columns, length, rays.shape[1:], response, wide())


def bytes_per_slice(rays: Rays, length: int) -> int:
    """Return about how much memory a slice takes on its way through a `FourierPair`."""
    return 56 * math.prod(rays.shape[1:]) + 16 * rays.poses.shape[0] * length


def working_bytes(plane: tuple[int, ...], views: int, length: int) -> int:
    """Return about how much memory the CPU's tuned pair takes, however many slices there are."""
    return 28 * math.prod(plane) + 24 * views * length


class FourierPair:
    """The plain version. It takes any number of slices."""

    def __init__(self, backend: Backend, rays: Rays, length: int) -> None:
        self._backend = backend
        self._length = length
        self._gridding = Gridding(backend, spokes_of(rays, length))
        self._step = max(64 * backend.batch // bytes_per_slice(rays, length), 1)

    def _groups(self, slices: int) -> list[slice]:
        return [slice(first, first + self._step) for first in range(0, slices, self._step)]

    def forward(self, x: Array, out: Array) -> None:
        """See `Pair`."""
        for group in self._groups(len(x)):
            out[:, group] = self._gridding.to_views(x[group])[..., : out.shape[2]]

    def adjoint(self, y: Array, out: Array) -> None:
        """See `Pair`."""
        for group in self._groups(len(out)):
            samples = self._backend.fft.rfft(padded(self._backend, y[:, group], self._length))
            self._gridding.weigh(samples, slice(None))
            self._gridding.to_image(self._backend.asarray(samples, samples.dtype), out[group])
