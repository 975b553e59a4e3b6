"""The matched pair for a cone beam whose detector is rolled or tilted a little. z and the rows lie innermost.

The rays of a detector column lie in a plane, which meets each plane of voxels in a line that leans from the
vertical. A packet of rows therefore touches at most three columns of voxels.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.interpolation import BITS, ONE, fixed, packet_size, within
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import (
    WINDOW,
    add_product,
    address,
    clip,
    fma,
    lane_numbers,
    larger,
    leading,
    load,
    load_ints,
    magnitude,
    peek,
    peek_int,
    pick,
    pick_pairs,
    smaller,
    splat,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.common.threads import spread
from tomogpu.geometry.rays import TIE, Rays, main_axis

_STRIP, _ADJOINT_STRIP, _VIEWS, _COLUMNS = 48, 8, 16, 4
_BATCH = 2**21
_SIDE = 3
# A greater lean, in voxels across per voxel of height, leaves the packets too small to pay.
_MOST_LEAN = 0.2
# Room for the rounding of float32, in voxels or rows.
_SLACK = 0.02
# A column's plane passes ``across + aside * t + lean * (z - height)`` at the distance t from the source's `plane`.
# Row r climbs by ``(up + r * up_step) / (ahead + r * ahead_step)``, which changes by `least` to `most` a row.
_NAMES = "plane across height aside lean up up_step ahead ahead_step least most"
_COLUMN = np.dtype([*((name, "f8") for name in _NAMES.split()), ("used", "i8")])


def _columns(rays: Rays, axis: int) -> np.ndarray:
    """Return ``(view, column)``: each detector column, as its rays along `axis` (1 or 2) see it."""
    poses, other = rays.poses, 3 - axis
    ends = poses.lines(np.array([-0.5, 0.5]) * (poses.rows - 1))[1]
    top, step, table = ends[:, 0], poses.row_step[:, None], np.zeros(poses.shape[::2], _COLUMN)
    table["used"] = (main_axis(ends) == axis).any(axis=1)
    table["plane"], table["across"], table["height"] = (poses.source[:, k, None] for k in (axis, other, 0))
    table["up"], table["up_step"], table["ahead"], table["ahead_step"] = (
        top[..., 0],
        step[..., 0],
        top[..., axis],
        step[..., axis],
    )
    normal = np.cross(top, step)
    with np.errstate(all="ignore"):  # in columns that are not used
        table["aside"], table["lean"] = -normal[..., axis] / normal[..., other], -normal[..., 0] / normal[..., other]
        change = (step[..., 0] * top[..., axis] - step[..., axis] * top[..., 0])[:, None] / ends[..., axis] ** 2
        change *= np.sign(top[:, None, :, axis])
    table["least"], table["most"] = change.min(axis=1), change.max(axis=1)
    return table


@kernel
def _tabulate(
    pixels: np.ndarray,
    columns: np.ndarray,
    axis: int,
    sides: np.ndarray,
    rows: tuple[int, int],
    climbs: np.ndarray,
    lengths: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Note each ray's climb and its length from plane to plane; the length is 0 if its main axis is the other.

    `rows` are the padding before the rows, and their number.
    """
    for view in range(first, stop):
        top, down, along = pixels[view, 3], pixels[view, 4], pixels[view, 5]
        for k in range(columns.shape[1]):
            if not columns[view, k].used:
                continue
            climb, length = climbs[view, k, rows[0] :], lengths[view, k, rows[0] :]
            z0, y0, x0 = top[0] + k * along[0], top[1] + k * along[1], top[2] + k * along[2]
            for r in range(rows[1]):
                z, y, x = z0 + r * down[0], y0 + r * down[1], x0 + r * down[2]
                per_plane = 1 / (x if axis == 2 else y)
                square = ((z * sides[0]) ** 2 + (y * sides[1]) ** 2 + (x * sides[2]) ** 2) * per_plane**2
                climb[r], length[r] = z * per_plane, math.sqrt(square) if (abs(x) > TIE * abs(y)) == (axis == 2) else 0


class _Frame(NamedTuple):
    """The padded volume, as the rays of one main axis cross it."""

    planes: int
    size: int
    nz: int
    plane_stride: int
    stride: int
    rows: int
    pad: int


@inline
def _planes_met(c: Any, frame: _Frame, first: int, stop: int) -> tuple[int, int]:
    """Narrow a range of planes to those in front of the source in which a column may meet the volume."""
    low, high = c.lean * (-1 - c.height), c.lean * (frame.nz - c.height)
    first, stop = within(
        c.across - c.aside * c.plane, c.aside, -1 - max(low, high), frame.size - min(low, high), first, stop
    )
    return (
        within(-c.plane, 1.0, 0.5, np.inf, first, stop)
        if c.ahead > 0
        else within(-c.plane, 1.0, -np.inf, -0.5, first, stop)
    )


