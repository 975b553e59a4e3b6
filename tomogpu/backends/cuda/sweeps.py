"""SART's passes on the device. All launches are prepared beforehand, so a pass neither allocates nor checks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial

import cupy
import numpy as np

from tomogpu.backends.base import Array, Pair, Voxels
from tomogpu.backends.cuda import layout
from tomogpu.backends.cuda.launch import THREADS, Launch, covering, prepared
from tomogpu.backends.cuda.pairs import MaskedPair, PlanarPair, UprightPair
from tomogpu.backends.cuda.transfers import SubsetFeed
from tomogpu.backends.sweeps import Embedded, Sweeper, Sweeps

# Larger subsets repay the layout of plain projections, whose kernels go backwards with half the sums.
MOST_VIEWS = 32


class _Launches(ABC):
    """The data may lie on the host. Then each subset's go up during the launches of the one before."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps = sweeps
        self._on_host = isinstance(sweeps.y, np.ndarray)
        self._feed = SubsetFeed((sweeps.y, sweeps.scales), sweeps.largest) if self._on_host else None
        chosen = cupy.asarray(np.concatenate(sweeps.subsets).astype(np.int32))
        ends = np.cumsum([len(views) for views in sweeps.subsets])
        parts = [chosen[end - len(views) : end] for views, end in zip(sweeps.subsets, ends, strict=True)]
        sets = self._feed.buffers if self._feed else [[sweeps.y, sweeps.scales]]
        self._launches = [[list(self._of(part, data)) for part in parts] for data in sets]

    @abstractmethod
    def _of(self, chosen: Array, data: list[Array]) -> Iterator[Launch]:
        """Yield the launches for one subset. `data` are the line integrals and their scales."""

    def sweep(self, order: np.ndarray) -> None:
        slots = self._feed.slots([self._sweeps.subsets[k] for k in order]) if self._feed else [0] * len(order)
        for slot, k in zip(slots, order, strict=True):
            for run in self._launches[slot][k]:
                run()


class _Planar(_Launches):
    def __init__(self, pair: PlanarPair, sweeps: Sweeps, free: Array | None = None) -> None:
        self._pair, self._free = pair, free
        self._name, self._images = layout.plane_images(pair.rays.shape, pair.rays.shape[0])
        self._groups, *_, width = self._images[0].shape
        self._r = cupy.empty((self._groups, sweeps.largest, sweeps.y.shape[2], width), np.float32)
        super().__init__(sweeps)

    def _of(self, chosen: Array, data: list[Array]) -> Iterator[Launch]:
        rays, table, views, columns = self._pair.rays, self._pair.tables.current(), len(chosen), self._r.shape[2]
        blocks = layout.along_columns(columns, views, self._groups, min(rays.shape[1:]))
        given = *data, self._on_host, self._r
        yield prepared(
            f"{self._name}_residual", *blocks, *self._images, table.tracks, chosen, *given, columns, *rays.shape
        )
        beam = table.tracks, table.matrices, rays.poses.bend, chosen, views, self._r, self._free
        for top, lines in layout.tiles(rays.shape, views, 32):
            blocks = covering((rays.shape[2], lines, self._groups), (8, 32, 1))  # it writes along both axes
            rest = *self._sweeps.numbers(views), columns, *rays.shape, top
            yield prepared(f"{self._name}_update", *blocks, *self._images, *beam, *rest)

    def load(self, x: Array) -> None:
        layout.pack_planes(self._name, x, self._images)

    def store(self, x: Array) -> None:
        for lane in range(width := self._images[0].shape[3]):
            x[lane::width] = self._images[0][: len(x[lane::width]), :, 1:-2, lane]


