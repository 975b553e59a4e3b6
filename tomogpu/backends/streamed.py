"""For problems beyond a GPU's memory: the arrays stay on the host, and are projected on the GPU piece by piece."""

import math
from collections.abc import Iterator
from functools import cache
from typing import ClassVar

import numpy as np

from tomogpu.backends.base import Array, Backend, Pair
from tomogpu.backends.cpu.backend import CpuBackend
from tomogpu.geometry.rays import Rays, rows_seeing

# The share of the free memory that is planned with; the rest is for fragments.
_SHARE = 0.8
# The bytes on the device for each column of a view: its constants.
_TABLE = 32


def _parts(count: int, most: float) -> list[slice]:
    """Split a range evenly, into parts of at most `most` items, or else of one."""
    parts = -(-count // max(int(most), 1))
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


def _slabs(shape: tuple[int, ...], room: float, copies: int) -> Iterator[tuple[slice, float]]:
    """Yield slabs, of which the kernels keep padded `copies`, each with the room that it leaves for views."""
    plane = 4 * (shape[1] + 3) * (shape[2] + 3)
    for slices in _parts(shape[0], (0.7 * _SHARE * room / plane - 3 * copies) / (1 + copies)):
        yield slices, _SHARE * room - plane * ((slices.stop - slices.start) * (1 + copies) + 3 * copies)


class _StreamedPair:
    def __init__(self, device: Backend, rays: Rays) -> None:
        self._device, self._rays = device, rays

        @cache
        def piece(first: int, stop: int, first_view: int, stop_view: int) -> tuple[slice, Rays]:
            return rays.subset(slice(first_view, stop_view)).slab(slice(first, stop))

        self._piece = piece
        # The room is read once, so that every call takes the same pieces and gives the same bits.
        self._room = device.room()

    def _pieces(self) -> Iterator[tuple[slice, list[tuple[slice, slice, Rays]]]]:
        """Yield each slab, with its batches of views, the rows of those that see it, and their rays."""
        rays, (views, _, columns) = self._rays, self._rays.poses.shape
        copies, sets = {"planar": (2, 1), "upright": (1, 2), "general": (1, 7)}[rays.kind]
        pad = 4 * math.ceil(rays.rows_per_voxel) + 6 if rays.kind == "upright" else 0
        for slices, left in _slabs(rays.shape, self._room, copies + 1):
            rows = rays.slab(slices)[1].poses.rows
            batches = _parts(views, left / (columns * (4 * (sets * rows + pad) + _TABLE)))
            yield slices, [(b, *self._piece(slices.start, slices.stop, b.start, b.stop)) for b in batches]

    def forward(self, x: Array, out: Array) -> None:
        device = self._device
        out.fill(0)
        for slices, batches in self._pieces():
            slab = device.asarray(x[slices])
            for views, rows, rays in batches:
                y = device.xp.empty(rays.poses.shape, np.float32)
                device.pair(rays).forward(slab, y)
                out[views, rows] += device.to_host(y)
                del y
            del slab

    def adjoint(self, y: Array, out: Array) -> None:
        device = self._device
        for slices, batches in self._pieces():
            total, part = (device.xp.zeros(out[slices].shape, np.float32) for _ in range(2))
            for views, rows, rays in batches:
                device.pair(rays).adjoint(device.asarray(y[views, rows]), part)
                device.combine(total, 1.0, 1.0, part)
            out[slices] = device.to_host(total)
            del total, part


class StreamedBackend(CpuBackend):
    """Projects on `device`, and takes the cheap steps on the CPU."""

    tuned_jobs: ClassVar = {"corrections": "cpu.corrections"}

    def __init__(self, device: Backend) -> None:
        self._device, self.name = device, device.name
        self.here = device.here  # type: ignore[method-assign]

    def pair(self, rays: Rays) -> Pair:
        return _StreamedPair(self._device, rays)

    def accumulator(self, shape: tuple[int, ...]) -> Array:
        return np.zeros(shape, np.float32)

    def back_project(self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        device = self._device
        for slices, left in _slabs(out.shape, device.room(), 0):
            rows, moved = (slices, matrices) if planar else rows_seeing(matrices, out.shape, slices, filtered.shape[1])
            slab, size = device.asarray(out[slices]), 8 * (rows.stop - rows.start + 3) * (filtered.shape[2] + 3)
            for views in _parts(len(filtered), left / size):
                device.back_project(device.asarray(filtered[views, rows]), moved[views], planar, slab)
            out[slices] = device.to_host(slab)
            del slab

    def grid_spokes(self, samples: Array, steps: np.ndarray, counts: np.ndarray, shape: tuple[int, int]) -> Array:
        device, grid = self._device, np.empty((samples.shape[1], *shape), np.complex64)
        for part in _parts(len(grid), _SHARE * device.room() / (grid[0].nbytes + samples[:, 0].nbytes)):
            grid[part] = device.to_host(
                device.grid_spokes(device.asarray(samples[:, part], np.complex64), steps, counts, shape)
            )
        return grid
