"""The linear operator that the methods work with. It takes a backend's own arrays, unchecked."""

import math
from functools import cached_property

import numpy as np

from tomogpu.backends.base import Array, Backend, Pair, Voxels
from tomogpu.geometry.sampling import RowMix, Sampling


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


class Operator:
    """A matrix from unknowns of `x_shape` to projections of `y_shape`, ``(view, row, column)``.

    The unknowns are a volume ``(z, y, x)`` or, after `restrict`, a list of its voxels.
    """

    def __init__(self, backend: Backend, sampling: Sampling, part: tuple["Operator", Voxels] | None = None) -> None:
        self.backend, self.sampling, self._part = backend, sampling, part
        self.x_shape = (len(part[1].flat),) if part else sampling.rays.shape
        self.y_shape = sampling.shape
        self._subsets: dict[bytes, Operator] = {}
        self._subset_views = 0

    @cached_property
    def _pair(self) -> Pair:
        if self._part:
            whole, voxels = self._part
            return self.backend.restrict(whole._pair, voxels)
        return self.backend.pair(self.sampling.rays)

    def forward(self, x: Array, out: Array | None = None) -> Array:
        """Return ``A x``."""
        xp, sampling = self.backend.xp, self.sampling
        out = xp.empty(self.y_shape, np.float32) if out is None else out
        y = out if sampling.direct else xp.empty(sampling.rays.poses.shape, np.float32)
        self._pair.forward(x, y)
        if not sampling.direct:
            n = sampling.per_column
            if n > 1:
                y = sum(y[..., k::n] for k in range(n)) * np.float32(1 / n)
            out[...] = mix_rows(self.backend, sampling.mix[0], y) if sampling.mix else y
        return out

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """Return ``Aᵀ y``."""
        xp, sampling = self.backend.xp, self.sampling
        out = xp.empty(self.x_shape, np.float32) if out is None else out
        if sampling.mix:
            y = mix_rows(self.backend, sampling.mix[1], y)
        if sampling.per_column > 1:
            y = xp.repeat(y * np.float32(1 / sampling.per_column), sampling.per_column, axis=2)
        self._pair.adjoint(y, out)
        return out

    def subset(self, views: np.ndarray) -> "Operator":
        """Return the rows of some views. Recent subsets are kept, as DART asks for them in every pass."""
        if self._part:
            whole = self._part[0].subset(views)
            return Operator(self.backend, whole.sampling, (whole, self._part[1]))
        key = views.astype(np.int64).tobytes()
        if (subset := self._subsets.get(key)) is None:
            if self._subset_views + len(views) > 2 * self.y_shape[0]:
                self._subsets, self._subset_views = {}, 0
            subset = self._subsets[key] = Operator(self.backend, self.sampling.subset(views))
            self._subset_views += len(views)
        return subset

    def restrict(self, voxels: Array) -> "Operator":
        """Return the columns of some voxels of the volume, given by ascending flat indices."""
        return Operator(self.backend, self.sampling, (self, Voxels(voxels, self.x_shape, self.y_shape[0])))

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
