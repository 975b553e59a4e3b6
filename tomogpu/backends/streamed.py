"""For problems beyond a GPU's memory: the arrays stay on the host, and are projected on the GPU piece by piece."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tomogpu.backends.base import Array, Backend, Pair, Voxels
from tomogpu.backends.conveyor import Conveyor, Inputs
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


class _Piece(NamedTuple):
    """A batch of views of a slab: the rows of those that see it, and their pair on the device."""

    slices: slice
    views: slice
    rows: slice
    pair: Any


@contextmanager
def _with_tables(pair: Any, arrays: list[Array]) -> Iterator[None]:
    pair.tables.adopt(arrays)
    try:
        yield
    finally:
        pair.tables.release()


class _StreamedPair:
    def __init__(self, device: Backend, rays: Rays) -> None:
        self.device, self.rays = device, rays
        # The room is read once, so that every call takes the same pieces and gives the same bits.
        self.room = device.room()

    @cached_property
    def _pieces(self) -> list[_Piece]:
        rays, (views, _, columns), pieces = self.rays, self.rays.poses.shape, []
        # Both count the one that is on its way.
        copies, sets = {"planar": (3, 3), "upright": (2, 3), "general": (2, 8)}[rays.kind]
        pad = 4 * math.ceil(rays.rows_per_voxel) + 6 if rays.kind == "upright" else 7 * (rays.kind == "planar")
        for slices, left in _slabs(rays.shape, self.room, copies):
            rows = rays.slab(slices)[1].poses.rows
            for batch in _parts(views, left / (columns * (4 * (sets * rows + pad) + 2 * _TABLE))):
                own, part = rays.subset(batch).slab(slices)
                pieces.append(_Piece(slices, batch, own, self.device.pair(part)))
        return pieces

    def forward(self, x: Array, out: Array) -> None:
        def inputs(piece: _Piece) -> Inputs:
            return x[piece.slices] if piece.views.start == 0 else None, *piece.pair.tables.on_host()

        out.fill(0)
        with Conveyor(self.device) as conveyor:
            for piece, (new, *tables) in conveyor.through(self._pieces, inputs):
                if new is not None:
                    slab = new
                y = self.device.xp.empty(piece.pair.rays.poses.shape, np.float32)
                with _with_tables(piece.pair, tables):
                    piece.pair.forward(slab, y)
                conveyor.deliver(y, out[piece.views, piece.rows], add=True)
                del y

    def adjoint(self, y: Array, out: Array) -> None:
        def inputs(piece: _Piece) -> Inputs:
            return y[piece.views, piece.rows], *piece.pair.tables.on_host()

        device = self.device
        with Conveyor(device) as conveyor:
            for piece, (some, *tables) in conveyor.through(self._pieces, inputs):
                part = device.xp.empty(out[piece.slices].shape, np.float32)
                with _with_tables(piece.pair, tables):
                    piece.pair.adjoint(some, part)
                if piece.views.start == 0:
                    total = part
                else:
                    device.combine(total, 1.0, 1.0, part)
                if piece.views.stop == len(y):
                    conveyor.deliver(total, out[piece.slices])
                del part


class _StreamedFourierPair:
    """Slices are independent, so they go to the device a few at a time."""

    def __init__(self, device: Backend, rays: Rays, length: int) -> None:
        self._device = device
        self._pair = device.fourier_pair(rays, length)
        views, _, columns = rays.poses.shape
        each = bytes_per_slice(rays, length) + 8 * (math.prod(rays.shape[1:]) + views * columns)
        self._slabs = _parts(rays.shape[0], _SHARE * device.room() / each)

    def _apply(self, step: Callable[[Array, Array], None], parts: list[tuple[Array, Array]]) -> None:
        with Conveyor(self._device) as conveyor:
            for (_, target), (given,) in conveyor.through(parts, lambda part: part[:1]):
                result = self._device.xp.empty(target.shape, np.float32)
                step(given, result)
                conveyor.deliver(result, target)
                del result

    def forward(self, x: Array, out: Array) -> None:
        self._apply(self._pair.forward, [(x[slices], out[:, slices]) for slices in self._slabs])

    def adjoint(self, y: Array, out: Array) -> None:
        self._apply(self._pair.adjoint, [(y[:, slices], out[slices]) for slices in self._slabs])


class _SlabSweeps:
    """Takes each slab through a whole pass on the device, while the data come a subset at a time."""

    def __init__(self, pair: _StreamedPair, slabs: list[slice], sweeps: Sweeps, free: Array | None = None) -> None:
        self._device, self._sweeps, self._free = pair.device, sweeps, free
        parts = [(slice(None), pair.rays)] if len(slabs) == 1 else map(pair.rays.slab, slabs)
        self._slabs = [
            _Piece(slices, slice(None), rows, pair.device.pair(rays))
            for slices, (rows, rays) in zip(slabs, parts, strict=True)
        ]

    def load(self, x: Array) -> None:
        self._x = x

    def store(self, x: Array) -> None:
        pass

    def _inputs(self, slab: _Piece) -> Inputs:
        return (
            self._x[slab.slices],
            None if self._free is None else self._free[slab.slices],
            *slab.pair.tables.on_host(),
        )

    def sweep(self, order: np.ndarray) -> None:
        device, sweeps = self._device, self._sweeps
        with Conveyor(device) as conveyor:
            for slab, (x, free, *tables) in conveyor.through(self._slabs, self._inputs):
                own = sweeps._replace(y=sweeps.y[:, slab.rows], scales=sweeps.scales[:, slab.rows])
                with _with_tables(slab.pair, tables):
                    sweeper = device.tuned("sweeps").whole_sweeper(slab.pair, own, free)
                sweeper.load(x)
                sweeper.sweep(order)
                sweeper.store(x)
                conveyor.deliver(x, self._x[slab.slices])
                del sweeper


def sweeper_for(pair: _StreamedPair, part: tuple[Voxels, Pair] | None, sweeps: Sweeps) -> Sweeper | None:
    """See ``backends.sweeps``. The volume goes to the device once in a pass, or not at all."""
    rays, (views, rows, columns), device = pair.rays, sweeps.y.shape, pair.device
    if rays.kind == "general" or sweeps.largest > device.tuned("sweeps").MOST_VIEWS:
        return None
    planar, (nz, ny, nx) = rays.kind == "planar", rays.shape
    # A slice has its padded copies and its mask, and in a stack two subsets' data and scales, and the residuals.
    plane, line = (ny + 3) * (nx + 3) * (8 + 4 * planar + 2 * bool(part)), 4 * sweeps.largest * columns
    beside = views * columns * _TABLE + (
        0 if planar else line * (6 * rows + 4 * math.ceil(2 * rays.rows_per_voxel + 3))
    )
    fitting = (_SHARE * pair.room - beside) // (plane + 5 * line * planar) - 3
    if planar and fitting < nz:  # another slab is on its way
        fitting = (_SHARE * pair.room - 2 * beside) // (plane + 5 * (ny * nx + line)) - 3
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
        jobs = []
        for slices, left in _slabs(out.shape, device.room(), 1):
            rows, moved = (slices, matrices) if planar else rows_seeing(matrices, out.shape, slices, filtered.shape[1])
            size = 16 * (rows.stop - rows.start + 3) * (filtered.shape[2] + 3)
            jobs += [(slices, views, rows, moved[views]) for views in _parts(len(filtered), left / size)]
        with Conveyor(device) as conveyor:
            for (slices, views, _, moved), (y,) in conveyor.through(jobs, lambda job: [filtered[job[1], job[2]]]):
                if views.start == 0:
                    slab = device.accumulator(out[slices].shape)
                device.back_project(y, moved, planar, slab)
                if views.stop == len(filtered):
                    conveyor.deliver(slab, out[slices], add=True)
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