@inline
def _row_at(c: Any, climb: float, rows: int) -> float:
    """Return the row whose ray has this climb, or the nearer end of the detector."""
    above, last = (climb * c.ahead - c.up), rows - 1
    if above <= 0:
        return 0.0
    return (
        last
        if climb * (c.ahead + last * c.ahead_step) >= c.up + last * c.up_step
        else above / (c.up_step - climb * c.ahead_step)
    )


@inline
def _packet(c: Any, spacing: float, heights: float) -> int:
    """Return the size of a packet whose samples are `spacing` apart in memory, and `heights` apart along z."""
    return max(
        min(packet_size(spacing, 2 * _SLACK), int((1 - 2 * _SLACK) / (abs(c.lean) + 1e-9) / heights - 2 / heights) + 1),
        1,
    )


@inline
def _collect(
    volume: np.ndarray,
    frame: _Frame,
    c: Any,
    j0: int,
    j1: int,
    taps: np.ndarray,
    rays: tuple[np.ndarray, ...],
    pixel: int,
) -> None:
    """Add the planes ``j0:j1`` to the rows of one detector column."""
    climbs, lengths, y = rays
    t0, t1, above, below = j0 - c.plane, j1 - 1 - c.plane, -1 - c.height, frame.nz - c.height
    r0 = int(min(_row_at(c, above / t0, frame.rows), _row_at(c, above / t1, frame.rows)))
    r1 = int(max(_row_at(c, below / t0, frame.rows), _row_at(c, below / t1, frame.rows))) + 1
    spacing = c.most * max(abs(t0), abs(t1))
    n = _packet(c, spacing, spacing)
    for row in range(r0, r1, n):
        climb = np.float64(peek(climbs, pixel + row))
        # Counted from a voxel near the packet's first crossing, float32 holds the positions well.
        z, lowest = c.height + climb * t0, min(c.lean * ((n - 1) * spacing + 1 + _SLACK), 0) - _SLACK
        z_origin = min(max(math.floor(z) - _STRIP - 1, -1), frame.nz)
        across = c.across + c.aside * t0 + c.lean * (z_origin - c.height)
        origin = min(max(math.floor(across) - 3 * _STRIP, -_SIDE), frame.size)
        for j in range(0, j1 - j0, LANES):
            planes = to_floats(lane_numbers() + j)
            base = truncate(clip(fma(planes, climb, z - z_origin - _SLACK), 0, frame.nz - z_origin))
            at_base = fma(to_floats(base), c.lean, fma(planes, c.aside, across - origin))
            column = truncate(clip(at_base + lowest, 0, frame.size - origin))
            store_ints(taps, j, (lane_numbers() + j) * frame.plane_stride + column * frame.stride + base)
            store(taps, _STRIP + j, planes + t0)
            store(taps, 2 * _STRIP + j, (c.height - z_origin) - to_floats(base))
            store(taps, 3 * _STRIP + j, (frame.nz - z_origin) - to_floats(base))
            store(taps, 4 * _STRIP + j, at_base - to_floats(column) - 1)
        at = j0 * frame.plane_stride + (origin + _SIDE) * frame.stride + LANES + z_origin
        rises, lean, total = load(climbs, pixel + row), splat(c.lean), splat(0)
        for j in range(j1 - j0):
            local = fma(rises, peek(taps, _STRIP + j), peek(taps, 2 * _STRIP + j))
            local = clip(local, 0, peek(taps, 3 * _STRIP + j))
            index, p = truncate(local), at + peek_int(taps, j)
            fraction, offset = local - to_floats(index), fma(local, lean, peek(taps, 4 * _STRIP + j))
            low, high = pick_pairs(volume, p, index)
            left = fma(fraction, high - low, low)
            low, high = pick_pairs(volume, p + frame.stride, index)
            middle = fma(fraction, high - low, low)
            low, high = pick_pairs(volume, p + 2 * frame.stride, index)
            right = fma(fraction, high - low, low)
            total += fma(smaller(offset, 0), middle - left, fma(larger(offset, 0), right - middle, middle))
        add_product(y, pixel + row, leading(total, min(n, r1 - row)), load(lengths, pixel + row))


@kernel
def _forward(
    volume: np.ndarray, frame: _Frame, columns: np.ndarray, rays: tuple[np.ndarray, ...], first: int, stop: int
) -> None:
    """A task owns some views. `rays` are the climbs, the lengths and the projections."""
    taps, (_, width, padded) = aligned(1, 5, _STRIP), rays[0].shape
    for block in range(first, stop, _VIEWS):
        for strip in range(0, frame.planes, _STRIP):
            for group in range(0, width, _COLUMNS):
                for view in range(block, min(block + _VIEWS, stop)):
                    for k in range(group, min(group + _COLUMNS, width)):
                        c = columns[view, k]
                        if c.used:
                            j0, j1 = _planes_met(c, frame, strip, min(strip + _STRIP, frame.planes))
                            if j0 < j1:
                                _collect(volume, frame, c, j0, j1, taps, rays, (view * width + k) * padded + frame.pad)


