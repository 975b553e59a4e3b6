"""An operator as the methods hold it: its matrix, its mask, and the way between a caller's arrays and the backend's."""

from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from tomogpu.backends import Array, Backend, arrays
from tomogpu.operators.matrix import Matrix

_Matrix = TypeVar("_Matrix", bound=Matrix, covariant=True)


@dataclass(frozen=True, eq=False)
class Binding(Generic[_Matrix]):
    """The shapes are the caller's. `mask` marks the voxels that count; None stands for all."""

    matrix: _Matrix
    volume_shape: tuple[int, ...]
    projection_shape: tuple[int, ...]
    mask: Array | None = None
    _norm: list[float] = field(default_factory=list)

    @property
    def backend(self) -> Backend:
        """Where the arrays lie."""
        return self.matrix.backend

    def holding(self, amount: float) -> Self:
        """Return this binding or, if its GPU lacks `amount` bytes and room for copies, one with arrays on the host."""
        matrix: Any = self.matrix.holding(amount)
        if matrix is self.matrix:
            return self
        return replace(self, matrix=matrix, mask=None if self.mask is None else self.backend.to_host(self.mask))

    def subset(self, views: Any) -> Self:
        """Return the binding of some views, given as indices."""
        matrix: Any = self.matrix.subset(views)
        return replace(self, matrix=matrix, projection_shape=(len(views), *self.projection_shape[1:]), _norm=[])

    def restrict(self, mask: Any) -> Self:
        """Return the binding of the voxels where a caller's `mask` is true."""
        return replace(self, mask=self.free(mask).copy(), _norm=[])

    def norm(self) -> float:
        """Return the largest singular value, which is found once."""
        if not self._norm:
            matrix = self.matrix if self.mask is None else self.matrix.restrict(self.backend.xp.flatnonzero(self.mask))
            self._norm.append(matrix.norm())
        return self._norm[0]

    def volume(self, name: str, x: Any, check: bool = True) -> Array:
        """Return a caller's volume as the matrix takes it, with a `check` for NaN."""
        array = arrays.as_array(self.backend, name, x)
        if array.shape != self.volume_shape:
            raise ValueError(f"{name} has shape {array.shape}, but the grid has {self.volume_shape}")
        array = self.backend.asarray(array)
        if check:
            arrays.check_finite(self.backend, name, array, {2: "(y, x)", 3: "(z, y, x)"}.get(array.ndim, "index"))
        return self.matrix.placed(array, self.matrix.x_shape)

    @property
    def projection_axes(self) -> str:
        """The names of the projections' axes."""
        return {2: "(view, column)", 3: "(view, row, column)"}.get(len(self.projection_shape), "index")

    def fitting(self, name: str, y: Any) -> Any:
        """Return a caller's projections where they lie, and in their own type, if they have the right shape."""
        array, wanted, axes = arrays.as_array(self.backend, name, y), self.projection_shape, self.projection_axes
        if array.shape != wanted:
            cause = ""
            if sorted(array.shape) == sorted(wanted):
                cause = "; its axes look transposed"
            elif array.ndim > 1 and array.shape[1:] == wanted[1:]:
                cause = f"; it has {len(array)} views, but the geometry has {wanted[0]} angles"
            raise ValueError(f"{name} has shape {array.shape}, but the geometry gives {axes} = {wanted}{cause}")
        return array

    def projections(self, name: str, y: Any, check: bool = True) -> Array:
        """Return them as the matrix takes them."""
        array = self.backend.asarray(self.fitting(name, y))
        if check:
            arrays.check_finite(self.backend, name, array, self.projection_axes)
        return self.matrix.placed(array, self.matrix.y_shape)

    def free(self, mask: Any) -> Array:
        """Return the voxels that both a caller's `mask` and the operator's own leave free; None stands for all."""
        if mask is None:
            return self.mask
        mask = arrays.as_array(self.backend, "mask", mask)
        if len(self.volume_shape) == 3 and mask.shape in (self.volume_shape[1:], (1, *self.volume_shape[1:])):
            mask = np.broadcast_to(mask, self.volume_shape)
        given = self.volume("mask", mask)
        free = given != 0
        if bool((given != free).any()):
            raise ValueError("mask must hold only true and false, or 1 and 0")
        return free if self.mask is None else free & self.mask

    def masked(self, x: Array) -> Array:
        """Clear the voxels outside the mask, in place."""
        if self.mask is not None:
            x *= self.mask
        return x

    def image(self, x: Array, given: Any) -> Any:
        """Return a volume in the caller's shape, where the caller's array `given` lies."""
        return arrays.like(self.backend, x.reshape(self.volume_shape), given)
