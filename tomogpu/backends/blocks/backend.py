"""The solvers' steps on arrays in blocks. Each runs the CPU's kernel on a block, and on its neighbours' edges."""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from tomogpu import backends
from tomogpu.backends.base import Array, Forces, Pair, Scalar, Step, Variation
from tomogpu.backends.blocks import variation
from tomogpu.backends.blocks.array import Blocked, Long, long_axis
from tomogpu.backends.blocks.lines import Lines
from tomogpu.backends.blocks.pools import Pool
from tomogpu.backends.blocks.stores import along
from tomogpu.backends.cpu.backend import CpuBackend
from tomogpu.geometry.rays import Rays

# What the hash of `Backend.unlike` multiplies a voxel's index by.
_HASH = 0x9E3779B1


def _step(name: str, last: tuple[Any, ...], *operands: Any) -> Any:
    return getattr(backends.select("cpu"), name)(*operands, *last)


def _smooth(taps: np.ndarray, x: Array, voxels: Array, skipped: int) -> Array:
    return backends.select("cpu").smooth(x, voxels + skipped * x[0].size, taps)


class _Namespace:
    """NumPy, but a new array lies in blocks if its shape has a `Long` axis."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self.zeros, self.ones = pool, partial(self._filled, 0), partial(self._filled, 1)
        self.empty = self.zeros

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def _filled(self, value: Any, shape: Any, dtype: Any) -> Array:
        in_blocks = long_axis(shape) is not None
        return Blocked(self._pool, shape, dtype).constant(value) if in_blocks else np.full(shape, value, dtype)

    def full(self, shape: Any, value: Any, dtype: Any = None) -> Array:
        return self._filled(value, shape, dtype or np.result_type(value))

    def take(self, array: Any, index: Any, axis: int | None = None) -> Any:
        """Indices that lie in blocks look up a table, or count within each block of an array."""
        if isinstance(index, Blocked):
            look_up = np.take if isinstance(array, Blocked) else partial(np.take, array)
            return index.each(look_up, *[array] * isinstance(array, Blocked), index, out=index.like(array.dtype))
        return (
            array[along(axis or 0, index)]
            if isinstance(array, Blocked)
            else array[index]
            if isinstance(array, Lines)
            else np.take(array, index, axis)
        )

    def broadcast_to(self, array: Array, shape: Any) -> Array:
        whole, axis = np.broadcast_to(array, shape), long_axis(shape)
        return (
            whole if axis is None else Blocked(self._pool, shape, array.dtype).filled(lambda s: whole[along(axis, s)])
        )


class BlockedBackend(CpuBackend):
    """Small arrays stay whole on the host, and are projected by the backend `name`."""

    tuned_jobs: ClassVar = {}
    xp: Any

    def __init__(self, pool: Pool, name: str) -> None:
        self.pool, self.name, self.xp = pool, name, _Namespace(pool)

    def pair(self, rays: Rays) -> Pair:
        return backends.select(self.name).streamed().pair(rays)

    def fourier_pair(self, rays: Rays, length: int) -> Pair:
        return backends.select(self.name).streamed().fourier_pair(rays, length)

    def asarray(self, array: Any, dtype: Any = np.float32) -> Array:
        if hasattr(array, "read") and not isinstance(array, Blocked):  # a checkpoint's, which comes in parts
            shape = [Long(n) if k == array.axis else n for k, n in enumerate(array.shape)]
            return Blocked(self.pool, shape, dtype).filled(array.read)
        if isinstance(array, Blocked):
            return array if array.dtype == dtype else array.astype(dtype)
        return super().asarray(array, dtype)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def dot(self, a: Array, b: Array) -> Scalar:
        if not isinstance(first := a if isinstance(a, Blocked) else b, Blocked):
            return super().dot(a, b)
        return float(sum(first.each(_squares, a) if a is b else first.each(partial(_step, "dot", ()), a, b)))

    def combine(self, x: Array, a: Scalar, b: Scalar, y: Array) -> None:
        self._changing("combine", (x, a, b, y))

    def residual(self, r: Array, y: Array, weights: Array | None) -> None:
        self._changing("residual", (r, y, weights))

    def descend(self, x: Array, g: Array, scale: Array | None, step: float, low: float, high: float) -> None:
        self._changing("descend", (x, g, scale, step, low, high))

    def _changing(self, name: str, operands: tuple[Any, ...]) -> None:
        if isinstance(operands[0], Blocked):
            operands[0].each(partial(_step, name, ()), *operands, changed=[0])
        else:
            _step(name, (), *operands)

    def tv_step(self, x: Array, field: Array, forces: Forces, settings: Variation, free: Array | None) -> Step:
        given = x, field, forces, settings, free
        return partial(variation.take_step, *given) if isinstance(x, Blocked) else super().tv_step(*given)

    def classify(self, x: Array, thresholds: np.ndarray) -> Array:
        step = partial(_step, "classify", (thresholds,))
        return x.each(step, x, out=x.like(np.uint8)) if isinstance(x, Blocked) else step(x)

    def unlike(self, labels: Array, diagonal: bool, key: int, share: float) -> Array:
        if not isinstance(labels, Blocked):
            return super().unlike(labels, diagonal, key, share)

        def own_key(block: int, seen: slice) -> int:
            return (key + seen.start * (labels.size // len(labels)) * _HASH) % 2**32

        return labels.each(
            partial(_step, "unlike", (share,)), labels, diagonal, own_key, out=labels.like(), halo=(1, 1)
        )

    def smooth(self, x: Array, voxels: Array, taps: np.ndarray) -> Array:
        if not isinstance(x, Blocked):
            return super().smooth(x, voxels, taps)
        out = voxels.like(np.float32)
        return x.each(partial(_smooth, taps), x, voxels, lambda k, seen: x.edges[k] - seen.start, out=out, halo=(1, 1))

    def convolve(self, x: Array, taps: np.ndarray, axis: int) -> Array:
        step = partial(_step, "convolve", (taps, axis))
        if not isinstance(x, Blocked):
            return step(x)
        reach = len(taps) // 2 * (axis == x.axis)
        return x.each(step, x, out=x.like(np.float32), halo=(reach, reach))


def _squares(a: Array) -> float:
    return backends.select("cpu").dot(a, a)