class _Upright(_Launches):
    def __init__(self, pair: UprightPair, sweeps: Sweeps, free: Array | None = None) -> None:
        (nz, ny, nx), (_, rows, columns), self._pair = pair.rays.shape, sweeps.y.shape, pair
        self._free = None if free is None else cupy.ascontiguousarray(free.transpose(1, 2, 0))
        self._volume = cupy.zeros((ny + 3, nx + 3, nz + 3), np.float32)
        self._r = cupy.zeros((sweeps.largest, columns, rows + 2 * pair.pad, 2), np.float32)
        super().__init__(sweeps)

    def _of(self, chosen: Array, data: list[Array]) -> Iterator[Launch]:
        rays, table, views = self._pair.rays, self._pair.tables.current(), len(chosen)
        (nz, _, nx), (_, rows, columns) = rays.shape, rays.poses.shape
        given, sizes = (self._volume, table.tracks, table.heights), (self._pair.pad, rows, columns, *rays.shape)
        for part in layout.view_batches(views, self._pair.work):
            own = [whole[part] if self._on_host else whole for whole in data]
            rest = rays.voxel_size[0], chosen[part], *own, self._on_host, self._r[part]
            blocks = layout.along_z(len(chosen[part]), columns, rows, planes=min(rays.shape[1:]))
            yield prepared("upright_residual", *blocks, *given, *rest, *sizes)
        for top, lines in layout.tiles(rays.shape, views):
            rest = table.matrices, chosen, views, self._r, self._free, *self._sweeps.numbers(views)
            yield prepared(
                "upright_update", *layout.along_z(lines, nx, nz, layout.UPDATE_DEPTH), *given, *rest, *sizes, top
            )

    def load(self, x: Array) -> None:
        layout.z_innermost(x, self._volume)

    def store(self, x: Array) -> None:
        layout.z_outermost(self._volume, x)


class _Listed(_Launches):
    def __init__(self, pair: MaskedPair, voxels: Voxels, sweeps: Sweeps) -> None:
        self._pair, self._voxels, shape = pair, voxels.flat, (sweeps.largest, *sweeps.y.shape[1:])
        self._sums, self._r = cupy.zeros(shape, np.int64), cupy.empty(shape, np.float32)
        self._x, self._square_norm = cupy.empty(len(voxels.flat), np.float32), cupy.empty((), np.float64)
        super().__init__(sweeps)

    def _of(self, chosen: Array, data: list[Array]) -> Iterator[Launch]:
        count, views, frame = len(self._x), len(chosen), math.prod(self._r.shape[1:])
        each, beam = covering((count,), (THREADS,)), self._pair.beam(chosen, views)
        unit, numbers = (self._square_norm, self._pair.longest), self._sweeps.numbers(views)
        yield prepared("masked_forward", *each, self._x, self._voxels, count, *unit, self._sums, *beam)
        pixels = covering((frame, views), (THREADS, 1))
        yield prepared("masked_residual", *pixels, self._sums, *unit, chosen, *data, self._r, frame)
        yield prepared("masked_update", *each, self._r, self._voxels, count, self._x, unit[0], *numbers, *beam)

    def load(self, x: Array) -> None:
        self._x[...], self._square_norm[...] = x, self._pair.dot(x, x)

    def store(self, x: Array) -> None:
        x[...] = self._x


def whole_sweeper(pair: PlanarPair | UprightPair, sweeps: Sweeps, free: Array | None = None) -> Sweeper:
    """Return the sweeper of a whole volume, of which only the voxels that are `free` change."""
    return _Planar(pair, sweeps, free) if isinstance(pair, PlanarPair) else _Upright(pair, sweeps, free)


def sweeper_for(pair: Pair, part: tuple[Voxels, Pair] | None, sweeps: Sweeps) -> Sweeper | None:
    """See ``backends.sweeps``."""
    if not isinstance(pair, PlanarPair | UprightPair) or sweeps.largest > MOST_VIEWS:
        return None
    if part is None:
        return whole_sweeper(pair, sweeps)
    if isinstance(part[1], MaskedPair):
        return _Listed(part[1], part[0], sweeps)
    return Embedded(cupy, part[0], partial(whole_sweeper, pair, sweeps))
