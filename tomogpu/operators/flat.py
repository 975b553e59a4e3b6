"""SciPy's kind of operator, which takes flat vectors: a sparse matrix or a ``LinearOperator``."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Shape = tuple[int, ...]
_VOLUMES = "x0", "mask", "reference", "prior"


def is_flat(A: Any) -> bool:
    """Say whether `A` is one."""
    return hasattr(A, "shape") and (hasattr(A, "tocsr") or hasattr(A, "matvec"))


def shapes_of(A: Any, y: Any, options: Mapping[str, Any]) -> tuple[Shape | None, Shape]:
    """Return the shapes of the unknowns, if the caller's arrays tell it, and of the data."""
    if len(A.shape) != 2 or np.dtype(getattr(A, "dtype", None)).kind not in "buif":
        raise TypeError(f"A must be a real matrix, not {A.shape} of {getattr(A, 'dtype', None)}")
    rays, voxels = A.shape
    if math.prod(np.shape(y)) != rays:
        raise ValueError(f"y has shape {tuple(np.shape(y))}, but A has {rays} rows")
    shaped = {name: tuple(shape) for name in _VOLUMES if (shape := np.shape(options.get(name, 0)))}
    if math.prod(shaped.get("x0", (voxels,))) != voxels:
        raise ValueError(f"x0 has shape {shaped['x0']}, but A has {voxels} columns")
    volume = next((shape for shape in shaped.values() if math.prod(shape) == voxels), None)
    return volume, tuple(np.shape(y))


class Flat:
    """Gives one the `Operator` protocol."""

    def __init__(self, A: Any, volume_shape: Shape | None, projection_shape: Shape) -> None:
        self._A = A
        self.is_shapeless = volume_shape is None
        self.volume_shape = volume_shape or (A.shape[1],)
        self.projection_shape = projection_shape
        self.xp: Any = np
        if type(A).__module__.startswith("cupyx"):
            import cupy

            self.xp = cupy

    def forward(self, x: Any) -> Any:
        """Return ``A x``."""
        return self._A.matvec(x.ravel()).reshape(self.projection_shape)

    def adjoint(self, y: Any) -> Any:
        """Return ``Aᵀ y``."""
        try:
            return self._A.rmatvec(y.ravel()).reshape(self.volume_shape)
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(f"the solvers need the transpose of A too, so give it an rmatvec ({error})") from error


class Sparse(Flat):
    """A stored matrix, whose rows can be taken view by view."""

    def __init__(self, A: Any, volume_shape: Shape | None, projection_shape: Shape) -> None:
        super().__init__(A.tocsr(), volume_shape, projection_shape)

    def forward(self, x: Any) -> Any:
        return (self._A @ x.ravel()).reshape(self.projection_shape)

    def adjoint(self, y: Any) -> Any:
        return (self._A.T @ y.ravel()).reshape(self.volume_shape)

    def subset(self, views: np.ndarray) -> "Sparse":
        """Return the rows of some views."""
        pixels = math.prod(self.projection_shape[1:])
        rows = self.xp.asarray((views[:, None] * pixels + np.arange(pixels)).ravel())
        return Sparse(self._A[rows], self.volume_shape, (len(views), *self.projection_shape[1:]))


def as_operator(A: Any, y: Any, options: Mapping[str, Any]) -> Flat:
    """Return it with the shapes of a solver's arguments."""
    return (Sparse if hasattr(A, "tocsr") else Flat)(A, *shapes_of(A, y, options))


def product(A: Any, x: Any) -> Any:
    """Return ``A @ x`` for an operator with shapes. A flat vector gives a flat one, and so does each column of many."""
    shape, size = tuple(np.shape(x)), math.prod(A.volume_shape)
    if shape == tuple(A.volume_shape) or shape[:1] != (size,) or len(shape) > 2:
        return A.forward(x)
    x = x if hasattr(x, "reshape") else np.asarray(x)
    if len(shape) == 1:
        return A.forward(x.reshape(A.volume_shape)).ravel()
    return np.stack([product(A, column) for column in x.T], axis=1)
