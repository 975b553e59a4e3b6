"""The projection as a matrix, on a backend's kernels."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from tomogpu.backends.arrays import in_parts
from tomogpu.backends.base import Array, Backend, Pair, Voxels
from tomogpu.backends.sweeps import Sweeper, Sweeps
from tomogpu.geometry.grid import Grid
from tomogpu.geometry.poses import Poses
from tomogpu.geometry.sampling import RowMix, Sampling
from tomogpu.operators.matrix import Matrix

# A method's memory has room for volumes that padding makes so many times as large, or larger by so few voxels.
_PADDED, _LITTLE = 1.5, 2**15


def mix_rows(backend: Backend, mix: RowMix, y: Array) -> Array:
    """Apply a sparse matrix to the rows of projections."""
    index, weight = backend.asarray(mix.index, np.int64), backend.asarray(mix.weight)
    out = backend.xp.take(y, index[0], axis=1)
    out *= weight[0, :, None]
    for k in range(1, len(index)):
        out += backend.xp.take(y, index[k], axis=1) * weight[k, :, None]
    return out


class Projection(Matrix):
    """Joseph's model along the rays of a `sampling`."""

    def __init__(self, backend: Backend, sampling: Sampling, part: tuple["Projection", Voxels] | None = None) -> None:
        self.backend, self.sampling, self._part = backend, sampling, part
        self.x_shape = (len(part[1].flat),) if part else sampling.rays.shape
        self.y_shape, self.voxel_size = sampling.shape, sampling.rays.voxel_size
        self._subsets: dict[bytes, Projection] = {}
        self._subset_views = 0

    @cached_property
    def _pair(self) -> Pair:
        if self._part:
            whole, voxels = self._part
            return self.backend.restrict(whole._pair, voxels)
        return self._whole_pair

    @cached_property
    def _whole_pair(self) -> Pair:
        return self.backend.pair(self.sampling.rays)

    def along(self, sampling: Sampling) -> "Projection":
        """Return this model's projection along other rays."""
        return type(self)(self.backend, sampling)

    def forward(self, x: Array, out: Array | None = None) -> Array:
        xp, sampling = self.backend.xp, self.sampling
        out = xp.empty(self.y_shape, x.dtype) if out is None else out
        y = out if sampling.direct else xp.empty(sampling.rays.poses.shape, x.dtype)
        self._pair.forward(x, y)
        if not sampling.direct:
            n = sampling.per_column
            if sampling.thinned:
                y = y[..., ::n]
            elif n > 1:
                y = sum(y[..., k::n] for k in range(n)) * np.float32(1 / n)
            out[...] = mix_rows(self.backend, sampling.mix[0], y) if sampling.mix else y
        return out

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        xp, sampling = self.backend.xp, self.sampling
        out = xp.empty(self.x_shape, y.dtype) if out is None else out
        if sampling.mix:
            y = mix_rows(self.backend, sampling.mix[1], y)
        if sampling.thinned:
            y = xp.repeat(y, 2, axis=2)
            y[..., 1::2] = 0
        elif sampling.per_column > 1:
            y = xp.repeat(y * np.float32(1 / sampling.per_column), sampling.per_column, axis=2)
        self._pair.adjoint(y, out)
        return out

    def subset(self, views: np.ndarray) -> "Projection":
        """Return the rows of some views. Recent subsets are kept, as DART asks for them in every pass."""
        if self._part:
            whole = self._part[0].subset(views)
            return type(self)(self.backend, whole.sampling, (whole, self._part[1]))
        key = views.astype(np.int64).tobytes()
        if (subset := self._subsets.get(key)) is None:
            if self._subset_views + len(views) > 2 * self.y_shape[0]:
                self._subsets, self._subset_views = {}, 0
            subset = self._subsets[key] = self.along(self.sampling.subset(views))
            self._subset_views += len(views)
        return subset

    def restrict(self, voxels: Array) -> "Projection":
        return type(self)(self.backend, self.sampling, (self, Voxels(voxels, self.x_shape, self.y_shape[0])))

    def placed(self, array: Array, shape: tuple[int, ...]) -> Array:
        return (np.asarray(array) if in_parts(array) else array).reshape(shape)

    def other(self, poses: Poses, grid: Grid, whole: bool = False) -> Matrix:
        """Return the projection of another beam and grid on this backend; if `whole`, with its arrays in one piece."""
        return self.along(Sampling.of(poses, grid, self.sampling.model))

    def sweeper(self, sweeps: Sweeps) -> Sweeper | None:
        (whole, voxels), tuned = self._part or (self, None), self.backend.tuned("sweeps")
        if not (tuned and self.sampling.direct and math.prod(self.x_shape)):
            return None
        return tuned.sweeper_for(whole._pair, voxels and (voxels, self._pair), sweeps)

    def laid_out(self) -> Any:
        make = getattr(self._pair, "volume", None)
        laid = make and make()
        return laid if laid is not None and laid.padded.size <= _PADDED * laid.size + _LITTLE else None

    def _working_bytes(self, amount: float) -> float:
        """Return the memory for the kernels' copies, beside an `amount` of arrays."""
        copies = 8 * (math.prod(n + 3 for n in self.x_shape) + math.prod(self.sampling.rays.poses.shape))
        return min(copies, amount + 2**28)

    def holding(self, amount: float) -> "Projection":
        if amount + self._working_bytes(amount) <= 0.9 * self.backend.room():
            return self
        return type(self)(self.backend.streamed(), self.sampling)
