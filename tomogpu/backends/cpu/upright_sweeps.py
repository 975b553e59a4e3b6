"""SART for an upright detector, on a volume that stays ``(y, x, z)``. A view reads it once, and changes it once."""

import math
from typing import Any

import numpy as np

from tomogpu.backends.cpu import layout, upright
from tomogpu.backends.cpu.interpolation import ONE, fixed, locate, packet_size
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.steps import updated
from tomogpu.backends.cpu.vector import (
    add_product,
    fma,
    lane_numbers,
    larger,
    leading,
    load,
    load_bytes,
    magnitude,
    pick,
    splat,
    store,
)
from tomogpu.backends.sweeps import Sweeps
from tomogpu.common.threads import spread

# The detector columns that a thread projects at a time, and the side of a tile of voxel columns.
_PIECE, _TILE = 32, 16
_KEPT = 4


@inline
def _gather_rows(
    rays: np.ndarray, pixel: int, top: float, step: float, span: tuple[int, int], lines: np.ndarray, taps: int
) -> None:
    """Set two lines to the weighted residuals, and lengths, of the rows within one voxel of each z in a span."""
    z, density = span[0], 1 / step
    n, lead, next_z = packet_size(density), fixed((z - 1 - top) * density), fixed(density)
    positions, spacing, scale = lane_numbers() * next_z + lead, splat(step), splat(-step / ONE)
    while z < span[1]:
        base, index, fraction = locate(lead, positions)
        offset, values, weights = fma(fraction, scale, step - 1), splat(0), splat(0)
        for tap in range(taps):
            at, weight = pixel + base + 1 + tap, larger(1 - magnitude(offset), 0)
            values = fma(weight, pick(rays, at, index), values)
            weights = fma(weight, pick(rays, at + rays.shape[3], index), weights)
            offset += spacing
        store(lines, z, values)
        store(lines, lines.shape[1] + z, weights)
        lead += n * next_z
        positions += n * next_z
        z += n


@inline
def _gather_column(rays: np.ndarray, pixel: int, fan: tuple[float, float, int], nz: int, lines: np.ndarray) -> None:
    """Fill two lines from a detector column, given the z of its first row, the step to the next, and their number."""
    top, step, rows = fan
    z0 = math.floor(min(max(top, 0), nz))
    z1 = math.ceil(max(min(top + step * (rows - 1) + 1, nz), z0))
    for z in range(0, z0, LANES):
        store(lines, z, 0)
        store(lines, lines.shape[1] + z, 0)
    if step >= 1:
        _gather_rows(rays, pixel, top, step, (z0, z1), lines, 2)
    elif step >= 2 / 3:
        _gather_rows(rays, pixel, top, step, (z0, z1), lines, 3)
    else:
        _gather_rows(rays, pixel, top, step, (z0, z1), lines, math.ceil(2 / step))
    for z in range(z1, nz, LANES):
        store(lines, z, 0)
        store(lines, lines.shape[1] + z, 0)


@inline
def _columns_near(m: np.ndarray, j: int, i: int, columns: int) -> range:
    """Return the detector's columns whose tracks may pass within a voxel of ``(j, i)``."""
    w = m[2, 1] * j + m[2, 2] * i + m[2, 3]
    u = (m[0, 1] * j + m[0, 2] * i + m[0, 3]) / w
    change = max(abs(m[0, 1] - u * m[2, 1]), abs(m[0, 2] - u * m[2, 2]))
    reach = 1.0001 * change / (w - max(abs(m[2, 1]), abs(m[2, 2])))
    return range(int(min(max(u - reach + 1, 0), columns)), int(min(max(u + reach + 1, 0), columns)))


