"""Listing the weights of some voxels in a planar or upright beam, from the views' matrices.

With ``(U, V, W)`` a voxel's product with the matrix, the rays of the column at t lie in the plane ``U = t W``. The
shift across the main axis that takes the voxel to that plane is Joseph's distance. An entry joins one voxel to two
neighbouring pixels of a line: a detector's row in a planar beam, or its column in an upright one. Lines have ``PAD``
more pixels at each end, and the weights leave out the rays' lengths.
"""

from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tomogpu.backends.base import Voxels
from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import (
    clip,
    count_positive,
    fma,
    gather_pairs,
    larger,
    leading,
    load,
    magnitude,
    peek,
    peek_int,
    smaller,
    splat,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.common.machine import spare_memory
from tomogpu.common.threads import spread
from tomogpu.geometry.rays import Rays, centred, corners

PAD, BLOCK = 2, 4096
_ENTRY = np.dtype([("voxel", "u4"), ("pixel", "u4"), ("low", "f4"), ("high", "f4")])
# Beyond this many voxels or pixels from the middle, float32 holds a position too coarsely.
_FARTHEST = 4096
_PLACES: WeakKeyDictionary[Voxels, np.ndarray] = WeakKeyDictionary()

Sink = tuple[np.ndarray, np.ndarray]
"""The entries, which are empty while they are only counted, and room for three vectors."""
Beam = tuple[Any, ...] | None
"""The lines' length and distance: in an upright beam after their number, and else before a curved detector's tables."""


class Listed(NamedTuple):
    """The entries of some views; those of a view and a block of voxels lie at ``first:stop``."""

    entries: np.ndarray
    first: np.ndarray
    stop: np.ndarray


@inline
def _floor(value: Any) -> Any:
    """Round down what is not negative."""
    return to_floats(truncate(value))


@inline
def _emit(sink: Sink, at: int, voxel: int, lanes: int, pixels: Any, low: Any, high: Any) -> int:
    """Add the entries that have a weight, and return their end. The place there is overwritten too."""
    entries, room = sink
    found = count_positive(leading(low + high, lanes))
    if len(entries) and found:
        store_ints(room, 0, pixels)
        store(room, LANES, low)
        store(room, 2 * LANES, high)
        place = np.uint64(at)
        for lane in range(lanes):
            entry, a, b = entries[place], peek(room, LANES + lane), peek(room, 2 * LANES + lane)
            entry.voxel, entry.pixel, entry.low, entry.high = voxel + lane, peek_int(room, lane), a, b
            place += np.uint64(a + b > 0)
    return at + found


@inline
def _lead(m: np.ndarray, t: Any) -> Any:
    """Return by how much a shift of one voxel across the main axis changes ``U - t W``."""
    return larger(magnitude(fma(t, -m[2, 1], m[0, 1])), magnitude(fma(t, -m[2, 2], m[0, 2])))


@inline
def _seen(m: np.ndarray, y: Any, x: Any) -> tuple[Any, ...]:
    """Return U and W, the voxels' place on a flat detector, and how far from it their rays may end."""
    U, W = fma(y, m[0, 1], fma(x, m[0, 2], m[0, 3])), fma(y, m[2, 1], fma(x, m[2, 2], m[2, 3]))
    near = splat(1) / W
    return U, W, U * near, _lead(m, U * near) * near * m[3, 3]


@inline
def _planar(
    point: tuple[Any, ...], m: np.ndarray, beam: tuple[Any, ...], sink: Sink, at: int, n: int, lanes: int
) -> int:
    """List a vector of voxels, from the `n`th on."""
    (z, y, x), (wide, stride, ends, columns) = point, beam
    (U, W, u, span), middle, last = _seen(m, y, x), splat((wide - 1) / 2), splat(wide - 2)
    if len(ends):
        u = clip(u + len(columns) // 2, 0, len(columns) - 2)
        below, above = gather_pairs(columns, 0, truncate(u))
        u, span = fma(u - _floor(u), above - below, below), span + 0.2
    k, stop = _floor(clip(u + middle + 1 - span, 0, last)), smaller(u + middle + span, last)
    while count_positive(stop - k):
        t, following = gather_pairs(ends, 0, truncate(k)) if len(ends) else (k - middle, k - middle + 1)
        low = larger(1 - magnitude(U - t * W) / _lead(m, t), 0)
        high = larger(1 - magnitude(U - following * W) / _lead(m, following), 0)
        at = _emit(sink, at, n, lanes, truncate(z) * stride + truncate(k), low, high)
        k = smaller(k + 2, last)
    return at


@inline
def _upright(
    point: tuple[Any, ...], m: np.ndarray, beam: tuple[Any, ...], sink: Sink, at: int, n: int, lanes: int
) -> int:
    """The same. The main axis is y at first, and changes at each of the columns in ``m[3]``."""
    (z, y, x), (columns, tall, stride) = point, beam
    middle, level, last, height = splat((columns - 1) / 2), splat((tall - 1) / 2), splat(tall - 2), splat(m[1, 0])
    (U, W, u, span), V = _seen(m, y, x), fma(z, height, fma(y, m[1, 1], fma(x, m[1, 2], m[1, 3])))
    k, stop = _floor(clip(u + middle + 1 - span, 0, columns)), smaller(u + middle + span, columns)
    while count_positive(stop - k):
        t = k - middle
        along_x = clip(k + 1 - m[3, 0], 0, 1) - clip(k + 1 - m[3, 1], 0, 1) + clip(k + 1 - m[3, 2], 0, 1)
        du, dv = fma(along_x, m[0, 1] - m[0, 2], m[0, 2]), fma(along_x, m[1, 1] - m[1, 2], m[1, 2])
        dw = fma(along_x, m[2, 1] - m[2, 2], m[2, 2])
        shift = clip((U - t * W) / (t * dw - du), -1, 1)
        weight, depth = (1 - magnitude(shift)) * clip(columns - k, 0, 1), fma(shift, dw, W)
        near, fall = splat(1) / depth, weight * depth * (-1 / m[1, 0])
        v, reach = fma(shift, dv, V) * near, near * height
        r, end = _floor(clip(v + level + 1 - reach, 0, last)), smaller(v + level + reach, last)
        while count_positive(smaller(end - r, weight)):
            low = larger(fma(magnitude(r - level - v), fall, weight), 0)
            high = larger(fma(magnitude(r - level + 1 - v), fall, weight), 0)
            at = _emit(sink, at, n, lanes, truncate(k) * stride + truncate(r), low, high)
            r = smaller(r + 2, last)
        k += 1
    return at


@kernel
def _list(
    places: np.ndarray,
    count: int,
    matrices: np.ndarray,
    planar: Beam,
    upright: Beam,
    listed: Listed,
    first: int,
    stop: int,
) -> None:
    """A task is a block of voxels in one view. Numba compiles no branch for the beam that is None."""
    sink, step = (listed.entries, aligned(3 * LANES)), places.shape[1]
    for task in range(first, stop):
        view, block = divmod(task, listed.first.shape[1])
        at, m = listed.first[view, block], matrices[view]
        for n in range(block * BLOCK, min((block + 1) * BLOCK, count), LANES):
            point, lanes = (load(places, n), load(places, step + n), load(places, 2 * step + n)), min(count - n, LANES)
            if upright is not None:
                at = _upright(point, m, upright, sink, at, n, lanes)
            if planar is not None:
                at = _planar(point, m, planar, sink, at, n, lanes)
        listed.stop[view, block] = at


def _places(voxels: Voxels, planar: bool) -> np.ndarray:
    """Return z, y and x from the volume's middle, in whole vectors. A planar beam's z is its row."""
    if (places := _PLACES.get(voxels)) is None:
        places, rest = layout.zeros(3, layout.whole_vectors(len(voxels.flat))), voxels.flat
        for axis in (2, 1, 0):
            size, index = voxels.shape[axis], rest
            rest = rest // size
            places[axis, : len(rest)] = index - rest * size - (0 if planar and not axis else size // 2)
        _PLACES[voxels] = places
    return places


class Lister:
    """What every list of voxels needs from a beam."""

    def __init__(self, rays: Rays) -> None:
        self.rays, self.planar, poses, matrices = rays, rays.kind == "planar", rays.poses, rays.poses.to_detector()
        depth = (matrices[:, 2] @ corners(rays.shape)).min(axis=1)
        changes = np.diff(rays.tracks.along_x, axis=1, prepend=False).cumsum(axis=1)
        turns = [(changes <= n).sum(axis=1) for n in range(3)]
        # The last row also has the factor by which a shift of one voxel can raise the magnification.
        extra = np.stack([*turns, depth / (depth - np.abs(matrices[:, 2, 1:3]).max(axis=1))], axis=1)
        self._matrices = np.concatenate([centred(matrices, rays.shape), extra[:, None]], axis=1, dtype=np.float32)

        ends, columns = np.arange(poses.columns) - (poses.columns - 1) / 2, np.zeros(0)
        ends = np.tan(ends * poses.bend) / poses.bend if poses.bend else ends
        self.precise = max(ends[-1], poses.rows / 2, max(rays.shape) / 2) <= _FARTHEST
        if poses.bend and self.precise:  # the column at each whole place on a flat detector
            columns = np.arctan(np.arange(-int(ends[-1]) - 4, int(ends[-1]) + 5) * poses.bend) / poses.bend
        curve = np.pad(ends, PAD, mode="edge") if poses.bend else columns, columns
        count, size = (poses.rows, poses.columns) if self.planar else (poses.columns, poses.rows)
        self.lines, self.inside = (count, layout.whole_vectors(size) + 2 * PAD), np.s_[..., PAD : PAD + size]
        """How many lines a view has and how far apart they lie, and their real pixels."""
        line, tables = (size + 2 * PAD, self.lines[1]), (part.astype(np.float32) for part in curve)
        self._beams = ((*line, *tables), None) if self.planar else (None, (count, *line))
        across, down = np.median(np.abs(self._matrices[:, :2, :3]).max(axis=2) / self._matrices[:, 2:3, 3], axis=0)
        self.typical = max(across, 1) if self.planar else 2 * across * (down + 0.5)
        """About how many entries a voxel has in one view."""
        # Then a voxel reaches fewer than four columns, and has at most two entries in a view.
        self._sparse = self.planar and poses.parallel and np.abs(self._matrices[:, 0, 1:3]).max() < 1.4

    def __call__(self, voxels: Voxels, views: slice) -> Listed:
        """Write the entries of some views. They are counted first, unless room for the most there can be is cheap."""
        count, matrices = len(voxels.flat), self._matrices[views]
        first = np.zeros((len(matrices), -(-count // BLOCK)), np.int64)
        given, work = (
            (_places(voxels, self.planar), count, matrices, *self._beams),
            len(matrices) * count * self.typical,
        )
        counted = Listed(np.empty(0, _ENTRY), first, first.copy())
        if self._sparse and 2 * _ENTRY.itemsize * count * voxels.views <= spare_memory() / 16:
            counted.stop[...] = 2 * np.minimum(BLOCK, count - np.arange(0, count, BLOCK))
        else:
            spread(_list, first.size, 5 * work, *given, counted)
        ends = np.cumsum(counted.stop + 1).reshape(first.shape)
        listed = Listed(np.empty(ends[-1, -1], _ENTRY), ends - counted.stop - 1, counted.stop)
        spread(_list, first.size, 5 * work, *given, listed)
        return listed


class Listable:
    """A pair whose weights can be listed."""

    rays: Rays

    @cached_property
    def lister(self) -> Lister:
        """What lists them."""
        return Lister(self.rays)
