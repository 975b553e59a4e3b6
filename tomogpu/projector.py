"""The operator that stands between the geometry and every method."""

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar

import numpy as np

from tomogpu import _checks, backends
from tomogpu._machine import size_text
from tomogpu._operators import Operator
from tomogpu.backends import Array, arrays
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.beams import checked_geometry
from tomogpu.geometry.grid import checked_grid
from tomogpu.geometry.sampling import Sampling

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def needs(volumes: float, sets: float) -> Callable[[Callable[_Parameters, _Result]], Callable[_Parameters, _Result]]:
    """Mark a function of a projector with the volumes and projection sets that it holds at once.

    The function then refuses anything but a projector, goes piece by piece if that is more than the GPU holds,
    and says how much it needs if it runs out of memory.
    """

    def decorate(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
        @functools.wraps(function)
        def guarded(A: Any, *arguments: Any, **keywords: Any) -> _Result:
            A = checked(A)
            amount = memory_needed(guarded, A.volume_shape, A.projection_shape)
            try:
                if A._backend.xp is not np and not any(map(arrays.on_device, (*arguments, *keywords.values()))):
                    A = A._holding(amount)
                return function(A, *arguments, **keywords)
            except MemoryError as error:
                cause = str(error)
            # Raised out here, the error keeps none of the failed call's arrays alive.
            raise MemoryError(
                f"{function.__name__} ran out of memory on the {A.backend} backend: the grid "
                f"{A.volume_shape} and the projections {A.projection_shape} need about {size_text(amount)}. "
                f"Use fewer slices or views, or larger voxels. {cause}"
            )

        vars(guarded)["holds"] = volumes, sets
        return guarded  # type: ignore[return-value]

    return decorate


def checked(A: Any) -> "Projector":
    """Return `A` if it is a projector."""
    return _checks.instance("A", A, Projector, "Projector(beam)")


def memory_needed(
    function: Callable[..., Any], volume_shape: tuple[int, ...], projection_shape: tuple[int, ...]
) -> int:
    """Return about how many bytes a function that `needs` has marked takes."""
    volumes, sets = vars(function)["holds"]
    return int(4 * (volumes * math.prod(volume_shape) + sets * math.prod(projection_shape)))


class Projector:
    """Joseph's forward projection and its exact transpose, without a stored matrix.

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

    Notes
    -----
    Volumes are ``(z, y, x)`` or ``(y, x)``; projections are ``(view, row, column)`` or
    ``(view, column)``. Results are float32, and lie where the input lay: on the host or on the GPU.
    If host arrays are more than the GPU holds, they are projected on it piece by piece.
    """

    def __init__(self, geometry: Geometry, grid: Grid | None = None, *, backend: str = "auto") -> None:
        geometry = checked_geometry(geometry)
        grid = geometry._default_grid() if grid is None else checked_grid(grid)
        if len(grid.shape) != len(geometry.detector_shape) + 1:
            raise ValueError(
                f"the grid {grid.shape} does not fit the detector {geometry.detector_shape}: an image (y, x) "
                "goes with columns alone, and a volume (z, y, x) with (rows, columns)"
            )
        self._geometry, self._grid = geometry, grid
        self._backend = backends.select(backend)
        self._operator = Operator(self._backend, Sampling.of(geometry._poses(), grid))
        self._mask: Array | None = None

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
        return self._backend.name

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """``(z, y, x)`` or ``(y, x)``."""
        return self._grid.shape

    @property
    def projection_shape(self) -> tuple[int, ...]:
        """``(view, row, column)`` or ``(view, column)``."""
        return (self._operator.y_shape[0], *self._geometry.detector_shape)

    @needs(2, 1)
    def forward(self, x: Any, out: Any = None) -> Any:
        """Return the line integrals through the volume `x`: attenuation times length.

        `out`, if given, is a float32 array of `projection_shape` that receives them.
        """
        volume = self._volume("x", x, check=not arrays.on_device(x))
        if self._mask is not None:
            volume = volume * self._mask
        return self._deliver(lambda y: self._operator.forward(volume, y), volume, x, out, self.projection_shape)

    @needs(1, 2)
    def adjoint(self, y: Any, out: Any = None) -> Any:
        """Return the exact transpose of `forward`, applied to the projections `y`: their unit times length.

        `out`, if given, is a float32 array of `volume_shape` that receives it.
        """
        projections = self._projections("y", y, check=not arrays.on_device(y))

        def apply(x: Array | None) -> Array:
            return self._masked(self._operator.adjoint(projections, x))

        return self._deliver(apply, projections, y, out, self.volume_shape)

    def subset(self, views: Any) -> Self:
        """Return the projector of some views, given as a slice, as indices or as a boolean mask."""
        count = self.projection_shape[0]
        try:
            chosen = np.atleast_1d(np.arange(count)[list(views) if isinstance(views, tuple) else views])
        except IndexError as error:
            raise ValueError(f"views must select from the {count} views: {error}") from None
        if chosen.ndim != 1 or not chosen.size:
            raise ValueError(f"views must select a list of one or more of the {count} views, not {views!r}")
        other = copy.copy(self)
        other._geometry, other._operator = self._geometry._subset(chosen), self._operator.subset(chosen)
        return other

    def restrict(self, mask: Any) -> Self:
        """Return the projector of the voxels where the boolean `mask` is true.

        It keeps the volume's shape: `forward` ignores the other voxels, `adjoint` gives 0 there,
        and the methods solve for the masked voxels alone.
        """
        other = copy.copy(self)
        other._mask = self._free(mask).copy()
        return other

    @needs(2, 1)
    def norm(self) -> float:
        """Return the largest singular value, a length, by power iteration."""
        if self._mask is None:
            return self._operator.norm()
        return self._operator.restrict(self._backend.xp.flatnonzero(self._mask)).norm()

    def as_linear_operator(self) -> "LinearOperator":
        """Return a SciPy ``LinearOperator`` on flattened NumPy arrays."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.projection_shape), math.prod(self.volume_shape)),
            matvec=lambda x: self.forward(x.reshape(self.volume_shape)).ravel(),
            rmatvec=lambda y: self.adjoint(y.reshape(self.projection_shape)).ravel(),
            dtype=np.float32,
        )

    def __repr__(self) -> str:
        return f"Projector({self._geometry!r}, {self._grid!r}, backend={self.backend!r})"

    def __getstate__(self) -> tuple[Any, ...]:
        mask = None if self._mask is None else self._backend.to_host(self._mask)
        return self._geometry, self._grid, self.backend, self._operator.sampling, mask

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._geometry, self._grid, name, sampling, mask = state
        self._backend = backends.select(name)
        self._operator = Operator(self._backend, sampling)
        self._mask = None if mask is None else self._backend.asarray(mask, bool)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    # The methods' side: a caller's arrays as the backend's, always with three axes.

    def _holding(self, amount: float) -> Self:
        """Return this projector or, if its GPU lacks `amount` bytes and room for copies, a streamed one."""
        copies = 8 * (math.prod(n + 3 for n in self.volume_shape) + math.prod(self._operator.sampling.rays.poses.shape))
        if amount + min(copies, amount + 2**28) <= 0.9 * self._backend.room():
            return self
        other = copy.copy(self)
        other._backend = self._backend.streamed()
        other._operator = Operator(other._backend, self._operator.sampling)
        other._mask = None if self._mask is None else self._backend.to_host(self._mask)
        return other

    def _volume(self, name: str, x: Any, check: bool = True) -> Array:
        array = arrays.as_array(self._backend, name, x)
        if array.shape != self.volume_shape:
            raise ValueError(f"{name} has shape {array.shape}, but the grid has {self.volume_shape}")
        array = self._backend.asarray(array)
        if check:
            arrays.check_finite(self._backend, name, array, "(z, y, x)" if array.ndim == 3 else "(y, x)")
        return array.reshape(self._operator.x_shape)

    def _projections(self, name: str, y: Any, check: bool = True) -> Array:
        array, wanted = arrays.as_array(self._backend, name, y), self.projection_shape
        axes = "(view, row, column)" if len(wanted) == 3 else "(view, column)"
        if array.shape != wanted:
            cause = ""
            if sorted(array.shape) == sorted(wanted):
                cause = "; its axes look transposed"
            elif array.shape[1:] == wanted[1:]:
                cause = f"; it has {len(array)} views, but the geometry has {wanted[0]} angles"
            raise ValueError(f"{name} has shape {array.shape}, but the geometry gives {axes} = {wanted}{cause}")
        array = self._backend.asarray(array)
        if check:
            arrays.check_finite(self._backend, name, array, axes)
        return array.reshape(self._operator.y_shape)

    def _free(self, mask: Any) -> Array:
        """Return the voxels that both `mask` and this projector's own leave free; None stands for all."""
        if mask is None:
            return self._mask
        given = self._volume("mask", mask)
        free = given != 0
        if bool((given != free).any()):
            raise ValueError("mask must hold only true and false, or 1 and 0")
        return free if self._mask is None else free & self._mask

    def _masked(self, x: Array) -> Array:
        if self._mask is not None:
            x *= self._mask
        return x

    def _image(self, x: Array, given: Any) -> Any:
        """Return a volume in the grid's shape, where the caller's array `given` lies."""
        return arrays.like(self._backend, x.reshape(self.volume_shape), given)

    def _deliver(
        self, apply: Callable[[Array | None], Array], source: Array, given: Any, out: Any, shape: tuple[int, ...]
    ) -> Any:
        """Run `apply`, straight into `out` where its memory allows."""
        if out is None:
            return arrays.like(self._backend, apply(None).reshape(shape), given)
        if not (isinstance(out, np.ndarray) or arrays.on_device(out)):
            raise TypeError(f"out must be a NumPy or GPU array, not {type(out).__name__}")
        target, xp = arrays.as_array(self._backend, "out", out), self._backend.xp
        if target.shape != shape or target.dtype != np.float32:
            raise ValueError(f"out must be float32 of shape {shape}, not {target.dtype} of shape {target.shape}")
        if isinstance(target, np.ndarray) and not target.flags.writeable:
            raise ValueError("out is read-only")
        own = isinstance(target, xp.ndarray) and self._backend.asarray(target) is target
        if own and not xp.may_share_memory(target, source):
            apply(target if len(shape) == 3 else target[None] if shape is self.volume_shape else target[:, None])
        else:
            target[...] = arrays.like(self._backend, apply(None).reshape(shape), target)
        arrays.hand_back(self._backend, given, out)
        return out