@kernel
def _update(
    volume: np.ndarray,
    free: np.ndarray,
    rays: np.ndarray,
    tables: tuple[np.ndarray, ...],
    sizes: tuple[int, int, int],
    numbers: tuple[Any, ...],
    first: int,
    stop: int,
) -> None:
    """`rays` is ``(view, column, residual or length, padded row)``. A task is a tile."""
    (matrices, along_x, start, slope, heights), (nz, rows, pad) = tables, sizes
    (ny, nx), depth, columns = (volume.shape[0] - 3, volume.shape[1] - 3), volume.shape[2], rays.shape[1]
    # A column's lines in a plane serve two neighbouring voxels, so each view keeps its latest ones.
    room, held = aligned(_KEPT * len(rays) + 1, 2, depth + 2 * LANES), np.full(_KEPT * len(rays), -1)
    sums, stride, tiles, turned = room[-1], room.shape[2], -(-nx // _TILE), along_x[0, columns // 2]
    for number in range(first, stop):
        for place in range(_TILE * _TILE):
            slow, fast = divmod(place, _TILE)
            j, i = (
                number // tiles * _TILE + (fast if turned else slow),
                number % tiles * _TILE + (slow if turned else fast),
            )
            if j >= ny or i >= nx:
                continue
            for view in range(len(rays)):
                for k in _columns_near(matrices[view], j, i, columns):
                    plane, across = (i, j) if along_x[view, k] else (j, i)
                    weight, slot = 1 - abs(start[view, k] + slope[view, k] * plane - across), view * _KEPT + k % _KEPT
                    if weight <= 0:
                        continue
                    if held[slot] != plane * columns + k:
                        held[slot], h = plane * columns + k, heights[view, k]
                        fan = h[0] + h[1] * plane, h[2] + h[3] * plane, rows
                        _gather_column(rays, (view * columns + k) * 2 * rays.shape[3] + pad, fan, nz, room[slot])
                    for z in range(0, nz, LANES):
                        add_product(sums, z, load(room, 2 * slot * stride + z), weight)
                        add_product(sums, stride + z, load(room, (2 * slot + 1) * stride + z), weight)
            at = ((j + 1) * (nx + 3) + i + 1) * depth
            for z in range(0, nz, LANES):
                x = updated(load(volume, at + z), load(sums, z), load(sums, stride + z), numbers)
                if len(free):
                    x *= load_bytes(free, (j * nx + i) * nz + z)
                store(volume, at + z, leading(x, nz - z))
                store(sums, z, 0)
                store(sums, stride + z, 0)


class UprightSweeps:
    """Projects with the pair's own kernel, and gathers voxel by voxel."""

    def __init__(self, pair: upright.UprightPair, sweeps: Sweeps, free: np.ndarray | None = None) -> None:
        (_, rows, columns), rays = sweeps.y.shape, pair.rays
        self._rays, self._sweeps, self._pad, self._inner = rays, sweeps, pair.pad, pair.volume()
        self._volume = self._inner.padded
        spare = np.zeros(LANES, np.uint8)
        self._free = spare[:0] if free is None else np.append(free.transpose(1, 2, 0), spare)
        self._sums = layout.zeros(sweeps.largest, columns, layout.whole_vectors(rows) + LANES)
        self._weighted = layout.zeros(sweeps.largest, columns, 2, layout.whole_vectors(rows) + 2 * pair.pad)
        self._tables = rays.poses.to_pixels(), rays.tracks.along_x, rays.tracks.start, rays.tracks.slope, rays.heights
        self._pieces: list[list[tuple[int, int, int]]] = [[] for _ in sweeps.y]
        for view, start, stop, axis in rays.tracks.runs.tolist():
            self._pieces[view] += [(k, min(k + _PIECE, stop), axis) for k in range(start, stop, _PIECE)]

    def load(self, x: np.ndarray) -> None:
        self._inner.load(x)

    def store(self, x: np.ndarray) -> None:
        self._inner.store(x)

    def _project(self, views: np.ndarray, tables: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the sums along the rays, ``(view, column, row)``, without their lengths."""
        sums, (nz, *_), (_, rows, columns) = self._sums[: len(views)], self._rays.shape, self._sweeps.y.shape
        sums.fill(0)
        pieces = np.array([(n, *piece) for n, view in enumerate(views) for piece in self._pieces[view]])
        for runs in filter(len, (pieces[pieces[:, 3] == axis] for axis in (0, 1))):
            work = self._inner.size * len(runs) * _PIECE / columns
            spread(upright.project_runs, len(runs), work, self._volume, nz, sums, rows, runs, *tables[2:])
        return sums[..., :rows]

    def sweep(self, order: np.ndarray) -> None:
        sweeps, (nz, ny, nx), rows = self._sweeps, self._rays.shape, self._sweeps.y.shape[1]
        for views in (sweeps.subsets[k] for k in order):
            tables, rays = tuple(np.ascontiguousarray(t[views]) for t in self._tables), self._weighted[: len(views)]
            (residuals, lengths), sums = (
                np.moveaxis(rays[..., self._pad : self._pad + rows], 2, 0),
                self._project(views, tables),
            )
            ones = np.ones(self._sums[: len(views)].shape, np.float32)
            upright.weigh(self._rays, ones, 0, views)
            lengths[...] = ones[..., :rows]
            layout.transpose(sweeps.y[views], residuals)
            layout.transpose(sweeps.scales[views], ones[..., :rows])
            residuals -= sums * lengths
            residuals *= ones[..., :rows] * lengths
            given = self._volume, self._free, rays, tables, (nz, rows, self._pad), sweeps.numbers(len(views))
            spread(_update, -(-ny // _TILE) * -(-nx // _TILE), 3 * self._inner.size * len(views), *given)
