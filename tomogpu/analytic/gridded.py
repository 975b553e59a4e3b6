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
    """Takes the rows of some `views`, a `step` of slices at a time."""

    def __init__(self, backend: Backend, plan: Plan, views: np.ndarray, spokes: Spokes, step: int) -> None:
        self._backend = backend
        self._plan = plan
        self._views = views
        self._gridding = Gridding(backend, spokes)
        self._step = step

    def invert(self, y: Array, out: Array, first: int, adds: bool) -> None:
        """Reconstruct a step's rows of `y`, from `first` on, into those slices of `out`, or on top of them."""
        y = y[:, first : first + self._step]
        samples = self._backend.xp.empty((*y.shape[:2], self._plan.length // 2 + 1), np.complex64)

        def transform(part: slice) -> None:
            samples[part] = self._plan.spectra(y[part], self._views[part])
            self._gridding.weigh(samples[part], part)

        self._backend.in_parts(transform, len(y), y[0].size)
        own = out[first : first + self._step]
        images = self._backend.xp.empty(own.shape, np.float32) if adds else own
        self._gridding.to_image(samples, images)
        if adds:
            own += images


class Gridded:
    """Sums any of a scan's views, with the weights and the filter that `fbp` gives them in the whole scan."""

    def __init__(self, A: Projector, filter: filters.Filter, cutoff: float, manner: Manner) -> None:
        self._backend = binding_of(A).backend
        self._manner = manner
        self._grid = as_volume(A.grid)
        self._rows, self._mix = rows_at_slices(A, slice(0, self._grid.shape[0]))
        self._plan = Plan(self._backend, course_of(near_path(A.geometry)), self._grid, filter, cutoff)

    def _straight(self, y: Array, views: np.ndarray) -> Array:
        """Return a row for each slice."""
        y = y[:, self._rows]
        y = y if self._mix is None else mix_rows(self._backend, self._mix, y)
        course = self._plan.course
        return y if course.sources is None else Straightener(self._backend, course, slice(0, 1))(y, views)

    def sum(self, y: Array, views: np.ndarray, out: Array, adds: bool, advance: Callable[[int], object]) -> None:
        """Put the sum of `y`, which holds those `views`, into the contiguous volume `out`, or add it to that.

        `advance` is told how many more slices are done, from the first on.
        """
        backend = self._backend
        plan = self._plan
        y = self._straight(y, views)
        response = self._manner.response(np.fft.rfftfreq(plan.length))
        spokes = Spokes(plan.padded_columns[views], plan.length, self._grid.shape[1:], response, self._manner.kernel())
        # For a single slice, the CPU has a quicker way with the narrow kernel.
        if (len(out) > 1 or spokes.kernel != NARROW) and (tuned := backend.tuned("inversion")):
            step = GROUP
            inversion = tuned.filtering(spokes, plan.padding(views))
            y = backend.asarray(y)
        else:
            step = max(1, 4 * backend.batch // (out[0].size + y[:, 0].size))
            inversion = _PlainInversion(backend, plan, views, spokes, step)
        for first in range(0, len(out), step):
            inversion.invert(y, out, first, adds)
            advance(min(step, len(out) - first))


@holds(1, 2)
def gridded(A: Projector, y: Any, filter: filters.Filter, cutoff: float, manner: Manner, progress: bool) -> Any:
    """Return the reconstruction, with the weights and the filter of `fbp`."""
    binding = binding_of(A)
    data = binding.projections("y", y)
    out = binding.backend.xp.empty(as_volume(A.grid).shape, np.float32)
    summing = Gridded(A, filter, cutoff, manner)
    with messages.bar(manner.name, len(out), "slice", progress) as advance:
        summing.sum(data, np.arange(len(data)), out, adds=False, advance=advance)
    return binding.image(binding.masked(out), y)
