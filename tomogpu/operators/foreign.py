"""A user's own operator, as a matrix for the solvers."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from tomogpu import backends
from tomogpu.backends import Array, Backend, arrays
from tomogpu.common import checks
from tomogpu.common.messages import warn
from tomogpu.operators.binding import Binding
from tomogpu.operators.flat import Flat
from tomogpu.operators.matrix import Matrix

_MEMBERS = ("forward", "adjoint", "volume_shape", "projection_shape")
# An adjoint that is only discretised in another way stays within this share; one that lacks a factor does not.
_UNMATCHED = 0.2


def _shape(A: Any, name: str) -> tuple[int, ...]:
    return tuple(checks.count(f"each size in A.{name}", size) for size in np.atleast_1d(getattr(A, name)).tolist())


def _random(backend: Backend, shape: tuple[int, ...]) -> Array:
    return backend.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))


class Foreign(Matrix):
    """Calls an object that has the `Operator` protocol, and checks what it returns."""

    # Nothing is known of its first singular vector, so the search starts from noise.
    norm_steps = 40

    def __init__(self, backend: Backend, A: Any) -> None:
        self.backend, self._A = backend, A
        self.shapes = x, y = _shape(A, "volume_shape"), _shape(A, "projection_shape")
        self.is_shapeless = isinstance(A, Flat) and A.is_shapeless
        self.x_shape = (math.prod(x[:-2]), *(1, *x)[-2:])
        self.y_shape = (y[0], math.prod(y[1:-1]), y[-1]) if len(y) > 1 else (1, 1, *y)

    @cached_property
    def cheap_subsets(self) -> bool:  # type: ignore[override]
        """Whether it has a `subset` that projects as it does itself. A wrapper may pass on that of what it wraps."""
        if not hasattr(self._A, "subset") or len(self.shapes[1]) < 2:
            return False
        x, last = _random(self.backend, self.x_shape), self.y_shape[0] - 1
        whole = self.forward(x)[last:]
        difference = Foreign(self.backend, self._A.subset(np.array([last]))).forward(x) - whole
        return bool(self.backend.dot(difference, difference) <= 1e-6 * self.backend.dot(whole, whole))

    @cached_property
    def voxel_size(self) -> tuple[float, ...]:  # type: ignore[override]
        """The sides of its grid's voxels, or of 1; rescaled if its entries are of another size than a projector's."""
        sides = tuple(getattr(getattr(self._A, "grid", None), "voxel_size", None) or (1.0,))
        y = self.forward(_random(self.backend, self.x_shape))
        # With linear interpolation, the entries' squares sum to about 0.7 voxels times their own sum.
        factor = float(self.backend.dot(y, y)) / (0.7 * min(sides) * float(self.row_sums().sum()) or 1)
        return tuple(side * (1 if 0.5 < factor < 2 or not factor else factor) for side in (*sides[:1] * 2, *sides)[-3:])

    def _call(self, name: str, array: Array, shapes: tuple[tuple[int, ...], ...], out: Array) -> Array:
        # The copy lets the operator work in place.
        result = arrays.as_array(
            self.backend, f"what A.{name} returns", getattr(self._A, name)(array.reshape(shapes[0]).copy())
        )
        if result.shape != shapes[1]:
            raise ValueError(f"A.{name} returns the shape {result.shape}, but A declares {shapes[1]}")
        out[...] = self.backend.asarray(result).reshape(out.shape)
        return out

    def forward(self, x: Array, out: Array | None = None) -> Array:
        return self._call(
            "forward", x, self.shapes, self.backend.xp.empty(self.y_shape, np.float32) if out is None else out
        )

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        out = self.backend.xp.empty(self.x_shape, np.float32) if out is None else out
        return self._call("adjoint", y, self.shapes[::-1], out)

    def _placed(self, values: Array, at: Array, shape: tuple[int, ...]) -> Array:
        whole = self.backend.xp.zeros(shape, np.float32)
        whole[at] = values
        return whole

    def _part(self, forward: Callable[..., Array], adjoint: Callable[..., Array], x: Any, y: Any) -> "Foreign":
        return Foreign(
            self.backend, SimpleNamespace(forward=forward, adjoint=adjoint, volume_shape=x, projection_shape=y)
        )

    def subset(self, views: np.ndarray) -> "Foreign":
        if np.array_equal(views, np.arange(self.y_shape[0])):
            return self
        if self.cheap_subsets:
            return Foreign(self.backend, self._A.subset(views))
        at, shape = self.backend.asarray(views, np.int64), (len(views), *self.shapes[1][1:])
        return self._part(
            lambda x: self.backend.xp.take(self.forward(x), at, axis=0).reshape(shape),
            lambda y: self.adjoint(self._placed(y, at, self.shapes[1])).reshape(self.shapes[0]),
            self.shapes[0],
            shape,
        )

    def restrict(self, voxels: Array) -> "Foreign":
        place, xp = partial(self._placed, at=voxels, shape=(math.prod(self.x_shape),)), self.backend.xp
        part = self._part(lambda x: self.forward(place(x)), lambda y: xp.take(self.adjoint(y), voxels), 1, self.y_shape)
        part.cheap_subsets = False
        part.x_shape, part.shapes = (len(voxels),), ((len(voxels),), self.y_shape)
        return part

    def norm_start(self) -> Array:
        return _random(self.backend, self.x_shape) + np.float32(1)

    @cached_property
    def _stand_in(self) -> float | None:
        """None if the row and column sums bound the matrix, as they do without negative entries; else its norm.

        The norm in place of every sum keeps the methods that divide by them convergent.
        """
        xp, rows, columns = self.backend.xp, super().row_sums(), super().column_sums()
        if columns.size and (top := float(rows.max())) > 0 and float(columns.max()) > 0:
            rows, columns = xp.maximum(rows, 1e-4 * top), xp.maximum(columns, 1e-4 * columns.max())
            if self.norm(1 / rows, 1 / xp.sqrt(columns)) <= 1.05:
                return None
        return self.norm()

    def row_sums(self) -> Array:
        if self._stand_in is None:
            return super().row_sums()
        return self.backend.xp.full(self.y_shape, self._stand_in, np.float32)

    def column_sums(self, weights: Array | None = None) -> Array:
        if self._stand_in is None:
            return super().column_sums(weights)
        return self.backend.xp.full(
            self.x_shape, self._stand_in * (1 if weights is None else float(weights.max())), np.float32
        )

    def check_adjoint(self) -> None:
        """Refuse values that are not finite, and warn if ``<A x, A x>`` is far from ``<x, Aᵀ A x>``."""
        x = _random(self.backend, self.x_shape)
        y = self.forward(x)
        there, back = float(self.backend.dot(y, y)), float(self.backend.dot(x, self.adjoint(y)))
        if not math.isfinite(there + back):
            raise ValueError(f"A.{'adjoint' if math.isfinite(there) else 'forward'} returns NaN or infinity")
        if abs(there - back) > _UNMATCHED * there:
            warn(
                "adjoint-mismatch",
                None,
                f"A.adjoint is not the transpose of A.forward: for a random x, <A x, A x> is {there:.4g} but "
                f"<x, Aᵀ A x> is {back:.4g}; the solver may diverge, or give a wrong image",
            )


def bind_foreign(A: Any, data_on_device: bool) -> Binding:
    """Check an operator, and give it the backend of its array namespace, or else that of the data."""
    if lacking := [name for name in _MEMBERS if not hasattr(A, name)]:
        raise TypeError(
            "A must be a tomogpu.Projector, such as Projector(beam), a sparse matrix or a LinearOperator, or have the "
            f"members of tomogpu.Operator; this {type(A).__name__} lacks {', '.join(lacking)}"
        )
    namespace = getattr(getattr(A, "xp", None), "__name__", "cupy" if data_on_device else "numpy")
    backend = backends.select({"numpy": "cpu", "cupy": "cuda"}[checks.choice("A.xp", namespace, ("numpy", "cupy"))])
    matrix = Foreign(backend, A)
    matrix.check_adjoint()
    return Binding(matrix, *matrix.shapes)
