"""The sum of a parallel beam's filtered views, by way of their spectra. DFI and FBP's Fourier algorithm share it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tomogpu.analytic import filters
from tomogpu.analytic.bands import rows_at_slices
from tomogpu.analytic.plan import Plan
from tomogpu.analytic.resampling import Straightener
from tomogpu.analytic.straighten import course_of, near_path
from tomogpu.backends import Array, Backend
from tomogpu.backends.gridding import Gridding, Spokes
from tomogpu.backends.spreading import NARROW, Spreading, wide
from tomogpu.common import messages
from tomogpu.geometry import Geometry
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import as_volume
from tomogpu.operators.checked import binding_of, holds
from tomogpu.operators.projection import mix_rows
from tomogpu.operators.projector import Projector

GROUP = 4
"""The slices that the tuned kernels take at once."""


class Manner(NamedTuple):
    """How views are summed."""

    name: str
    kernel: Callable[[], Spreading]
    response: Callable[[np.ndarray], np.ndarray]
    """The factor on each frequency of a view, in cycles per pixel."""


def _without_aliases(frequencies: np.ndarray) -> np.ndarray:
    """Return a pixel's spectrum, times the share of an edge's power that is no alias. That power falls as the cube."""
    return np.sinc(frequencies) / (1 + (frequencies / (1 - frequencies)) ** 3)


SHARP = Manner("DFI", lambda: NARROW, np.sinc)
AS_DIRECT = Manner("FBP", wide, _without_aliases)


def check_parallel(geometry: Geometry, subject: str, cure: str) -> None:
    """Refuse a beam whose views are no slices of the image's spectrum."""
    poses = poses_of(geometry)
    if not (poses.parallel and poses.planar):
        kind = type(geometry).__name__
        raise ValueError(f"{subject} needs parallel rays within each slice, unlike this {kind}; {cure}")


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


@holds(1, 2)
def gridded(A: Projector, y: Any, filter: filters.Filter, cutoff: float, manner: Manner, progress: bool) -> Any:
    """Return the reconstruction, with the weights and the filter of `fbp`."""
    binding = binding_of(A)
    backend = binding.backend
    grid = as_volume(A.grid)
    rows, mix = rows_at_slices(A, slice(0, grid.shape[0]))
    data = binding.projections("y", y)[:, rows]
    data = data if mix is None else mix_rows(backend, mix, data)
    course = course_of(near_path(A.geometry))
    if course.sources is not None:
        data = Straightener(backend, course, slice(0, 1))(data, np.arange(len(data)))
    plan = Plan(backend, course, grid, filter, cutoff)
    out = backend.xp.empty(grid.shape, np.float32)
    response = manner.response(np.fft.rfftfreq(plan.length))
    spokes = Spokes(plan.padded_columns, plan.length, grid.shape[1:], response, manner.kernel())
    # For a single slice, the CPU has a quicker way with the narrow kernel.
    if (len(out) > 1 or spokes.kernel != NARROW) and (tuned := backend.tuned("inversion")):
        step = GROUP
        inversion = tuned.filtering(spokes, plan.padding)
        data = backend.asarray(data)
    else:
        step = max(1, 4 * backend.batch // (out[0].size + data[:, 0].size))
        inversion = _PlainInversion(backend, plan, spokes, step)
    with messages.bar(manner.name, len(out), "slice", progress) as advance:
        for first in range(0, len(out), step):
            inversion.invert(data, out, first)
            advance(min(step, len(out) - first))
    return binding.image(binding.masked(out), y)
