"""The ``numpy`` backend: the model written as plainly as possible, in float64."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # its submodules load on first use

from tomogpu.backends.base import DRAWN, Array, Backend, Forces, Pair, Scalar, Step, Variation, host_array
from tomogpu.backends.merging import Group
from tomogpu.backends.plain_tiles import add_group
from tomogpu.backends.spreading import Spreading
from tomogpu.geometry.rays import Rays, main_axis

# Matrices are kept between calls up to about this many crossings of a ray with a plane.
_KEPT_CROSSINGS = 10**7


def view_matrix(rays: Rays, view: int) -> Any:
    """Return Joseph's weights for one view as a sparse matrix: a row per ray, a column per voxel.

    For a planar beam it covers one slice, and serves every slice alike.
    """
    point, direction = (a.reshape(-1, 3) for a in np.broadcast_arrays(*rays.poses.subset([view]).lines()))
    shape = rays.shape
    if rays.kind == "planar":
        shape, point = (1, *shape[1:]), point * (0, 1, 1)

    entries, main = [], main_axis(direction)
    for axis in range(3):
        ray = np.flatnonzero(main == axis)
        step = direction[ray] / direction[ray, axis, None]
        length = np.linalg.norm(step * rays.voxel_size, axis=1)
        distance = np.arange(shape[axis]) - point[ray, axis, None]
        crossing = point[ray, None] + distance[:, :, None] * step[:, None]
        crossing[:, :, axis] = np.arange(shape[axis])
        for corner in itertools.product(*((0,) if a == axis else (0, 1) for a in range(3))):
            voxel = np.floor(crossing).astype(np.int64) + corner
            weight = length[:, None] * (1 - np.abs(crossing - voxel)).prod(axis=2)
            inside = ((voxel >= 0) & (voxel < shape)).all(axis=2)
            flat = np.ravel_multi_index(tuple(voxel[inside].T), shape)
            entries.append((weight[inside], ray[np.nonzero(inside)[0]], flat))
    weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(point), math.prod(shape)))


class _MatrixPair:
    def __init__(self, rays: Rays) -> None:
        self._rays = rays
        self._slices = rays.shape[0] if rays.kind == "planar" else 1

    @cached_property
    def _kept(self) -> list[Any] | None:
        rays = self._rays
        if math.prod(rays.poses.shape) // self._slices * max(rays.shape) > _KEPT_CROSSINGS:
            return None
        return [view_matrix(rays, view) for view in range(rays.poses.shape[0])]

    def _matrices(self) -> Iterator[tuple[int, Any]]:
        views = range(self._rays.poses.shape[0])
        return enumerate(self._kept or (view_matrix(self._rays, view) for view in views))

    def forward(self, x: Array, out: Array) -> None:
        columns = x.reshape(self._slices, -1).T.astype(np.float64)
        for view, matrix in self._matrices():
            out[view] = (matrix @ columns).T.reshape(out.shape[1:])

    def adjoint(self, y: Array, out: Array) -> None:
        total = np.zeros((out.size // self._slices, self._slices))
        for view, matrix in self._matrices():
            total += matrix.T @ y[view].reshape(self._slices, -1).T
        out[...] = total.T.reshape(out.shape)


class NumpyBackend(Backend):
    """The reference that the other backends are tested against."""

    name = "numpy"
    xp = np
    batch = 2**16

    @property
    def fft(self) -> Any:
        return scipy.fft

    def describe(self) -> str:
        return f"NumPy {np.__version__}, SciPy {scipy.__version__}"

    def asarray(self, array: Any, dtype: Any = np.float32) -> Array:
        return host_array(array, dtype)

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def pair(self, rays: Rays) -> Pair:
        return _MatrixPair(rays)

    def back_project(self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        voxels = np.indices(out.shape, np.float64)
        total = np.zeros(out.shape)
        for view, matrix in zip(filtered, matrices, strict=True):
            column, row, w = np.tensordot(matrix[:, :3], voxels, 1) + matrix[:, 3, None, None, None]
            at = (voxels[0] if planar else row / w, column / w)
            total += scipy.ndimage.map_coordinates(view, at, np.float64, order=1, mode="grid-constant") / w**2
        out += total

    def back_project_tiles(
        self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array, groups: list[Group]
    ) -> None:
        for group in groups:
            add_group(self.back_project, filtered[group.taken], matrices, planar, out, group)

    def splat(self, x: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        voxels = np.indices(x.shape, np.float64)
        for view, matrix in zip(out, matrices, strict=True):
            column, row, w = np.tensordot(matrix[:, :3], voxels, 1) + matrix[:, 3, None, None, None]
            v, u = voxels[0] if planar else row / w, column / w
            for i, j in itertools.product((np.floor(v), np.floor(v) + 1), (np.floor(u), np.floor(u) + 1)):
                inside = (i >= 0) & (i < view.shape[0]) & (j >= 0) & (j < view.shape[1])
                values = x / w**2 * (1 - np.abs(v - i)) * (1 - np.abs(u - j))
                pixels = (i * view.shape[1] + j)[inside].astype(np.int64)
                view += np.bincount(pixels, values[inside], view.size).reshape(view.shape)

    def grid_spokes(
        self, samples: Array, steps: np.ndarray, counts: np.ndarray, shape: tuple[int, int], kernel: Spreading
    ) -> Array:
        grid = np.zeros((samples.shape[1], *shape), complex)
        for spoke, step, count in zip(samples, steps, counts, strict=True):
            a, b = np.outer(step, np.arange(count)) + np.array([[kernel.reach], [shape[1] // 2]])
            for down, across in itertools.product(range(1 - kernel.reach, 1 + kernel.reach), repeat=2):
                i, j = a.astype(int) + down, b.astype(int) + across
                np.add.at(np.moveaxis(grid, 0, -1), (i, j), (spoke[:, :count] * kernel(i - a) * kernel(j - b)).T)
        return grid.astype(samples.dtype)

    def read_spokes(self, grid: Array, steps: np.ndarray, counts: np.ndarray, length: int, kernel: Spreading) -> Array:
        samples = np.zeros((len(steps), len(grid), length), complex)
        for spoke, step, count in zip(samples, steps, counts, strict=True):
            a, b = np.outer(step, np.arange(count)) + np.array([[kernel.reach], [grid.shape[2] // 2]])
            for down, across in itertools.product(range(1 - kernel.reach, 1 + kernel.reach), repeat=2):
                i, j = a.astype(int) + down, b.astype(int) + across
                spoke[:, :count] += grid[:, i, j] * kernel(i - a) * kernel(j - b)
        return samples.astype(grid.dtype)

    def dot(self, a: Array, b: Array) -> Scalar:
        return float(np.einsum("i,i", a.ravel(), b.ravel(), dtype=np.float64))

    def ratio(self, top: Scalar, bottom: Scalar) -> Scalar:
        return top / bottom if bottom else 0.0

    def combine(self, x: Array, a: Scalar, b: Scalar, y: Array) -> None:
        x[...] = np.float64(a) * x + np.float64(b) * y

    def residual(self, r: Array, y: Array, weights: Array | None) -> None:
        r[...] = (y - r) * (1 if weights is None else weights)

    def descend(self, x: Array, g: Array, scale: Array | None, step: float, low: float, high: float) -> None:
        np.clip(x + step * (g if scale is None else scale * g), low, high, out=x)

    def tv_step(self, x: Array, field: Array, forces: Forces, settings: Variation, free: Array | None) -> Step:
        (push, pull, change), (steps, limit, isotropic, scales, (ahead, step, low, high)) = forces, settings

        def take() -> None:
            for axis in range(-len(field), 0):
                field[axis] += steps[axis] * np.diff(x, axis=axis, append=x.take([-1], axis=axis))
            length = np.linalg.norm(field, axis=0) if isotropic else np.abs(field)
            field[...] *= np.divide(limit, length, out=np.ones_like(length), where=length > limit)
            divergence = sum(
                scales[axis] * np.diff(field[axis], axis=axis, prepend=0) for axis in range(-len(field), 0)
            )
            pull[...] += change
            moved = np.clip(x + step * (pull + ahead * change + 2 * divergence - push), low, high)
            x[...], push[...] = moved if free is None else np.where(free, moved, x), divergence

        return take

    def classify(self, x: Array, thresholds: np.ndarray) -> Array:
        return np.searchsorted(thresholds, x).astype(np.uint8)

    def unlike(self, labels: Array, diagonal: bool, key: int, share: float) -> Array:
        padded, counts = np.pad(labels.astype(np.int16), 1, constant_values=-1), np.zeros_like(labels)
        for shift in itertools.product(range(3), repeat=3):
            if diagonal or shift.count(1) == 2:
                other = padded[tuple(slice(s, s + n) for s, n in zip(shift, labels.shape, strict=True))]
                counts += (other != labels) & (other >= 0)
        # A multiply and xor-shift hash, modulo 2**32.
        bits = np.arange(labels.size).astype(np.uint32) * np.uint32(0x9E3779B1) + np.uint32(key)
        for shift_by, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ (bits >> shift_by)) * np.uint32(factor)
        counts.ravel()[bits >> 8 < round(share * 2**24)] = DRAWN
        return counts

    def smooth(self, x: Array, voxels: Array, taps: np.ndarray) -> Array:
        return scipy.ndimage.correlate(x, taps, mode="nearest").ravel()[voxels]

    def convolve(self, x: Array, taps: np.ndarray, axis: int) -> Array:
        return scipy.ndimage.correlate1d(x, taps, axis, mode="nearest")
