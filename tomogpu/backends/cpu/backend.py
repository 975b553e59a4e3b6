"""The ``cpu`` backend: Numba kernels with explicit vectors, on a thread pool."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import llvmlite.binding
import numba
import numpy as np

from tomogpu.backends.base import Array, Forces, Pair, Scalar, Step, Variation, Voxels
from tomogpu.backends.cpu import backproject, gridding, labelling, layout, masked, rolled, steps, variation
from tomogpu.backends.cpu.general import GeneralPair
from tomogpu.backends.cpu.layout import frozen
from tomogpu.backends.cpu.planar import PlanarPair, slice_groups
from tomogpu.backends.cpu.upright import UprightPair
from tomogpu.backends.cpu.voxelwise import gather, splat
from tomogpu.backends.fourier import spokes_of
from tomogpu.backends.merging import Group
from tomogpu.backends.reference import NumpyBackend
from tomogpu.backends.spreading import NARROW, Spreading
from tomogpu.common.machine import thread_count
from tomogpu.common.threads import spread
from tomogpu.geometry.rays import Rays, is_oblique

_NOTHING = frozen(np.empty(0, np.float32))


def _given(array: Array | None) -> np.ndarray:
    return _NOTHING if array is None else frozen(array.ravel())


def _blockwise(kernel: Callable[..., None], x: np.ndarray, *arguments: Any) -> None:
    spread(kernel, max(1, -(-x.size // steps.BLOCK)), x.size, x, *arguments)


class CpuBackend(NumpyBackend):
    """The tuned path for any processor that LLVM supports."""

    name = "cpu"
    tuned_jobs: ClassVar = {"corrections": "cpu.corrections", "inversion": "cpu.inversion", "sweeps": "cpu.sweeps"}

    def describe(self) -> str:
        return f"{llvmlite.binding.get_host_cpu_name()}, {thread_count()} threads, Numba {numba.__version__}"

    def in_parts(self, job: Callable[[slice], None], count: int, size: int) -> None:
        step = max(1, self.batch // size)

        def share(first: int, stop: int) -> None:
            for part in range(first, stop):
                job(slice(part * step, (part + 1) * step))

        spread(share, -(-count // step), 10 * count * size)

    def pair(self, rays: Rays) -> Pair:
        if rays.kind == "planar":
            return PlanarPair(rays)
        return UprightPair(rays) if rays.kind == "upright" else rolled.pair_for(rays) or GeneralPair(rays)

    def fourier_pair(self, rays: Rays, length: int) -> Pair:
        from tomogpu.backends.cpu.slicing import SlicingPair

        return SlicingPair(spokes_of(rays, length), rays.poses.columns)

    def restrict(self, pair: Pair, voxels: Voxels) -> Pair:
        if isinstance(pair, PlanarPair | UprightPair) and (listed := masked.pair_for(pair.lister, voxels)):
            return listed
        return super().restrict(pair, voxels)

    def accumulator(self, shape: tuple[int, ...]) -> Array:
        return np.zeros((*shape[1:], shape[0]), np.float32).transpose(2, 0, 1)

    def asarray(self, array: Any, dtype: Any = np.float32) -> Array:
        if isinstance(array, np.ndarray) and array.dtype == dtype == np.float32 and array.ndim == 3:
            turned = array.transpose(1, 2, 0)
            if turned.flags.c_contiguous and turned.flags.aligned and not array.flags.c_contiguous:
                array = np.empty(array.shape, np.float32)
                layout.transpose(turned, array.swapaxes(0, 1))
        return super().asarray(array, dtype)

    def back_project(self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        matrices = np.ascontiguousarray(matrices)
        if not planar and is_oblique(matrices, out.shape):
            padded, sums = np.pad(filtered, ((0, 0), (1, 2), (1, 2))), np.zeros(out.shape, np.float32)
            spread(gather, len(out), 10 * len(filtered) * out.size, padded, matrices, sums)
            out += sums
            return
        if not planar:
            backproject.onto_cone(filtered, matrices, out)
            return
        for z in slice_groups(len(out)):
            if isinstance(z, slice):
                backproject.onto_stack(filtered[:, z], matrices, out[z])
            else:
                backproject.onto_slice(filtered[:, z], matrices, out[z])

    def back_project_tiles(
        self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array, groups: list[Group]
    ) -> None:
        from tomogpu.backends.cpu.tiles import add_groups

        add_groups(filtered, matrices, planar, out, groups)

    def splat(self, x: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        spread(splat, len(out), 10 * len(out) * x.size, frozen(x), np.ascontiguousarray(matrices), planar, out)

    def grid_spokes(
        self, samples: Array, steps: np.ndarray, counts: np.ndarray, shape: tuple[int, int], kernel: Spreading
    ) -> Array:
        if kernel != NARROW:  # the Fourier model has kernels of its own
            return super().grid_spokes(samples, steps, counts, shape, kernel)
        grid = np.empty((samples.shape[1], *shape), np.complex64)
        tasks = len(grid) * -(-shape[0] // gridding.BAND)
        arguments = samples.view(np.float32), steps, counts, grid.view(np.float32)
        spread(gridding.grid_spokes, tasks, 20 * samples.size, *arguments)
        return grid

    def dot(self, a: Array, b: Array) -> Scalar:
        sums = np.zeros(a.size // steps.BLOCK + 1)
        _blockwise(steps.dot, _given(a), _given(b), sums)
        return float(sums.sum())

    def combine(self, x: Array, a: Scalar, b: Scalar, y: Array) -> None:
        _blockwise(steps.combine, x.ravel(), float(a), float(b), _given(y))

    def residual(self, r: Array, y: Array, weights: Array | None) -> None:
        _blockwise(steps.residual, r.ravel(), _given(y), _given(weights))

    def descend(self, x: Array, g: Array, scale: Array | None, step: float, low: float, high: float) -> None:
        _blockwise(steps.descend, x.ravel(), _given(g), _given(scale), float(step), float(low), float(high))

    def tv_step(self, x: Array, field: Array, forces: Forces, settings: Variation, free: Array | None) -> Step:
        return variation.step(x, field, forces, settings, free)

    def classify(self, x: Array, thresholds: np.ndarray) -> Array:
        labels = np.empty(x.shape, np.uint8)
        _blockwise(labelling.classify, _given(x), _given(thresholds), labels.ravel())
        return labels

    def unlike(self, labels: Array, diagonal: bool, key: int, share: float) -> Array:
        counts = np.empty_like(labels)
        lines = labels.shape[0] * labels.shape[1]
        spread(labelling.unlike, lines, 4 * labels.size, labels, diagonal, key, round(share * 2**24), counts)
        return counts

    def smooth(self, x: Array, voxels: Array, taps: np.ndarray) -> Array:
        out = np.empty(len(voxels), np.float32)
        if len(x) == 1:
            taps = taps.sum(axis=0, keepdims=True)
        spread(labelling.smooth, len(voxels), 30 * len(voxels), x, voxels, taps.astype(np.float32), out)
        return out

    def convolve(self, x: Array, taps: np.ndarray, axis: int) -> Array:
        x, along = self.asarray(x), axis == x.ndim - 1
        shape = (math.prod(x.shape[:axis]), x.shape[axis], *([] if along else [-1]))
        out, kernel = np.empty_like(x), labelling.convolve_along if along else labelling.convolve_across
        arguments = frozen(x.reshape(shape)), taps.astype(np.float32), out.reshape(shape)
        spread(kernel, shape[0] * (1 if along else shape[1]), x.size * len(taps) / 4, *arguments)
        return out
