"""SART on slices. Each goes through a whole pass while it is in the caches."""

from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends.cpu import fans, gathering, layout, single
from tomogpu.backends.cpu.gathering import PAD, TALL, WIDE
from tomogpu.backends.cpu.interpolation import ONE
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.planar import PlanarPair
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.vector import address, load
from tomogpu.backends.sweeps import Sweeps
from tomogpu.common.machine import thread_count
from tomogpu.common.threads import borrowed, spread

# From so many pixels on, a view of one slice repays waking the other threads.
_SHARED = 2**20
# The most that rounding moves a pixel on the detector, in columns: across a tile in fixed point, and then in float32.
_ROUNDING = (TALL + WIDE) / 2 / ONE + 2**-22


class _Beam(NamedTuple):
    """For either main axis: its runs' packets, their ends, and each view's runs, with -1 for none."""

    packets: tuple[np.ndarray, np.ndarray]
    ends: tuple[np.ndarray, np.ndarray]
    runs: np.ndarray
    lanes: np.ndarray
    length: np.ndarray


Table = np.ndarray | None
"""Parallel rays have `terms`, and others `matrices`. Numba compiles no branch for the one that is None."""


class _Slice(NamedTuple):
    """A padded image and its transpose, its mask if any, its sums along the rays, and a subset's residuals."""

    images: tuple[np.ndarray, np.ndarray]
    shape: tuple[int, int]
    free: np.ndarray
    sums: np.ndarray
    rows: np.ndarray
    divergent: np.ndarray


@kernel
def _turn(own: _Slice, beam: _Beam, views: np.ndarray) -> None:
    """Renew the transposed image, if these views need it."""
    (image, turned), (ny, nx) = own.images, own.shape
    for view in views:
        if beam.runs[1, view, 0] >= 0:
            source, target = address(image, single.PAD), address(turned, single.PAD)
            layout.transpose_sheet(source, image.shape[1], target, turned.shape[1], ny, nx)
            return


@kernel
def _residuals(
    own: _Slice, beam: _Beam, matrices: Table, views: np.ndarray, data: tuple[Any, ...], first: int, stop: int
) -> None:
    y, scales, z = data
    columns = y.shape[2]
    for n in range(first, stop):
        view = views[n]
        for axis in range(2):
            for run in beam.runs[axis, view]:
                if run >= 0:
                    tables = beam.packets[axis], beam.ends[axis], beam.lanes, beam.length
                    single.project_runs(own.images[axis], *tables, own.sums, run, run + 1)
        measured, scale, sums, length = y[view, z], scales[view, z], own.sums[view], beam.length[view * columns :]
        row = own.rows[n, PAD:]
        for k in range(columns):
            row[k] = (measured[k] - sums[k]) * scale[k] * length[k]
        if matrices is not None:
            m, rows = matrices[view], own.divergent[n, :, PAD:]
            for k in range(columns):
                lead = max(abs(m[0, 1] - (PAD + k) * m[2, 1]), abs(m[0, 2] - (PAD + k) * m[2, 2]))
                rows[0, k], rows[1, k], rows[2, k] = row[k], 1 / lead, length[k]


@inline
def _add_view(
    own: _Slice, beam: _Beam, terms: Table, matrices: Table, place: tuple[Any, ...], moved: gathering.Moved | None
) -> None:
    n, view, tile, sums = place
    if terms is not None:
        length = np.float64(beam.length[view * own.sums.shape[1]])
        gathering.add_parallel(own.rows, n * own.rows.shape[1], terms[view], tile, sums, length, moved)
    if matrices is not None:
        fans.add_divergent(own.divergent[n], matrices[view], tile, sums, moved)


@kernel
def _update(
    own: _Slice,
    beam: _Beam,
    tables: tuple[Table, Table],
    views: np.ndarray,
    numbers: tuple[Any, ...],
    first: int,
    stop: int,
) -> None:
    """Move some tiles by a subset's views."""
    image, (ny, nx), sums = own.images[0], own.shape, aligned(3, TALL, WIDE)
    for number in range(first, stop):
        tile = gathering.tile_of(number, ny, nx)
        corner = address(image, tile.top * image.shape[1] + single.PAD + tile.left)
        moved = corner, image.shape[1], own.free, nx if len(own.free) else 0, numbers
        if len(views) == 1:
            _add_view(own, beam, *tables, (0, views[0], tile, sums), moved)
            continue
        for n in range(len(views)):
            _add_view(own, beam, *tables, (n, views[n], tile, sums), None)
        for j in range(tile.lines):
            for i in range(0, tile.places, LANES):
                gathering.move(moved, tile, j, i, load(sums, j * WIDE + i), load(sums, (TALL + j) * WIDE + i))
        clear(sums[:2])


