"""For problems beyond a GPU's memory: the arrays stay on the host, and are projected on the GPU piece by piece."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from tomogpu.backends.base import Array, Backend, Pair, Voxels
from tomogpu.backends.cpu.backend import CpuBackend
from tomogpu.backends.fourier import bytes_per_slice
from tomogpu.backends.merging import MORE_ROWS, SLICES, Group
from tomogpu.backends.spreading import Spreading
from tomogpu.backends.sweeps import Embedded, Sweeper, Sweeps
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
        self.device, self.rays = device, rays
        # The room is read once, so that every call takes the same pieces and gives the same bits.
        self.room = device.room()

    @cached_property
    def _pieces(self) -> list[tuple[slice, list[tuple[slice, slice, Any]]]]:
        """Each slab, with its batches of views, the rows of those that see it, and their pair."""
        rays, (views, _, columns), pieces = self.rays, self.rays.poses.shape, []
        copies, sets = {"planar": (2, 1), "upright": (1, 2), "general": (1, 7)}[rays.kind]
        pad = 4 * math.ceil(rays.rows_per_voxel) + 6 if rays.kind == "upright" else 0
        for slices, left in _slabs(rays.shape, self.room, copies + 1):
            rows = rays.slab(slices)[1].poses.rows
            batches = _parts(views, left / (columns * (4 * (sets * rows + pad) + _TABLE)))
            seen = ((batch, *rays.subset(batch).slab(slices)) for batch in batches)
            pieces.append((slices, [(batch, own, self.device.pair(part)) for batch, own, part in seen]))
        return pieces

    def forward(self, x: Array, out: Array) -> None:
        device = self.device
        out.fill(0)
        for slices, batches in self._pieces:
            slab = device.asarray(x[slices])
            for views, rows, pair in batches:
                y = device.xp.empty(pair.rays.poses.shape, np.float32)
                pair.forward(slab, y)
                pair.release()
                out[views, rows] += device.to_host(y)
                del y
            del slab

    def adjoint(self, y: Array, out: Array) -> None:
        device = self.device
        for slices, batches in self._pieces:
            total, part = (device.xp.zeros(out[slices].shape, np.float32) for _ in range(2))
            for views, rows, pair in batches:
                pair.adjoint(device.asarray(y[views, rows]), part)
                pair.release()
                device.combine(total, 1.0, 1.0, part)
            out[slices] = device.to_host(total)
            del total, part


class _StreamedFourierPair:
    """Slices are independent, so they go to the device a few at a time."""

    def __init__(self, device: Backend, rays: Rays, length: int) -> None:
        self._device = device
        self._pair = device.fourier_pair(rays, length)
        views, _, columns = rays.poses.shape
        each = bytes_per_slice(rays, length) + 4 * (math.prod(rays.shape[1:]) + views * columns)
        self._slabs = _parts(rays.shape[0], _SHARE * device.room() / each)

    def forward(self, x: Array, out: Array) -> None:
        device = self._device
        for slices in self._slabs:
            y = device.xp.empty(out[:, slices].shape, np.float32)
            self._pair.forward(device.asarray(x[slices]), y)
            out[:, slices] = device.to_host(y)
            del y

    def adjoint(self, y: Array, out: Array) -> None:
        device = self._device
        for slices in self._slabs:
            x = device.xp.empty(out[slices].shape, np.float32)
            self._pair.adjoint(device.asarray(y[:, slices]), x)
            out[slices] = device.to_host(x)
            del x


class _SlabSweeps:
    """Takes each slab through a whole pass on the device, while the data come a subset at a time."""

    def __init__(self, pair: _StreamedPair, slabs: list[slice], sweeps: Sweeps, free: Array | None = None) -> None:
        self._device, self._sweeps, self._free = pair.device, sweeps, free
        parts = [(slice(None), pair.rays)] if len(slabs) == 1 else map(pair.rays.slab, slabs)
        self._slabs = [(z, rows, pair.device.pair(rays)) for z, (rows, rays) in zip(slabs, parts, strict=True)]

    def load(self, x: Array) -> None:
        self._x = x

    def store(self, x: Array) -> None:
        pass

    def sweep(self, order: np.ndarray) -> None:
        device, sweeps = self._device, self._sweeps
        for slices, rows, pair in self._slabs:
            free = None if self._free is None else device.asarray(self._free[slices], np.uint8)
            own = sweeps._replace(y=sweeps.y[:, rows], scales=sweeps.scales[:, rows])
            sweeper, x = device.tuned("sweeps").whole_sweeper(pair, own, free), device.asarray(self._x[slices])
            sweeper.load(x)
            sweeper.sweep(order)
            sweeper.store(x)
            self._x[slices] = device.to_host(x)
            pair.release()  # type: ignore[attr-defined]
            del sweeper, x, free


def sweeper_for(pair: _StreamedPair, part: tuple[Voxels, Pair] | None, sweeps: Sweeps) -> Sweeper | None:
    """See ``backends.sweeps``. The volume goes to the device once in a pass, or not at all."""
    rays, (views, rows, columns), device = pair.rays, sweeps.y.shape, pair.device
    if rays.kind == "general" or sweeps.largest > device.tuned("sweeps").MOST_VIEWS:
        return None
    planar, (nz, ny, nx) = rays.kind == "planar", rays.shape
    # A slice has its padded copies and its mask, and in a stack a subset's data, scales and residuals.
    plane, line = (ny + 3) * (nx + 3) * (8 + 4 * planar + 2 * bool(part)), 4 * sweeps.largest * columns
    beside = views * columns * _TABLE + (
        0 if planar else line * (4 * rows + 4 * math.ceil(2 * rays.rows_per_voxel + 3))
    )
    fitting = (_SHARE * pair.room - beside) // (plane + 3 * line * planar) - 3
    if fitting < (1 if planar else nz):
        # Every view of a cone needs the whole volume. Moving that takes longer than updating it where it lies.
        host = CpuBackend()
        return host.tuned("sweeps").sweeper_for(host.pair(rays), part, sweeps)
    make = partial(_SlabSweeps, pair, _parts(nz, fitting), sweeps)
    return Embedded(np, part[0], make) if part else make()


class StreamedBackend(CpuBackend):
    """Projects on `device`, and takes the cheap steps on the CPU."""

    tuned_jobs: ClassVar = {"corrections": "cpu.corrections", "sweeps": "streamed"}

    def __init__(self, device: Backend) -> None:
        self._device, self.name = device, device.name
        self.here = device.here  # type: ignore[method-assign]

    def pair(self, rays: Rays) -> Pair:
        return _StreamedPair(self._device, rays)

    def fourier_pair(self, rays: Rays, length: int) -> Pair:
        return _StreamedFourierPair(self._device, rays, length)

    def accumulator(self, shape: tuple[int, ...]) -> Array:
        return np.zeros(shape, np.float32)

    def back_project(self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array) -> None:
        device = self._device
        for slices, left in _slabs(out.shape, device.room(), 0):
            rows, moved = (slices, matrices) if planar else rows_seeing(matrices, out.shape, slices, filtered.shape[1])
            slab, size = device.asarray(out[slices]), 12 * (rows.stop - rows.start + 3) * (filtered.shape[2] + 3)
            for views in _parts(len(filtered), left / size):
                device.back_project(device.asarray(filtered[views, rows]), moved[views], planar, slab)
            out[slices] = device.to_host(slab)
            del slab

    def back_project_tiles(
        self, filtered: Array, matrices: np.ndarray, planar: bool, out: Array, groups: list[Group]
    ) -> None:
        # A device that cannot hold a slab has no room for the tiles' windows either.
        for slices in _parts(len(out), SLICES):
            seeing = partial(rows_seeing, matrices, out.shape, slices, filtered.shape[1], MORE_ROWS)
            rows, moved = (slices, matrices) if planar else seeing()
            own = super().accumulator(out[slices].shape)
            super().back_project_tiles(filtered[:, rows], moved, planar, own, groups)
            out[slices] += own

    def grid_spokes(
        self, samples: Array, steps: np.ndarray, counts: np.ndarray, shape: tuple[int, int], kernel: Spreading
    ) -> Array:
        device, grid = self._device, np.empty((samples.shape[1], *shape), np.complex64)
        for part in _parts(len(grid), _SHARE * device.room() / (grid[0].nbytes + samples[:, 0].nbytes)):
            grid[part] = device.to_host(
                device.grid_spokes(device.asarray(samples[:, part], np.complex64), steps, counts, shape, kernel)
            )
        return grid
