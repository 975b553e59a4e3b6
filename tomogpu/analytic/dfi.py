"""Direct Fourier inversion by gridding."""

import math
from typing import Any

import numpy as np

from tomogpu.analytic import filters
from tomogpu.analytic.bands import rows_at_slices
from tomogpu.analytic.fbp import fbp
from tomogpu.analytic.plan import Plan
from tomogpu.backends import Array, Backend
from tomogpu.backends.base import bump
from tomogpu.common import messages
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import Grid, as_volume
from tomogpu.geometry.poses import Poses
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projection import mix_rows
from tomogpu.operators.projector import Projector, needs

# The grid has two cells to spare before its first frequency and three behind its last, for the kernel.
_SPARE = 5
GROUP = 4
"""The slices that the tuned kernels take at once."""


@needs(1, 2)
def dfi(
    A: Projector, y: Any, filter: filters.Filter = "ram-lak", cutoff: float = 1.0, *, progress: bool = False
) -> Any:
    """Reconstruct a parallel-beam scan by the central slice theorem: the fastest way for large slices.

    The views' spectra are weighted as in `fbp`, spread onto a grid twice as fine as the image needs,
    and transformed back; the spreading kernel is then divided out. A grid that spans less than a third of
    the detector is back-projected by `fbp` instead, as the rest of the object would fold into it.

    Parameters
    ----------
    A
        The projector, of a parallel beam in 2-D or of a `ParallelBeam` stack.
    y, filter, cutoff, progress
        As for `fbp`.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    binding = binding_of(A)
    backend, poses, grid = binding.backend, poses_of(A.geometry), as_volume(A.grid)
    if not (poses.parallel and poses.planar):
        raise ValueError(f"dfi needs parallel rays within each slice, unlike this {type(A.geometry).__name__}; use fbp")
    if _aliases(poses, grid):
        return fbp(A, y, filter, cutoff, progress=progress)
    rows, mix = rows_at_slices(A, slice(0, grid.shape[0]))
    data = binding.projections("y", y)[:, rows]
    data = data if mix is None else mix_rows(backend, mix, data)
    plan, out = Plan(backend, poses, grid, filter, cutoff), backend.xp.empty(grid.shape, np.float32)
    axes = Axis(grid.shape[1], whole=True), Axis(grid.shape[2], whole=False)
    spokes, tuned = Spokes(plan, *axes), backend.tuned("inversion") if len(out) > 1 else None
    if tuned:
        gridding, step, data = tuned.Inversion(plan.padding, spokes, *axes), GROUP, backend.asarray(data)
    else:
        step = max(1, 4 * backend.batch // (out[0].size + data[:, 0].size))
        gridding = _Gridding(backend, plan, spokes, *axes, step)
    with messages.bar("DFI", len(out), "slice", progress) as advance:
        for first in range(0, len(out), step):
            gridding.invert(data, out, first)
            advance(min(step, len(out) - first))
    return binding.image(binding.masked(out), y)


def _aliases(poses: Poses, grid: Grid) -> bool:
    """Say whether the detector sees what lies one period away from the grid: 0.2 % of that would fold into it."""
    reach = poses.columns / 2 * poses.pixel_at_origin()[1]
    spans = zip(grid.shape[1:], grid.voxel_size[1:], grid.offset[1:], strict=True)
    return any(1.5 * size * side < reach + abs(offset) for size, side, offset in spans)


def working_bytes(plane: tuple[int, ...], views: int, columns: int) -> int:
    """Return about how much memory a group of slices takes on its way, for spokes and half-transformed images."""
    return 8 * GROUP * (int(views * (0.75 * columns + 0.75 * max(plane))) + math.prod(plane))


class Axis:
    """An axis of the image, and the frequency cells whose transform gives it."""

    def __init__(self, size: int, whole: bool) -> None:
        import scipy.fft

        self.period = 2 * scipy.fft.next_fast_len(max(size, 8), real=True)
        self.cells = (self.period if whole else self.period // 2) + _SPARE
        first = -(self.cells // 2) if whole else -2
        self.shift = np.exp(-1j * np.pi * (np.arange(self.cells) + first) * (size - 1) / self.period)
        """The phase that puts the image's first sample at the transform's start."""
        distance = np.linspace(-2, 2, 81)
        waves = np.cos(2 * np.pi * np.outer(np.arange(size) - (size - 1) / 2, distance) / self.period)
        self.gain = self.period / (waves @ bump(distance) * (distance[1] - distance[0]))
        """The factor on each pixel that divides out the spreading kernel."""
        if whole:
            self.gain = self.gain * np.exp(2j * np.pi * first * np.arange(size) / self.period)


class Spokes:
    """Where each view's spectrum lies on the grid, as `Backend.grid_spokes` takes it, and its factors."""

    def __init__(self, plan: Plan, y: Axis, x: Axis) -> None:
        columns = plan.padded_columns
        # Only the real part is wanted, so a spoke into the other half plane is mirrored and conjugated.
        self.mirror = np.where(columns[:, 2] < 0, -1, 1)
        cycles = columns[:, [2, 1]] * self.mirror[:, None] / plan.length
        self.steps = np.ascontiguousarray(cycles * (x.period, y.period))
        # Frequencies that the pixels cannot hold are left out.
        k = np.arange(plan.length // 2 + 1)
        self.counts = np.minimum(0.5 / np.abs(cycles).max(axis=1) + 1, len(k)).astype(np.int64)
        middle = columns[:, 1:3] @ ((np.array([len(y.gain), len(x.gain)]) - 1) / 2) + columns[:, 3]
        middle = middle[:1] if np.ptp(middle) < 1e-6 else middle
        # The spectrum of a view's own pixels, as linear interpolation has it, keeps ringing down.
        terms = np.where((k == 0) | (k == k[-1]), 0.5, 1) * np.sinc(k / plan.length) / plan.length
        self.terms = terms * np.exp(2j * np.pi * np.outer(middle, k) / plan.length)


class _Gridding:
    """Evaluates the sum of all filtered views, each a Fourier series along its detector, at the pixels."""

    def __init__(self, backend: Backend, plan: Plan, spokes: Spokes, y: Axis, x: Axis, step: int) -> None:
        self._backend, self._plan, self._spokes, self._cells, self._step = (
            backend,
            plan,
            spokes,
            (x.cells, y.cells),
            step,
        )
        self._mirror, self._column_gain = backend.asarray(spokes.mirror[:, None, None]), backend.asarray(x.gain)
        self._terms, self._y_shift, self._x_shift, self._row_gain = (
            backend.asarray(values, np.complex64) for values in (spokes.terms[:, None], y.shift, x.shift, y.gain)
        )

    def _samples(self, y: Array) -> Array:
        samples = self._backend.xp.empty((*y.shape[:2], self._terms.shape[2]), np.complex64)
        views = np.arange(len(y))

        def transform(part: slice) -> None:
            samples[part] = self._plan.spectra(y[part], views[part])
            samples[part] *= self._terms[part] if len(self._terms) > 1 else self._terms
            samples[part].imag *= self._mirror[part]

        self._backend.in_parts(transform, len(y), y[0].size)
        return samples

    def invert(self, y: Array, out: Array, first: int) -> None:
        """Reconstruct a step's rows of `y`, from `first` on, into those slices of `out`."""
        y, out = y[:, first : first + self._step], out[first : first + self._step]
        backend, (slices, ny, nx) = self._backend, out.shape
        grid = backend.grid_spokes(self._samples(y), self._spokes.steps, self._spokes.counts, self._cells)
        mixed = backend.xp.empty((slices, ny, self._cells[0]), np.complex64)

        def along_y(part: slice) -> None:
            lines = grid[:, part]
            lines *= self._y_shift
            lines[..., :_SPARE] += lines[..., -_SPARE:]
            mixed[..., part] = (backend.fft.ifft(lines[..., :-_SPARE])[..., :ny] * self._row_gain).swapaxes(1, 2)

        def along_x(part: slice) -> None:
            lines = mixed[:, part]
            lines *= self._x_shift
            # What spilled past either end of the half spectrum is folded back; the ends count twice.
            half = lines[..., 2:-2]
            half[..., :3] += lines[..., 2::-1].conj()
            half[..., -3:] += lines[..., :-4:-1].conj()
            out[:, part] = backend.fft.irfft(half)[..., :nx] * self._column_gain

        backend.in_parts(along_y, self._cells[0], slices * self._cells[1] // 2)
        backend.in_parts(along_x, ny, slices * self._cells[0])