@kernel
def _sweep(
    own: _Slice,
    beam: _Beam,
    tables: tuple[Table, Table],
    views: np.ndarray,
    ends: np.ndarray,
    data: tuple[Any, ...],
    numbers: tuple[Any, ...],
) -> None:
    """Take one slice through the subsets, whose `views` lie between the `ends`."""
    (step, least, low, high), tiles = numbers, -(-own.shape[0] // TALL) * -(-own.shape[1] // WIDE)
    for k in range(len(ends) - 1):
        some = views[ends[k] : ends[k + 1]]
        _turn(own, beam, some)
        _residuals(own, beam, tables[1], some, data, 0, len(some))
        _update(own, beam, tables, some, (step, least * len(some), low, high), 0, tiles)


def _narrowed(terms: np.ndarray) -> np.ndarray:
    """Return `gathering.parallel_terms` with which rounding gives no weight to a line of pixels beside a ray.

    In a view along an axis or a diagonal, a whole line may lie just where a ray's weight ends. SART divides by the
    weights, and would magnify what rounding leaves there. So such a view's rays are narrowed by `_ROUNDING`, if they
    are further apart than the pixels.
    """
    down, along, _, spacing = np.abs(terms).T
    lined_up = np.min([down, along, np.abs(down - along)], axis=0) < 1 / ONE
    coarse = np.hypot(down, along) < 1 - 1 / ONE
    slack = np.where(lined_up & coarse, _ROUNDING * spacing, 0)
    return np.c_[terms[:, :3], spacing * (1 + slack)]


def _beam(pair: PlanarPair) -> _Beam:
    own, views = pair.single, pair.rays.poses.shape[0]
    packets, ends = [np.empty(0, single.PACKET)] * 2, [np.zeros(1, np.int64)] * 2
    runs = np.full((2, views, np.bincount(pair.rays.tracks.runs[:, 0]).max()), -1)
    for axis, axis_runs, packets[axis], ends[axis] in own.axes:
        order = np.argsort(axis_runs[:, 0], kind="stable")
        view = axis_runs[order, 0]
        runs[axis, view, np.arange(len(view)) - np.searchsorted(view, view)] = order
    return _Beam((packets[0], packets[1]), (ends[0], ends[1]), runs, own.lanes, own.length)


def _tables(pair: PlanarPair) -> tuple[Table, Table]:
    if pair.single.terms is not None:
        return _narrowed(pair.single.terms), None
    return None, fans.matrices_of(pair.rays)


class SliceSweeps:
    """Slices lie in their own order, so a pass takes each from the caller's array and puts it back."""

    def __init__(self, pair: PlanarPair, sweeps: Sweeps, free: np.ndarray | None = None) -> None:
        self._pair, self._sweeps, self._beam = pair.single, sweeps, _beam(pair)
        self._tables = _tables(pair)
        self._free = None if free is None else np.append(free, np.zeros(LANES, np.uint8))
        self._data = layout.frozen(sweeps.y), layout.frozen(sweeps.scales)
        self._spare: list[_Slice] = []

    def load(self, x: np.ndarray) -> None:
        self._x = x

    def store(self, x: np.ndarray) -> None:
        pass

    def _room(self) -> _Slice:
        (views, _, columns), most = self._sweeps.y.shape, self._sweeps.largest
        rows, divergent = layout.zeros(most + 1, columns + 2 * PAD), layout.zeros(most + 1, 3, columns + 2 * PAD)
        rows[-1, PAD:-PAD] = 1
        images = layout.zeros(*self._pair.padded_shape(0)), layout.zeros(*self._pair.padded_shape(1))
        return _Slice(images, self._x.shape[1:], np.empty(0, np.uint8), layout.zeros(views, columns), rows, divergent)

    def _slices(self, subsets: list[np.ndarray], first: int, stop: int) -> None:
        with borrowed(self._spare, self._room) as own:
            self._slices_in(own, subsets, first, stop)

    def _slices_in(self, own: Any, subsets: list[np.ndarray], first: int, stop: int) -> None:
        (ny, nx), views, ends = own.shape, np.concatenate(subsets), np.cumsum([0, *map(len, subsets)])
        inside, cost = own.images[0][:ny, single.PAD : single.PAD + nx], 2 if self._pair.terms is None else 1
        shared = len(self._x) < thread_count() and cost * inside.size * len(subsets[0]) >= _SHARED
        for z in range(first, stop):
            inside[...] = self._x[z]
            own = own if self._free is None else own._replace(free=self._free[z * ny * nx :])
            for some in subsets if shared else ():
                work, numbers = cost * inside.size * len(some), self._sweeps.numbers(len(some))
                _turn(own, self._beam, some)
                spread(_residuals, len(some), work, own, self._beam, self._tables[1], some, (*self._data, z))
                spread(_update, gathering.tiles_in(own.shape), work, own, self._beam, self._tables, some, numbers)
            if not shared:
                _sweep(own, self._beam, self._tables, views, ends, (*self._data, z), self._sweeps.numbers(1))
            self._x[z] = inside

    def sweep(self, order: np.ndarray) -> None:
        subsets = [self._sweeps.subsets[k] for k in order]
        spread(self._slices, len(self._x), 2 * self._x.size * len(self._sweeps.y), subsets)
