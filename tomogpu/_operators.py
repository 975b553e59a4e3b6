"""The linear operators that the methods work with. They take a backend's own arrays, unchecked."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from tomogpu.backends.base import Array, Backend, Pair
from tomogpu.geometry.sampling import RowMix, Sampling


class Operator(ABC):
    """A matrix from unknowns of `x_shape` to projections of `y_shape`, ``(view, row, column)``."""

    backend: Backend
    x_shape: tuple[int, ...]
    y_shape: tuple[int, ...]

    @abstractmethod
    def _forward(self, x: Array, out: Array) -> None: ...

    @abstractmethod
    def _adjoint(self, y: Array, out: Array) -> None: ...

    @abstractmethod
    def subset(self, views: Any) -> "Operator":
        """Return the rows of some views, given as a slice or as indices."""

    def forward(self, x: Array, out: Array | None = None) -> Array:
        """Return ``A x``."""
        out = self.backend.xp.empty(self.y_shape, np.float32) if out is None else out
        self._forward(x, out)
        return out

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """Return ``Aᵀ y``."""
        out = self.backend.xp.empty(self.x_shape, np.float32) if out is None else out
        self._adjoint(y, out)
        return out

    def row_sums(self) -> Array:
        """Return each ray's length within the unknowns."""
        return self.forward(self.backend.xp.ones(self.x_shape, np.float32))

    def norm(self, weights: Array | None = None) -> float:
        """Return the largest singular value of ``sqrt(weights) A``, by power iteration."""
        backend = self.backend
        x, estimate = backend.xp.ones(self.x_shape, np.float32), 0.0
        y = backend.xp.empty(self.y_shape, np.float32)
        size = math.sqrt(x.size)
        for _ in range(100):
            if not size:
                return 0.0
            backend.combine(x, 1 / size, 0.0, x)
            self.forward(x, y)
            if weights is not None:
                y *= weights
            self.adjoint(y, x)
            size, last = math.sqrt(float(backend.dot(x, x))), estimate
            estimate = math.sqrt(size)
            if abs(estimate - last) <= 1e-6 * estimate:
                break
        return estimate


def take_views(backend: Backend, y: Array, views: np.ndarray) -> Array:
    """Return some views, given in ascending order; a range of them is not copied."""
    if views[-1] - views[0] == len(views) - 1:
        return y[views[0] : views[-1] + 1]
    return backend.xp.take(y, backend.asarray(views, np.int64), axis=0)


def mix_rows(backend: Backend, mix: RowMix, y: Array) -> Array:
    """Apply a sparse matrix to the rows of projections."""
    index, weight = backend.asarray(mix.index, np.int64), backend.asarray(mix.weight)
    out = backend.xp.take(y, index[0], axis=1)
    out *= weight[0, :, None]
    for k in range(1, len(index)):
        out += backend.xp.take(y, index[k], axis=1) * weight[k, :, None]
    return out


class Projection(Operator):
    """The projection of a whole volume."""

    def __init__(self, backend: Backend, sampling: Sampling) -> None:
        self.backend, self.sampling = backend, sampling
        self.x_shape, self.y_shape = sampling.rays.shape, sampling.shape

    @cached_property
    def _pair(self) -> Pair:
        return self.backend.pair(self.sampling.rays)

    def _forward(self, x: Array, out: Array) -> None:
        sampling = self.sampling
        if sampling.direct:
            self._pair.forward(x, out)
            return
        y = self.backend.xp.empty(sampling.rays.poses.shape, np.float32)
        self._pair.forward(x, y)
        n = sampling.per_column
        if n > 1:
            y = sum(y[..., k::n] for k in range(n)) * np.float32(1 / n)
        out[...] = mix_rows(self.backend, sampling.mix[0], y) if sampling.mix else y

    def _adjoint(self, y: Array, out: Array) -> None:
        sampling = self.sampling
        if sampling.mix:
            y = mix_rows(self.backend, sampling.mix[1], y)
        if sampling.per_column > 1:
            y = self.backend.xp.repeat(y * np.float32(1 / sampling.per_column), sampling.per_column, axis=2)
        self._pair.adjoint(y, out)

    def subset(self, views: Any) -> "Projection":
        return Projection(self.backend, self.sampling.subset(views))

    def restrict(self, voxels: Array) -> Operator:
        """Return the columns of some voxels, given by ascending flat indices. Its unknowns are a list."""
        return _Embedded(self, voxels)


class _Embedded(Operator):
    """Some voxels, projected by placing them in an empty volume."""

    def __init__(self, whole: Projection, voxels: Array) -> None:
        self._whole, self._voxels = whole, voxels
        self.backend, self.x_shape, self.y_shape = whole.backend, (len(voxels),), whole.y_shape

    def _forward(self, x: Array, out: Array) -> None:
        volume = self.backend.xp.zeros(self._whole.x_shape, np.float32)
        volume.ravel()[self._voxels] = x
        self._whole.forward(volume, out)

    def _adjoint(self, y: Array, out: Array) -> None:
        self.backend.xp.take(self._whole.adjoint(y), self._voxels, out=out)

    def subset(self, views: Any) -> Operator:
        return _Embedded(self._whole.subset(views), self._voxels)
