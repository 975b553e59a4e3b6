"""Direct Fourier inversion by gridding."""

import math
from typing import Any

import numpy as np

from tomogpu.analytic import filters
from tomogpu.analytic.bands import rows_at_slices
from tomogpu.analytic.fbp import fbp
from tomogpu.analytic.plan import Plan
from tomogpu.backends import Array, Backend
from tomogpu.backends.gridding import Gridding, Spokes
from tomogpu.backends.spreading import NARROW
from tomogpu.common import messages
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import Grid, as_volume
from tomogpu.geometry.poses import Poses
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projection import mix_rows
from tomogpu.operators.projector import Projector, needs

GROUP = 4
"""The slices that the tuned kernels take at once."""


@needs(1, 2, any_model=True)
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
    # The spectrum of a view's own pixels, as linear interpolation has it, keeps ringing down.
    spokes = Spokes(plan.padded_columns, plan.length, grid.shape[1:], np.sinc(np.fft.rfftfreq(plan.length)), NARROW)
    if len(out) > 1 and (tuned := backend.tuned("inversion")):
        step = GROUP
        gridding = tuned.filtering(spokes, plan.padding)
        data = backend.asarray(data)
    else:
        step = max(1, 4 * backend.batch // (out[0].size + data[:, 0].size))
        gridding = _PlainInversion(backend, plan, spokes, step)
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


class _PlainInversion:
    """Takes a `step` of slices at a time."""

    def __init__(self, backend: Backend, plan: Plan, spokes: Spokes, step: int) -> None:
        self._backend = backend
        self._plan = plan
        self._gridding = Gridding(backend, spokes)
        self._step = step

    def invert(self, y: Array, out: Array, first: int) -> None:
        """Reconstruct a step's rows of `y`, from `first` on, into those slices of `out`."""
        y = y[:, first : first + self._step]
        samples = self._backend.xp.empty((*y.shape[:2], self._plan.length // 2 + 1), np.complex64)
        views = np.arange(len(y))

        def transform(part: slice) -> None:
            samples[part] = self._plan.spectra(y[part], views[part])
            self._gridding.weigh(samples[part], part)

        self._backend.in_parts(transform, len(y), y[0].size)
        self._gridding.to_image(samples, out[first : first + self._step])
