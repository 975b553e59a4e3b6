"""How DART smooths its free voxels."""

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.common import checks


class Smoothing:
    """A Gaussian of some `width` that reaches `radius` voxels, or a mean that leaves a voxel a share of its value."""

    def __init__(self, kind: float | str, width: float | None, radius: int, shape: tuple[int, ...]) -> None:
        radius = checks.count("gaussian_radius", radius)
        if isinstance(kind, str):
            checks.choice("smoothing", kind, ["gaussian"])
            # By default the outermost taps are half the middle one.
            width = radius / np.sqrt(np.log(4)) if width is None else checks.positive("gaussian_width", width)
            line = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
            self._line = line = line / line.sum()
            self._taps = line[:, None, None] * line[:, None] * line if radius == 1 else None
            return
        if width is not None or radius != 1:
            raise ValueError(f'gaussian_width and gaussian_radius need smoothing="gaussian", not {kind!r}')
        own, taps = checks.between("smoothing", kind, 0, 1), np.ones((3, 3, 3))
        if shape[0] == 1:
            taps[::2] = 0
        taps *= (1 - own) / (taps.sum() - 1)
        taps[1, 1, 1] = own
        self._taps = taps

    def __call__(self, backend: Backend, x: Array, voxels: Array) -> Array:
        """Return the smoothed values of some voxels."""
        if self._taps is not None:
            return backend.smooth(x, voxels, self._taps)
        for axis in range(3):
            x = backend.convolve(x, self._line, axis)
        return backend.xp.take(x, voxels)
