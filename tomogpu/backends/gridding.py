"""Between the spectra of parallel views and an image, by gridding: the plain version, in any backend's arrays.

The image's spectrum lies on a grid that is finer than it needs, of which half is kept, as the image is real.
A view's spectrum is a spoke of that grid.
"""

import math

import numpy as np

from tomogpu.backends.base import Array, Backend
from tomogpu.backends.spreading import Spreading


def padded(backend: Backend, lines: Array, length: int) -> Array:
    """Return lines that are filled up to a length with zeros."""
    out = backend.xp.zeros((*lines.shape[:-1], length), lines.dtype)
    out[..., : lines.shape[-1]] = lines
    return out


class Axis:
    """An axis of the image, and the frequency cells whose transform gives it."""

    def __init__(self, size: int, kernel: Spreading, whole: bool) -> None:
        import scipy.fft

        reach = kernel.reach
        self.period = 2 * scipy.fft.next_fast_len(math.ceil(kernel.finer * max(size, 4 * reach) / 2), real=True)
        self.cells = (self.period if whole else self.period // 2) + 2 * reach + 1
        """The frequencies, and cells to spare for the kernel before and behind them."""
        first = -(self.cells // 2) if whole else -reach
        self.shift = np.exp(-1j * np.pi * (np.arange(self.cells) + first) * (size - 1) / self.period)
        """The phase that puts the image's first sample at the transform's start."""
        distance = np.linspace(-reach, reach, 40 * reach + 1)
        waves = np.cos(2 * np.pi * np.outer(np.arange(size) - (size - 1) / 2, distance) / self.period)
        self.gain = self.period / (waves @ kernel(distance) * (distance[1] - distance[0]))
        """The factor on each pixel that divides out the spreading kernel."""
        if whole:
            self.gain = self.gain * np.exp(2j * np.pi * first * np.arange(size) / self.period)


class Spokes:
    """Where each view's spectrum lies on the grid, as `Backend.grid_spokes` takes it, and its factors.

    `columns` is ``(view, 4)``, and takes a voxel ``(z, y, x, 1)`` to its place in a row that is padded to `length`.
    `response` is a factor on each frequency of the half spectrum: for all views, or for each.
    """

    def __init__(
        self, columns: np.ndarray, length: int, plane: tuple[int, ...], response: np.ndarray, kernel: Spreading
    ) -> None:
        self.kernel = kernel
        self.length = length
        self.y = Axis(plane[0], kernel, whole=True)
        self.x = Axis(plane[1], kernel, whole=False)
        # Only the real part is wanted, so a spoke into the other half plane is mirrored and conjugated.
        self.mirror = np.where(columns[:, 2] < 0, -1, 1)
        cycles = columns[:, [2, 1]] * self.mirror[:, None] / length
        self.steps = np.ascontiguousarray(cycles * (self.x.period, self.y.period))
        # Frequencies that the pixels cannot hold are left out.
        k = np.arange(length // 2 + 1)
        self.counts = np.minimum(0.5 / np.abs(cycles).max(axis=1) + 1, len(k)).astype(np.int64)
        middle = columns[:, 1:3] @ ((np.array(plane) - 1) / 2) + columns[:, 3]
        middle = middle[:1] if np.ptp(middle) < 1e-6 else middle
        once = np.where((k == 0) | (k == k[-1]), 0.5, 1) / length
        self.terms = response * (once * np.exp(2j * np.pi * np.outer(middle, k) / length))


class Gridding:
    """Evaluates a sum of views, each a Fourier series along its detector, at the pixels; and the transpose of that."""

    def __init__(self, backend: Backend, spokes: Spokes) -> None:
        self._backend = backend
        self._spokes = spokes
        self._cells = spokes.x.cells, spokes.y.cells
        self._mirror = backend.asarray(spokes.mirror[:, None, None])
        self._terms = backend.asarray(spokes.terms[:, None], np.complex64)
        self._y_shift = backend.asarray(spokes.y.shift, np.complex64)
        self._x_shift = backend.asarray(spokes.x.shift, np.complex64)
        self._row_gain = backend.asarray(spokes.y.gain, np.complex64)
        self._column_gain = backend.asarray(spokes.x.gain)

    def _terms_of(self, views: slice) -> Array:
        return self._terms[views] if len(self._terms) > 1 else self._terms

    def weigh(self, spectra: Array, views: slice) -> None:
        """Turn the half spectra ``(view, slice, k)`` of some views into samples, in place."""
        spectra *= self._terms_of(views)
        spectra.imag *= self._mirror[views]

    def to_image(self, samples: Array, out: Array) -> None:
        """Fill the slices `out` from the samples of all views."""
        backend = self._backend
        slices, ny, nx = out.shape
        spokes = self._spokes
        reach = spokes.kernel.reach
        spare = 2 * reach + 1
        grid = backend.grid_spokes(samples, spokes.steps, spokes.counts, self._cells, spokes.kernel)
        mixed = backend.xp.empty((slices, ny, self._cells[0]), samples.dtype)

        def along_y(part: slice) -> None:
            lines = grid[:, part]
            lines *= self._y_shift
            lines[..., :spare] += lines[..., -spare:]
            mixed[..., part] = (backend.fft.ifft(lines[..., :-spare])[..., :ny] * self._row_gain).swapaxes(1, 2)

        def along_x(part: slice) -> None:
            lines = mixed[:, part]
            lines *= self._x_shift
            # What spilled past either end of the half spectrum is folded back; the ends count twice.
            half = lines[..., reach:-reach]
            half[..., : reach + 1] += lines[..., reach::-1].conj()
            half[..., -reach - 1 :] += lines[..., : -reach - 2 : -1].conj()
            out[:, part] = backend.fft.irfft(half)[..., :nx] * self._column_gain

        backend.in_parts(along_y, self._cells[0], slices * self._cells[1] // 2)
        backend.in_parts(along_x, ny, slices * self._cells[0])

    def _conjugate_grid(self, x: Array) -> Array:
        """Return the conjugate of the slices' spectra. As such, both axes take the transforms of `to_image`."""
        backend = self._backend
        period = self._spokes.x.period
        reach = self._spokes.kernel.reach
        half = backend.fft.rfft(padded(backend, x * (self._column_gain * np.float32(2 / period)), period))
        mixed = backend.xp.concatenate([half[..., reach:0:-1], half.conj(), half[..., -2 : -reach - 2 : -1]], axis=2)
        mixed *= self._x_shift
        lines = backend.fft.ifft(padded(backend, mixed.swapaxes(1, 2) * self._row_gain, self._spokes.y.period))
        grid = backend.xp.concatenate([lines, lines[..., : 2 * reach + 1]], axis=2)
        grid *= self._y_shift
        return backend.asarray(grid, grid.dtype)

    def to_views(self, x: Array) -> Array:
        """Return the padded rows of the slices `x`: the transpose of ``rfft``, `weigh` and `to_image`."""
        spokes = self._spokes
        grid = self._conjugate_grid(x)
        samples = self._backend.read_spokes(grid, spokes.steps, spokes.counts, self._terms.shape[2], spokes.kernel)
        samples.imag *= self._mirror
        samples *= self._terms
        samples.imag *= -1
        samples[..., :: spokes.length // 2] *= 2
        samples[..., :: spokes.length // 2].imag *= 0
        return self._backend.fft.irfft(samples) * np.float32(spokes.length / 2)
