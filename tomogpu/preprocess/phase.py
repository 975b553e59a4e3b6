"""Phase retrieval for one material at a short distance (Paganin and others 2002)."""

import math

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.geometry.beams import TurningBeam
from tomogpu.preprocess.steps import Latest, Step

WAVELENGTH = 1.23984198e-3
"""In micrometres, at 1 keV."""
# The filter spreads a pixel like exp(-r / l) / sqrt(r). It is cut at so many l, and some pixels.
_REACH = 10
_LEAST = 8


class Phase(Step):
    """Divides the transmission's spectrum by ``1 + area * f²``, f in cycles a length on the detector.

    The kernel is cut at the halo, and the detector's edges continue, so a row does not depend on its slab.
    """

    sees = "row"

    def __init__(self, geometry: TurningBeam, area: float) -> None:
        self._ratios = area / np.broadcast_to(geometry.pixel_size, 2) ** 2
        self._shape = (1, *geometry.detector_shape)[-2:]
        reach = np.ceil(_REACH * np.sqrt(self._ratios) / (2 * np.pi) + _LEAST)
        self.halo, self._side = (min(int(r), 2 * n) * (n > 1) for r, n in zip(reach, self._shape, strict=True))
        self._filter = Latest()

    def _spectrum(self, backend: Backend, rows: int, columns: int) -> Array:
        """Return the filter ``(column, row)`` for frames that are padded to this shape."""
        down = np.fft.fftfreq(8 * self.halo or 1)
        across = np.fft.rfftfreq(columns)[:, None]
        kernel = np.fft.ifft(1 / (1 + self._ratios[0] * down**2 + self._ratios[1] * across**2)).real
        cut = np.zeros((len(across), rows))
        taps = np.arange(-self.halo, self.halo + 1)
        cut[:, taps] = kernel[:, taps]
        return backend.asarray(np.fft.fft(cut).real / cut[0].sum())

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        import scipy.fft

        xp = backend.xp
        fft = backend.fft
        height, width = y.shape[1:]
        above = self.halo if rows.start == 0 else 0
        below = self.halo if rows.stop == self._shape[0] else 0
        tall = scipy.fft.next_fast_len(max(height + above + below, 2 * self.halo + 1))
        wide = 2 * scipy.fft.next_fast_len(math.ceil(width / 2) + self._side, real=True)
        down, across = (
            backend.asarray((np.arange(padded) - lead).clip(0, n - 1), np.int64)
            for padded, lead, n in ((tall, above, height), (wide, self._side, width))
        )
        spectrum = self._filter(self._spectrum, backend, tall, wide)
        out = xp.empty(y.shape, np.float32)

        def filter_views(part: slice) -> None:
            lines = fft.rfft(xp.take(xp.exp(-y[part]), across, axis=2))
            lines = fft.ifft(fft.fft(xp.take(lines.swapaxes(1, 2), down, axis=2)) * spectrum)
            frames = fft.irfft(lines[..., above : above + height].swapaxes(1, 2))
            out[part] = -xp.log(xp.maximum(frames[..., self._side : self._side + width], np.float32(1e-7)))

        backend.in_parts(filter_views, len(y), tall * wide)
        return out
