"""The public face of an operator: it takes any real array, checks it, and answers where the array lies."""

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar

import numpy as np

from tomogpu.backends import Array, arrays
from tomogpu.common.machine import size_text
from tomogpu.operators.binding import Binding
from tomogpu.operators.flat import product
from tomogpu.operators.protocol import Transposed

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")
_Checked = TypeVar("_Checked", bound="CheckedOperator")


def holds(
    volumes: float, sets: float, accept: Callable[..., Any] = lambda A, *given: A, streams: bool = True
) -> Callable[[Callable[_Parameters, _Result]], Callable[_Parameters, _Result]]:
    """Mark a function of an operator with the volumes and projection sets that it holds at once.

    The function then goes piece by piece if that is more than the GPU holds, unless it sees to that itself and
    `streams` is off. It says how much it needs if it runs out of memory.
    `accept` makes a `CheckedOperator` of its first argument, or refuses it. It also gets whether any array is on
    the device, and the other arguments and keywords.
    """

    def decorate(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
        @functools.wraps(function)
        def guarded(A: Any, *arguments: Any, **keywords: Any) -> _Result:
            on_device = any(map(arrays.on_device, (*arguments, *keywords.values())))
            A = accept(A, on_device, arguments, keywords)
            amount = memory_needed((volumes, sets), A.volume_shape, A.projection_shape)
            try:
                stays = on_device or A.xp is np or not streams
                return function(A if stays else holding(A, amount), *arguments, **keywords)
            except MemoryError as error:
                cause = str(error)
            # Raised out here, the error keeps none of the failed call's arrays alive.
            raise MemoryError(
                f"{function.__name__} ran out of memory on the {A._binding.backend.name} backend: the grid "
                f"{A.volume_shape} and the projections {A.projection_shape} need about {size_text(amount)}. "
                f"Use fewer slices or views, or larger voxels. {cause}"
            )

        vars(guarded)["holds"] = volumes, sets
        return guarded  # type: ignore[return-value]

    return decorate


def memory_needed(held: tuple[float, float], volume_shape: tuple[int, ...], projection_shape: tuple[int, ...]) -> int:
    """Return the bytes of so many volumes and projection sets."""
    return int(4 * (held[0] * math.prod(volume_shape) + held[1] * math.prod(projection_shape)))


def holding(A: _Checked, amount: float) -> _Checked:
    """Return `A` or, if its GPU lacks `amount` bytes, a copy that keeps its arrays on the host."""
    binding = A._binding.holding(amount)
    return A if binding is A._binding else A._bound(binding)


class CheckedOperator:
    """What a projector offers without its geometry. The solvers wrap a user's operator in one."""

    def __init__(self, binding: Binding[Any]) -> None:
        self._binding = binding

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """``(z, y, x)`` or ``(y, x)``."""
        return self._binding.volume_shape

    @property
    def projection_shape(self) -> tuple[int, ...]:
        """``(view, row, column)`` or ``(view, column)``."""
        return self._binding.projection_shape

    @property
    def xp(self) -> Any:
        """The module whose arrays need no transfer: CuPy on the ``cuda`` backend, and else NumPy."""
        return self._binding.backend.xp

    @property
    def T(self) -> Transposed:
        """The transposed operator: ``A.T(y)`` is ``A.adjoint(y)``."""
        return Transposed(self)

    def __call__(self, x: Any, out: Any = None) -> Any:
        """Return `forward` of the volume `x`."""
        return self.forward(x) if out is None else self.forward(x, out)

    def __matmul__(self, x: Any) -> Any:
        """Return `forward` of a volume; or, as a matrix does, of a flat vector or of each column of several."""
        return product(self, x)

    @holds(2, 1)
    def forward(self, x: Any, out: Any = None) -> Any:
        """Return the line integrals through the volume `x`: attenuation times length.

        `out`, if given, is a float32 array of `projection_shape` that receives them.
        """
        matrix, mask = self._binding.matrix, self._binding.mask
        volume = self._binding.volume("x", x, check=not arrays.on_device(x))
        if mask is not None:
            volume = volume * mask
        return self._deliver(lambda y: matrix.forward(volume, y), volume, x, out, self.projection_shape, matrix.y_shape)

    @holds(1, 2)
    def adjoint(self, y: Any, out: Any = None) -> Any:
        """Return the exact transpose of `forward`, applied to the projections `y`: their unit times length.

        `out`, if given, is a float32 array of `volume_shape` that receives it.
        """
        binding = self._binding
        projections = binding.projections("y", y, check=not arrays.on_device(y))

        def apply(x: Array | None) -> Array:
            return binding.masked(binding.matrix.adjoint(projections, x))

        return self._deliver(apply, projections, y, out, self.volume_shape, binding.matrix.x_shape)

    def subset(self, views: Any) -> Self:
        """Return the projector of some views, given as a slice, as indices or as a boolean mask."""
        count = self.projection_shape[0]
        try:
            chosen = np.atleast_1d(np.arange(count)[list(views) if isinstance(views, tuple) else views])
        except IndexError as error:
            raise ValueError(f"views must select from the {count} views: {error}") from None
        if chosen.ndim != 1 or not chosen.size:
            raise ValueError(f"views must select a list of one or more of the {count} views, not {views!r}")
        return self._with_views(chosen)

    def restrict(self, mask: Any) -> Self:
        """Return the projector of the voxels where the boolean `mask` is true.

        It keeps the volume's shape: `forward` ignores the other voxels, `adjoint` gives 0 there,
        and the methods solve for the masked voxels alone. A mask of one slice serves them all.
        """
        return self._bound(self._binding.restrict(mask))

    @holds(3, 1)
    def norm(self) -> float:
        """Return the largest singular value, a length. The first call costs about ten SIRT iterations."""
        return self._binding.norm()

    def as_linear_operator(self) -> "LinearOperator":
        """Return a SciPy ``LinearOperator`` on flattened NumPy arrays."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.projection_shape), math.prod(self.volume_shape)),
            matvec=lambda x: self.forward(x.reshape(self.volume_shape)).ravel(),
            rmatvec=lambda y: self.adjoint(y.reshape(self.projection_shape)).ravel(),
            dtype=np.float32,
        )

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def _bound(self, binding: Binding[Any]) -> Self:
        other = copy.copy(self)
        other._binding = binding
        return other

    def _with_views(self, views: np.ndarray) -> Self:
        return self._bound(self._binding.subset(views))

    def _deliver(
        self,
        apply: Callable[[Array | None], Array],
        source: Array,
        given: Any,
        out: Any,
        shape: tuple[int, ...],
        three_axes: tuple[int, ...],
    ) -> Any:
        """Run `apply`, straight into `out` where its memory allows."""
        backend = self._binding.backend
        if out is None:
            return arrays.like(backend, apply(None).reshape(shape), given)
        if not (isinstance(out, np.ndarray) or arrays.on_device(out)):
            raise TypeError(f"out must be a NumPy or GPU array, not {type(out).__name__}")
        target = arrays.as_array(backend, "out", out)
        if target.shape != shape or target.dtype != np.float32:
            raise ValueError(f"out must be float32 of shape {shape}, not {target.dtype} of shape {target.shape}")
        if isinstance(target, np.ndarray) and not target.flags.writeable:
            raise ValueError("out is read-only")
        own = isinstance(target, backend.xp.ndarray) and backend.asarray(target) is target
        if own and not backend.xp.may_share_memory(target, source):
            apply(target.reshape(three_axes))
        else:
            target[...] = arrays.like(backend, apply(None).reshape(shape), target)
        arrays.hand_back(backend, given, out)
        return out


def binding_of(A: Any) -> Binding[Any]:
    """Return what a method works with, of an operator that `needs` has let through."""
    return A._binding
