"""Arrays on the device, and the launches of all kernels but the matched pairs'."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, ClassVar

import cupy
import numpy as np

from tomogpu.backends.base import Array, Backend, Forces, Pair, Scalar, Step, Variation, Voxels, host_array
from tomogpu.backends.cuda import backproject, copies, layout, pairs, tiles
from tomogpu.backends.cuda.launch import THREADS, launch, launch_blocks, launch_each
from tomogpu.backends.merging import Group
from tomogpu.backends.spreading import Spreading
from tomogpu.geometry.rays import Rays, centred, corners

# The masked kernels take about ten times the instructions for a voxel, so they pay up to this share of the volume.
_MASKED_SHARE = 0.11
# Arrays of so many bytes travel through our own buffers.
_LARGE = 2**23


def _factor(value: Scalar) -> tuple[float, Array | None]:
    """Split a scalar into a number from the host and one that is kept on the device."""
    return (1.0, value) if isinstance(value, cupy.ndarray) else (float(value), None)


def _centred_table(matrices: np.ndarray, projections: tuple[int, ...], volume: tuple[int, ...]) -> Array:
    shift = np.array([[1, 0, -(projections[2] // 2)], [0, 1, -(projections[1] // 2)], [0, 0, 1]])
    return cupy.asarray(centred(shift @ matrices, volume))


@contextmanager
def _on_device(device: int) -> Iterator[None]:
    with cupy.cuda.Device(device):
        yield
        cupy.cuda.get_current_stream().synchronize()


class CudaBackend(Backend):
    """Runs on the caller's current device and stream, and waits for neither."""

    name = "cuda"
    xp = cupy
    batch = 2**22
    fewest_views = 2 * layout.DEEP_BATCH
    tuned_jobs: ClassVar = {"corrections": "cuda.corrections", "transfers": "cuda.transfers", "sweeps": "cuda.sweeps"}

    @property
    def fft(self) -> Any:
        return cupy.fft

    def transform_lines(self, lines: int, length: int) -> int:
        # Each shape is a plan that cuFFT must build, so there are only a few.
        step = min(1 << (lines - 1).bit_length(), max(self.batch // (4 * length), 1))
        return -(-lines // step) * step

    def describe(self) -> str:
        runtime = cupy.cuda.runtime
        name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode(errors="replace")
        free, total = runtime.memGetInfo()
        return (
            f"{name}, sm_{cupy.cuda.Device().compute_capability}, "
            f"{free / 2**30:.1f} of {total / 2**30:.1f} GiB free, CuPy {cupy.__version__}, "
            f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
        )

    def asarray(self, array: Any, dtype: Any = np.float32) -> Array:
        if not isinstance(array, cupy.ndarray):
            host = host_array(array, dtype)
            if host.nbytes < _LARGE:
                return cupy.asarray(host)
            # asarray would keep a pinned copy of the whole array in host memory.
            uploaded, stream = cupy.empty(host.shape, dtype), cupy.cuda.get_current_stream()
            buffers = copies.send(host.reshape(-1), uploaded.reshape(-1), stream)
            stream.synchronize()
            del buffers
            return uploaded
        if array.size and array.data.device_id != (current := cupy.cuda.runtime.getDevice()):
            raise ValueError(
                f"an array is on GPU {array.data.device_id}, but the current device is {current}; "
                f"call within `with cupy.cuda.Device({array.data.device_id}):`"
            )
        return array.astype(dtype, order="C", copy=False)

    def to_host(self, array: Array) -> np.ndarray:
        if array.nbytes < _LARGE:
            return array.get()
        self.fetch(array, out := np.empty(array.shape, array.dtype))
        return out

    def fetch(self, array: Array, out: np.ndarray) -> None:
        copies.fetch(self.asarray(array, array.dtype), out, cupy.cuda.get_current_stream())

    def room(self) -> float:
        pool, free = cupy.get_default_memory_pool(), cupy.cuda.runtime.memGetInfo()[0]
        return min(free + pool.free_bytes(), (pool.get_limit() or math.inf) - pool.used_bytes())

    def streamed(self) -> Backend:
        from tomogpu.backends.streamed import StreamedBackend

        return StreamedBackend(self)

    def here(self) -> Callable[[], AbstractContextManager[Any]]:
        cupy.cuda.get_current_stream().synchronize()  # the other thread's stream would not wait for this one
        return partial(_on_device, cupy.cuda.runtime.getDevice())

    def pair(self, rays: Rays) -> Pair:
        if rays.kind == "planar":
            return pairs.PlanarPair(rays)
        return pairs.UprightPair(rays) if rays.kind == "upright" else pairs.GeneralPair(rays)

    def restrict(self, pair: Pair, voxels: Voxels) -> Pair:
        if isinstance(pair, pairs.PlanarPair | pairs.UprightPair) and voxels.share <= _MASKED_SHARE:
            return pairs.MaskedPair(pair, voxels.flat, self.dot)
        return super().restrict(pair, voxels)

    def back_project(self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        backproject.back_project(filtered, matrices, _centred_table(matrices, filtered.shape, out.shape), planar, out)

    def back_project_tiles(
        self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array, groups: list[Group]
    ) -> None:
        table = _centred_table(matrices, filtered.shape, out.shape)
        for group in groups:
            tiles.add_group(filtered, matrices, table, planar, out, group, self.room())

    def splat(self, x: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        table, sums = _centred_table(matrices, out.shape, x.shape), cupy.zeros(out.shape, np.int64)
        unit = self.dot(x, x), float(np.abs(matrices[:, 2] @ corners(x.shape)).min() ** -2)
        for batch in layout.view_batches(len(out), 8 * x.size):
            arguments = x, table[batch], int(planar), *unit, sums[batch], *sums[batch].shape, *x.shape
            launch_blocks("splat", *layout.per_voxel(x.shape), *arguments)
        launch_each("masked_finish", out.size, sums, *unit, out, out.size)

    def grid_spokes(
        self, samples: Array, steps: np.ndarray, counts: np.ndarray, shape: tuple[int, int], kernel: Spreading
    ) -> Array:
        (views, slices, length), angles = samples.shape, np.arctan2(steps[:, 1], steps[:, 0])
        order, grid = np.argsort(angles), cupy.empty((slices, *shape), np.complex64)
        spokes = self.asarray(np.c_[steps, angles, counts][order]), self.asarray(order, np.int32)
        arrays = samples.view(np.float32), *spokes, grid.view(np.float32)
        hub, groups = min(views // 8, 64, shape[1] // 2), -(-slices // 4)
        arguments = *arrays, slices, views, length, *shape, self.asarray(kernel.factors), kernel.reach, hub
        launch("grid_spokes", (shape[1], shape[0], groups), layout.SQUARES, *arguments, 0)
        launch("grid_spokes", (2 * hub, hub, 32 * groups), (8, 1, 32), *arguments, shape[1] // 2 - hub)
        return grid

    def read_spokes(self, grid: Array, steps: np.ndarray, counts: np.ndarray, length: int, kernel: Spreading) -> Array:
        samples = cupy.empty((len(steps), len(grid), length), np.complex64)
        spokes = self.asarray(np.c_[steps, np.zeros(len(steps)), counts])
        arguments = grid.view(np.float32), spokes, samples.view(np.float32), len(grid), len(steps), length
        along, views = layout.TILE[:2]
        blocks = -(-len(steps) // views), -(-length // along), -(-len(grid) // 4)
        launch_blocks(
            "read_spokes", blocks, layout.TILE, *arguments, *grid.shape[1:], self.asarray(kernel.factors), kernel.reach
        )
        return samples

    def dot(self, a: Array, b: Array) -> Scalar:
        blocks = min(a.size // (16 * THREADS) + 1, 2048)
        parts = cupy.empty(blocks, np.float64)
        launch_blocks("dot", (blocks,), (THREADS,), a, b, parts, a.size)
        if blocks == 1:
            return parts.reshape(())
        total = cupy.empty((), np.float64)
        launch_blocks("total", (1,), (THREADS,), parts, total, blocks)
        return total

    def ratio(self, top: Scalar, bottom: Scalar) -> Scalar:
        out = cupy.empty((), np.float64)
        launch_blocks("ratio", (1,), (1,), *_factor(top), *_factor(bottom), out)
        return out

    def combine(self, x: Array, a: Scalar, b: Scalar, y: Array) -> None:
        launch_each("combine", x.size, x, *_factor(a), *_factor(b), y, x.size)

    def residual(self, r: Array, y: Array, weights: Array | None) -> None:
        launch_each("residual", r.size, r, y, weights, r.size)

    def descend(self, x: Array, g: Array, scale: Array | None, step: float, low: float, high: float) -> None:
        launch_each("descend", x.size, x, g, scale, step, low, high, x.size)

    def tv_step(self, x: Array, field: Array, forces: Forces, settings: Variation, free: Array | None) -> Step:
        steps, limit, isotropic, scales, numbers = settings
        blocks, allowed = layout.per_voxel(x.shape), None if free is None else free.view(np.uint8)
        rest = *numbers[:2], allowed, *numbers[2:], *x.shape

        def take() -> None:
            launch_blocks("tv_dual", *blocks, x, field, *steps, limit, isotropic, *x.shape)
            launch_blocks("tv_primal", *blocks, x, field, *scales, *forces, *rest)

        return take

    def classify(self, x: Array, thresholds: np.ndarray) -> Array:
        labels = cupy.empty(x.shape, np.uint8)
        launch_each("classify", x.size, x, self.asarray(thresholds), len(thresholds), labels, x.size)
        return labels

    def unlike(self, labels: Array, diagonal: bool, key: int, share: float) -> Array:
        counts = cupy.empty_like(labels)
        arguments = (labels, bool(diagonal), key, round(share * 2**24), counts, *labels.shape)
        launch_blocks("unlike", *layout.per_voxel(labels.shape), *arguments)
        return counts

    def smooth(self, x: Array, voxels: Array, taps: np.ndarray) -> Array:
        out = cupy.empty(len(voxels), np.float32)
        launch_each("smooth", out.size, x, voxels, self.asarray(taps), out, out.size, *x.shape)
        return out

    def convolve(self, x: Array, taps: np.ndarray, axis: int) -> Array:
        out, line = cupy.empty_like(x), (math.prod(x.shape[axis + 1 :]), x.shape[axis])
        launch_each("blur_axis", x.size, x, self.asarray(taps), len(taps) // 2, out, x.size, *line)
        return out
