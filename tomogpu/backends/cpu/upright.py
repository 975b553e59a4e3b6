"""The matched pair for an upright detector. z and the detector's rows lie innermost.

A detector column crosses each plane between two columns of voxels. Blending those gives one line
of a vertical sheet, and within the sheet the rows form a fan.
"""

import math
from typing import Any

import numpy as np

from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.interpolation import ONE, fixed, locate, march, packet_size, within
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.listing import Listable
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import (
    WINDOW,
    add_product,
    address,
    fma,
    lane_numbers,
    larger,
    leading,
    load,
    magnitude,
    pick,
    root,
    splat,
    store,
    to_floats,
)
from tomogpu.common.threads import spread
from tomogpu.geometry.rays import Rays

_STRIP = 16
_ADJOINT_STRIP = 8
_RUNS = 4
_COLUMNS = 8
_BATCH = 2**21
_U = np.uint64
_ALL = slice(None)
# A ray climbs at most one voxel per plane, so a packet that meets the sheet stays within this margin.
_MARGIN = _STRIP + 2 * WINDOW


@kernel
def _weigh_rows(
    y: np.ndarray, pad: int, rows: int, length: np.ndarray, heights: np.ndarray, dz: float, first: int, stop: int
) -> None:
    """Multiply the projections ``(view, column, padded row)`` by each ray's length between planes."""
    columns, padded = y.shape[1:]
    for view in range(first, stop):
        for k in range(columns):
            flat, climb, fan = np.float64(length[view, k]), heights[view, k, 1] * dz, heights[view, k, 3] * dz
            for row in range(0, rows, LANES):
                rise = fma(to_floats(lane_numbers() + row), fan / flat, climb / flat)
                at = (view * columns + k) * padded + pad + row
                store(y, at, load(y, at) * root(fma(rise, rise, 1)) * flat)


@inline
def _collect(
    volume: np.ndarray,
    strides: tuple[int, int],
    nz: int,
    j0: int,
    j1: int,
    start: float,
    slope: float,
    height: np.ndarray,
    rows: int,
    sheet: np.ndarray,
    y: np.ndarray,
    pixel: int,
) -> None:
    """Add the planes ``j0:j1`` to the rows of one detector column."""
    a, b, c, d = height[0], height[1], height[2], height[3]
    top0, top1, step0, step1 = a + b * j0, a + b * (j1 - 1), c + d * j0, c + d * (j1 - 1)
    r0 = math.ceil(min(max(min((-1 - top0) / step0, (-1 - top1) / step1), 0), rows))
    r1 = math.floor(min(max((nz - top0) / step0, (nz - top1) / step1, -1), rows - 1)) + 1
    if r0 >= r1:
        return
    z0 = max(math.floor(min(top0 + step0 * r0, top1 + step1 * r0)) - 1, 0) // LANES * LANES
    z1 = min(math.floor(max(top0 + step0 * (r1 - 1), top1 + step1 * (r1 - 1))) + 3, nz)
    stride = sheet.shape[1]
    for j in range(j0, j1):
        position = start + slope * j + 1
        i = int(position)
        high = splat(position - i)
        at, line = (j + 1) * strides[0] + i * strides[1], (j - j0) * stride + _MARGIN
        for z in range(z0, z1, LANES):
            low = load(volume, at + z)
            store(sheet, line + z, fma(high, load(volume, at + strides[1] + z) - low, low))

    n = packet_size(max(step0, step1))
    lead, lead_step = fixed(top0 + step0 * r0), fixed(b + d * r0)
    next_row, next_step = fixed(step0), fixed(d)
    positions, step = lane_numbers() * next_row + lead, lane_numbers() * next_step + lead_step
    for row in range(r0, r1, n):
        value = march(sheet, _MARGIN, stride, j1 - j0, lead, lead_step, positions, step)
        add_product(y, pixel + row, leading(value, min(n, r1 - row)), 1)
        lead += n * next_row
        lead_step += n * next_step
        positions += n * next_row
        step += n * next_step