@inline
def _note_rows(c: Any, t: float, z0: int, z1: int, rows: int, taps: int, ends: np.ndarray) -> None:
    """Note, for each height, the row after the last that can matter. Apart from the sums, the divisions overlap."""
    near = 1 / t
    tops, bottoms = splat(c.ahead * near), splat(-c.ahead_step * near)
    rises = to_floats(lane_numbers()) + (z0 - 1 - c.height)
    for z in range(z0, z1 + LANES, LANES):
        row = fma(rises, tops, -c.up) / fma(rises, bottoms, c.up_step)
        store_ints(ends, z, truncate(clip(row + (taps + 1 - _SLACK), 0, rows + taps)))
        rises += LANES


@inline
def _deposit(
    volume: np.ndarray, frame: _Frame, c: Any, planes: range, rays: tuple[Any, ...], n: int, taps: int
) -> None:
    """Add one detector column to some planes. Each voxel gathers the rows that pass within one voxel of its height."""
    climbs, y, ends = rays
    heights, lean, kept = to_floats(lane_numbers()), splat(c.lean), leading(splat(1), n)
    lowest, drift = min(c.lean * n, -c.lean) - _SLACK, fixed(c.lean * n)
    leaning = fma(heights, lean, -1 - lowest)
    for j in planes:
        t, plane = j - c.plane, address(volume, j * frame.plane_stride + _SIDE * frame.stride + LANES)
        top, bottom = c.height + t * peek(climbs, 0), c.height + t * peek(climbs, frame.rows - 1)
        z, stop = int(min(max(top, 0), frame.nz)) & -LANES, int(min(max(bottom + 2, 0), frame.nz))
        _note_rows(c, t, z, stop, frame.rows, taps, ends)
        across, below = fixed(c.across + c.aside * t + c.lean * (z - c.height) + lowest), (c.height - z) - heights
        while z < stop:
            base, column = peek_int(ends, z), across >> BITS
            if -_SIDE <= column <= frame.size:
                index, beside = (
                    load_ints(ends, z) - base,
                    leaning + np.float32(across & (ONE - 1)) * np.float32(1 / ONE),
                )
                total, left, right = splat(0), splat(0), splat(0)
                for tap in range(taps):
                    offset = fma(pick(climbs, base - taps + tap, index), t, below)
                    share = larger(1 - magnitude(offset), 0) * pick(y, base - taps + tap, index)
                    aside = fma(offset, lean, beside)
                    left, right = fma(share, smaller(aside, 0), left), fma(share, larger(aside, 0), right)
                    total += share
                at = column * frame.stride + z
                add_product(plane, at, left, 0 - kept)
                add_product(plane, at + frame.stride, total + left - right, kept)
                add_product(plane, at + 2 * frame.stride, right, kept)
            z, across, below = z + n, across + drift, below - n


@inline
def _add_column(volume: np.ndarray, frame: _Frame, c: Any, j0: int, j1: int, rays: tuple[Any, ...]) -> None:
    density = 1 / (c.least * min(abs(j0 - c.plane), abs(j1 - 1 - c.plane)))
    n, taps = _packet(c, density, 1.0), min(math.ceil(2 * density + 2 * _SLACK), frame.pad - WINDOW)
    if taps <= 2:  # a constant number lets the loop unroll
        _deposit(volume, frame, c, range(j0, j1), rays, n, 2)
    elif taps == 3:
        _deposit(volume, frame, c, range(j0, j1), rays, n, 3)
    else:
        _deposit(volume, frame, c, range(j0, j1), rays, n, taps)


@kernel
def _adjoint(
    volume: np.ndarray, frame: _Frame, columns: np.ndarray, climbs: np.ndarray, y: np.ndarray, first: int, stop: int
) -> None:
    """A task owns some strips of planes. `y` holds the projections times the lengths."""
    (views, width, padded), ends = y.shape, aligned(1, 1, frame.nz + 3 * LANES)
    for strip in range(first * _ADJOINT_STRIP, stop * _ADJOINT_STRIP, _ADJOINT_STRIP):
        for block in range(0, views, _VIEWS):
            for group in range(0, width, _COLUMNS):
                for view in range(block, min(block + _VIEWS, views)):
                    for k in range(group, min(group + _COLUMNS, width)):
                        c = columns[view, k]
                        if c.used:
                            j0, j1 = _planes_met(c, frame, strip, min(strip + _ADJOINT_STRIP, frame.planes))
                            if j0 < j1:
                                pixel = (view * width + k) * padded + frame.pad
                                _add_column(volume, frame, c, j0, j1, (address(climbs, pixel), address(y, pixel), ends))


