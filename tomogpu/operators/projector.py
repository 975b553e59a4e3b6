"""The operator that stands between the geometry and every method."""

from collections.abc import Callable
from typing import Any, ParamSpec, Self, TypeVar

import numpy as np

from tomogpu import backends
from tomogpu.common import checks
from tomogpu.common.messages import note
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.beams import checked_geometry, default_grid, poses_of, with_views
from tomogpu.geometry.grid import checked_grid
from tomogpu.geometry.sampling import MODELS, Sampling
from tomogpu.operators.binding import Binding
from tomogpu.operators.checked import CheckedOperator, binding_of, holds
from tomogpu.operators.flat import as_operator, is_flat
from tomogpu.operators.foreign import bind_foreign
from tomogpu.operators.models import projection_of
from tomogpu.operators.protocol import Operator

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


class Projector(CheckedOperator):
    """A forward projection and its exact transpose, without a stored matrix.

    Parameters
    ----------
    geometry
        A `ParallelBeam`, `FanBeam`, `ConeBeam` or `VectorBeam`.
    grid
        The voxels. The default is as wide as the detector, with voxels of
        ``pixel_size / magnification``.
    backend
        ``"cuda"``, ``"cpu"``, ``"numpy"``, or ``"auto"``: the value of ``TOMOGPU_BACKEND`` or else
        the fastest that works. A backend that cannot run is an error.
    model
        ``"joseph"`` follows each ray through the voxels. ``"fourier"`` takes slices of the image's spectrum, which is
        several times as fast on large images. It needs parallel rays, and rings a little beside a sharp edge.

    Notes
    -----
    ``A(x)`` is ``A.forward(x)``, and ``A.T(y)`` is ``A.adjoint(y)``. So are ``A @ x`` and ``A.T @ y``, which take flat
    vectors too.
    Volumes are ``(z, y, x)`` or ``(y, x)``; projections are ``(view, row, column)`` or
    ``(view, column)``. Results are float32, and lie where the input lay: on the host or on the GPU.
    If host arrays are more than the GPU holds, they are projected on it piece by piece.
    """

    def __init__(
        self, geometry: Geometry, grid: Grid | None = None, *, backend: str = "auto", model: str = "joseph"
    ) -> None:
        checks.choice("model", model, MODELS)
        geometry = checked_geometry(geometry)
        grid = default_grid(geometry) if grid is None else checked_grid(grid)
        if len(grid.shape) != len(geometry.detector_shape) + 1:
            raise ValueError(
                f"the grid {grid.shape} does not fit the detector {geometry.detector_shape}: an image (y, x) "
                "goes with columns alone, and a volume (z, y, x) with (rows, columns)"
            )
        self.__setstate__((geometry, grid, backend, Sampling.of(poses_of(geometry), grid, model), None))

    @property
    def geometry(self) -> Geometry:
        """The beam."""
        return self._geometry

    @property
    def grid(self) -> Grid:
        """The voxels."""
        return self._grid

    @property
    def backend(self) -> str:
        """The name of the backend that runs this projector."""
        return self._binding.backend.name

    @property
    def model(self) -> str:
        """``"joseph"`` or ``"fourier"``."""
        return self._binding.matrix.model

    def __repr__(self) -> str:
        model = "" if self.model == "joseph" else f", model={self.model!r}"
        return f"Projector({self._geometry!r}, {self._grid!r}, backend={self.backend!r}{model})"

    def __getstate__(self) -> tuple[Any, ...]:
        binding = self._binding
        mask = None if binding.mask is None else binding.backend.to_host(binding.mask)
        return self._geometry, self._grid, self.backend, binding.matrix.sampling, mask

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._geometry, self._grid, name, sampling, mask = state
        backend, shape = backends.select(name), (sampling.shape[0], *self._geometry.detector_shape)
        mask = None if mask is None else backend.asarray(mask, bool)
        self._binding = Binding(projection_of(backend, sampling), self._grid.shape, shape, mask)

    def _with_views(self, views: np.ndarray) -> Self:
        other = super()._with_views(views)
        other._geometry = with_views(self._geometry, views)
        return other


def derived(
    A: Projector,
    geometry: Geometry | None = None,
    grid: Grid | None = None,
    *,
    backend: str | None = None,
    model: str | None = None,
) -> Projector:
    """Return a projector that is like `A` in all that is not given. It keeps the mask if it keeps the grid."""
    other = Projector(geometry or A.geometry, grid or A.grid, backend=backend or A.backend, model=model or A.model)
    binding = binding_of(A)
    if grid is not None or binding.mask is None:
        return other
    return other.restrict(binding.backend.to_host(binding.mask).reshape(A.volume_shape))


def checked(A: Any) -> Projector:
    """Return `A` if it is a projector."""
    return checks.instance("A", A, Projector, "Projector(beam)")


def _any_operator(A: Any, data_on_device: bool) -> CheckedOperator:
    """Return a projector as it is. Any other operator, and a subclass that projects in its own way, is wrapped."""
    own = isinstance(A, CheckedOperator) and (type(A).forward, type(A).adjoint) == (
        Projector.forward,
        Projector.adjoint,
    )
    return A if own else CheckedOperator(bind_foreign(A, data_on_device))


def _by_joseph(A: CheckedOperator) -> CheckedOperator:
    if not isinstance(A, Projector) or A.model == "joseph":
        return A
    note("this method cannot use the Fourier model, and takes Joseph's")
    return derived(A, model="joseph")


def needs(
    volumes: float, sets: float, any_operator: bool = False, streams: bool = True, any_model: bool = False
) -> Callable[[Callable[_Parameters, _Result]], Callable[_Parameters, _Result]]:
    """Mark a method as `holds` does. It refuses anything but a projector, unless it takes `any_operator`.

    It gets Joseph's model, unless it takes `any_model`.
    """

    def accept(A: Any, on_device: bool, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> CheckedOperator:
        if any_operator and is_flat(A) and not isinstance(A, Operator):
            A = as_operator(A, arguments[0] if arguments else keywords.get("y"), keywords)
        own = _any_operator(A, on_device) if any_operator else checked(A)
        return own if any_model else _by_joseph(own)

    def decorate(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
        marked = holds(volumes, sets, accept, streams)(function)
        vars(marked)["any_model"] = any_model
        return marked

    return decorate