@kernel
def project_runs(
    volume: np.ndarray,
    nz: int,
    y: np.ndarray,
    rows: int,
    runs: np.ndarray,
    start: np.ndarray,
    slope: np.ndarray,
    heights: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Project runs of one main axis. A task owns its runs' detector columns."""
    depth, columns, axis = volume.shape[2], y.shape[1], runs[0, 3]
    strides = (depth, volume.shape[1] * depth) if axis else (volume.shape[1] * depth, depth)
    planes, size = volume.shape[axis] - 3, volume.shape[1 - axis] - 3
    sheet = aligned(_STRIP, depth + 2 * _MARGIN)
    for block in range(first, stop, _RUNS):
        for strip in range(0, planes, _STRIP):
            for group in range(0, columns, _COLUMNS):
                for r in range(block, min(block + _RUNS, stop)):
                    view = runs[r, 0]
                    for k in range(max(group, runs[r, 1]), min(group + _COLUMNS, runs[r, 2])):
                        j0, j1 = within(start[view, k], slope[view, k], -1, size, strip, min(strip + _STRIP, planes))
                        if j0 < j1:
                            pixel = (view * columns + k) * y.shape[2]
                            _collect(
                                volume,
                                strides,
                                nz,
                                j0,
                                j1,
                                start[view, k],
                                slope[view, k],
                                heights[view, k],
                                rows,
                                sheet,
                                y,
                                pixel,
                            )


@inline
def _note_fans(height: np.ndarray, strip: int, nz: int, rows: int, fans: np.ndarray) -> None:
    """Note how a column's rows cross each plane of a strip. In a loop of its own, LLVM takes them all at once.

    Those are the first z that they reach and the one after the last; the row before the first that matters and the
    rows for each z, in fixed point; and a packet's size.
    """
    a, b, c, d = height[0], height[1], height[2], height[3]
    for j in range(_ADJOINT_STRIP):
        top, step = a + b * (strip + j), max(c + d * (strip + j), 1e-6)
        z0, density = np.floor(min(max(top, 0), nz)), 1 / step
        fans[0, j], fans[1, j] = z0, np.ceil(max(min(top + step * (rows - 1) + 1, nz), z0))
        fans[2, j], fans[3, j] = np.floor((z0 - 1 - top) * density * ONE + 0.5), np.floor(density * ONE + 0.5)
        fans[4, j] = packet_size(density)


@inline
def _gather_rows(y: np.ndarray, pixel: int, fans: np.ndarray, j: int, step: float, line: Any, taps: int) -> None:
    """Set the `line` of a strip's plane j to the weighted rows within one voxel of each z."""
    lead, next_z, n = fans[2, j], fans[3, j], fans[4, j]
    positions = lane_numbers() * next_z + lead
    spacing, scale, z = splat(step), splat(-step / ONE), fans[0, j]
    while z < fans[1, j]:
        base, index, fraction = locate(lead, positions)
        offset = fma(fraction, scale, step - 1)
        value = splat(0)
        for tap in range(taps):
            value = fma(larger(1 - magnitude(offset), 0), pick(y, pixel + base + 1 + tap, index), value)
            offset += spacing
        store(line, z, value)
        lead += n * next_z
        positions += n * next_z
        z += n


@kernel
def _adjoint(
    volume: np.ndarray,
    nz: int,
    y: np.ndarray,
    pad: int,
    rows: int,
    runs: np.ndarray,
    start: np.ndarray,
    slope: np.ndarray,
    heights: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Back-project runs of one main axis. A task owns some strips of planes."""
    depth, columns, axis = volume.shape[2], y.shape[1], runs[0, 3]
    plane, across = (depth, volume.shape[1] * depth) if axis else (volume.shape[1] * depth, depth)
    planes, size = volume.shape[axis] - 3, volume.shape[1 - axis] - 3
    stride = depth + 3 * LANES
    sheet = aligned(_ADJOINT_STRIP, stride)
    fans = np.empty((5, _ADJOINT_STRIP), np.int64)
    for strip in range(first * _ADJOINT_STRIP, stop * _ADJOINT_STRIP, _ADJOINT_STRIP):
        end = min(strip + _ADJOINT_STRIP, planes)
        for block in range(0, len(runs), 2 * _RUNS):
            for group in range(0, columns, _COLUMNS):
                for r in range(block, min(block + 2 * _RUNS, len(runs))):
                    view = runs[r, 0]
                    for k in range(max(group, runs[r, 1]), min(group + _COLUMNS, runs[r, 2])):
                        j0, j1 = within(start[view, k], slope[view, k], -1, size, strip, end)
                        pixel, height = (view * columns + k) * y.shape[2] + pad, heights[view, k]
                        if j0 < j1:
                            _note_fans(height, strip, nz, rows, fans)
                        for j in range(j0 - strip, j1 - strip):
                            line, step = address(sheet, j * stride), height[2] + height[3] * (strip + j)
                            store(line, fans[0, _U(j)] & -LANES, 0)
                            if step >= 1:
                                _gather_rows(y, pixel, fans, _U(j), step, line, 2)
                            elif step >= 2 / 3:
                                _gather_rows(y, pixel, fans, _U(j), step, line, 3)
                            else:
                                _gather_rows(y, pixel, fans, _U(j), step, line, math.ceil(2 / step))
                            store(line, fans[1, _U(j)], 0)
                        for j in range(j0, j1):
                            position = start[view, k] + slope[view, k] * j + 1
                            i = int(position)
                            low, high = splat(1 - (position - i)), splat(position - i)
                            at = (j + 1) * plane + i * across
                            for z in range(fans[0, _U(j - strip)] & -LANES, fans[1, _U(j - strip)], LANES):
                                value = load(sheet, (j - strip) * stride + z)
                                add_product(volume, at + z, low, value)
                                add_product(volume, at + across + z, high, value)


def weigh(rays: Rays, y: np.ndarray, pad: int, views: slice | np.ndarray = _ALL) -> None:
    """Multiply projections ``(view, column, row)``, with `pad` more rows in front, by the rays' lengths."""
    lengths = rays.tracks.length[views], rays.heights[views], rays.voxel_size[0]
    spread(_weigh_rows, len(y), y.size, y, pad, rays.poses.rows, *lengths)


class UprightPair(Listable):
    """Cone beam on a circle or a helix, and any other beam whose detector columns are vertical."""

    def __init__(self, rays: Rays) -> None:
        self.rays = rays
        views, rows, columns = rays.poses.shape
        # Views go in batches, so that their transposed copy stays small.
        step = max(_BATCH // (rows * columns), 32)
        self._batches = [(part, rays.subset(part)) for part in (slice(v, v + step) for v in range(0, views, step))]
        # The adjoint reads up to two voxels' worth of rows beyond the detector, where rows are densest.
        self.pad = layout.whole_vectors(math.ceil(2 * rays.rows_per_voxel) + WINDOW + 2)

    def volume(self) -> layout.Laid:
        """Return zeros in the kernels' layout."""
        nz, ny, nx = self.rays.shape
        # An odd number of vectors keeps neighbouring columns out of each other's cache sets.
        volume = layout.zeros(ny + 3, nx + 3, layout.whole_vectors(nz) | LANES)
        return layout.Laid.within(volume, np.s_[1:-2, 1:-2, :nz])

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        volume, (_, rows, columns) = layout.laid_out(x, self.volume), out.shape
        for part, rays in self._batches:
            y = layout.zeros(len(out[part]), columns, layout.whole_vectors(rows) + LANES)
            for runs in filter(len, rays.tracks.runs_by_axis):
                table = runs, rays.tracks.start, rays.tracks.slope, rays.heights
                spread(project_runs, len(runs), x.size * len(runs), volume, len(x), y, rows, *table)
            weigh(rays, y, 0)
            layout.transpose(y[..., :rows], out[part])

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        with layout.summed_into(out, self.volume) as volume:
            self._add(y, volume)

    def _add(self, y: np.ndarray, volume: np.ndarray) -> None:
        (_, rows, columns), pad, shape = y.shape, self.pad, self.rays.shape
        for part, rays in self._batches:
            packed = layout.zeros(len(y[part]), columns, layout.whole_vectors(rows) + 2 * pad)
            layout.transpose(y[part], packed[..., pad : pad + rows])
            weigh(rays, packed, pad)
            for runs in filter(len, rays.tracks.runs_by_axis):
                strips = -(-shape[1 + runs[0, 3]] // _ADJOINT_STRIP)
                table = runs, rays.tracks.start, rays.tracks.slope, rays.heights
                spread(_adjoint, strips, math.prod(shape) * len(runs), volume, shape[0], packed, pad, rows, *table)