def pair_for(rays: Rays) -> "LeaningPair | None":
    """Return the pair, if the beam is one for it."""
    poses, (nz, ny, nx) = rays.poses, rays.shape
    steep = not main_axis(poses.lines(np.array([-0.5, 0.5]) * (poses.rows - 1))[1]).all()
    if poses.parallel or steep or 4 * _STRIP * (max(ny, nx) + 2 * _SIDE) * (nz + 3 * LANES) >= 2**31:
        return None
    tables, densest = {axis: _columns(rays, axis) for axis in (1, 2)}, 0.0
    for axis, table in tables.items():
        used = table[table["used"] > 0]
        if not np.all(np.abs(used["lean"]) <= _MOST_LEAN):
            return None
        nearest = np.where(used["ahead"] > 0, -used["plane"], used["plane"] - rays.shape[axis] + 1)
        # A source beside the grid is nearest to the plane in which its rays enter from the side.
        outside = np.maximum(-1 - used["across"], used["across"] - rays.shape[3 - axis])
        drift = np.abs(used["lean"]) * (np.abs(used["height"] - nz / 2) + nz / 2 + 1)
        nearest = np.maximum(np.maximum(nearest, (outside - drift) / np.maximum(np.abs(used["aside"]), 1e-9)), 0.5)
        if not np.all(used["least"] * nearest >= 1 / 16):
            return None
        densest = max(densest, (1 / (used["least"] * nearest)).max(initial=0))
    return LeaningPair(rays, tables, layout.whole_vectors(math.ceil(2 * densest) + 2 + WINDOW))


class LeaningPair:
    """The detector of nearly every real cone-beam scanner."""

    def __init__(self, rays: Rays, columns: dict[int, np.ndarray], pad: int) -> None:
        self._rays, self._columns, self._pad = rays, columns, pad
        views, rows, width = rays.poses.shape
        step = max(_BATCH // (rows * width), _VIEWS)
        self._batches = [slice(first, first + step) for first in range(0, views, step)]

    def volume(self) -> layout.Laid:
        """Return zeros in the kernels' layout."""
        nz, ny, nx = self._rays.shape
        volume = layout.zeros(ny + 2 * _SIDE + 1, nx + 2 * _SIDE, (layout.whole_vectors(nz) + LANES) | LANES)
        return layout.Laid.within(volume, np.s_[_SIDE : _SIDE + ny, _SIDE:-_SIDE, LANES : LANES + nz])

    def _packed(self, views: int) -> tuple[np.ndarray, np.ndarray]:
        _, rows, columns = self._rays.poses.shape
        packed = layout.zeros(views, columns, layout.whole_vectors(rows) + 2 * self._pad)
        return packed, packed[..., self._pad : self._pad + rows]

    def _axes(
        self, volume: np.ndarray, views: slice
    ) -> Iterator[tuple[np.ndarray, _Frame, np.ndarray, np.ndarray, np.ndarray]]:
        """For each main axis in some views, yield the volume from its first plane on, and the rays' tables."""
        rays, pad, rows = self._rays, self._pad, self._rays.poses.rows
        for axis, table in self._columns.items():
            if table[views]["used"].any():
                along, across = (volume.strides[k] // 4 for k in (axis - 1, 2 - axis))
                frame = _Frame(rays.shape[axis], rays.shape[3 - axis], rays.shape[0], along, across, rows, pad)
                climbs, lengths = (self._packed(len(table[views]))[0] for _ in range(2))
                beam = rays.pixels[views], table[views], axis, np.array(rays.voxel_size), (pad, rows)
                spread(_tabulate, len(climbs), 4 * climbs.size, *beam, climbs, lengths)
                yield volume.ravel()[_SIDE * along :], frame, table[views], climbs, lengths

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        volume = layout.laid_out(x, self.volume)
        for views in self._batches:
            y, rows = self._packed(len(out[views]))
            for *beam, climbs, lengths in self._axes(volume, views):
                spread(_forward, len(y), 2 * x.size * len(y), *beam, (climbs, lengths, y), grain=_VIEWS)
            layout.transpose(rows, out[views])

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        with layout.summed_into(out, self.volume) as volume:
            self._add(y, volume)

    def _add(self, y: np.ndarray, volume: np.ndarray) -> None:
        for views in self._batches:
            packed, rows = self._packed(len(y[views]))
            layout.transpose(y[views], rows)
            for start, frame, columns, climbs, lengths in self._axes(volume, views):
                lengths *= packed
                strips = -(-frame.planes // _ADJOINT_STRIP)
                spread(_adjoint, strips, 2 * volume.size * len(packed), start, frame, columns, climbs, lengths)
