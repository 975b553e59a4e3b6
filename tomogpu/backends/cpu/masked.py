"""The matched pair for a list of voxels, whose work follows the length of the list.

The weights are listed first, view by view, and then applied. An entry joins one voxel to two
neighbouring pixels. The lists are kept if they fit, as a solver applies them many times.
"""

import math
from collections.abc import Iterator

import numpy as np

from tomogpu.backends.base import Voxels
from tomogpu.backends.cpu.jit import inline, kernel
from tomogpu.backends.cpu.layout import frozen
from tomogpu.backends.cpu.threads import spread
from tomogpu.geometry.rays import Rays, corners

_BLOCK = 4096
_ENTRY = np.dtype([("voxel", "u4"), ("pixel", "u4"), ("low", "f4"), ("high", "f4")])
_KEPT_ENTRIES, _PASSING_ENTRIES = 2**25, 2**21
# Processor cycles, roughly: per entry to list and to apply it, and per voxel and view of a whole projection.
_LIST, _APPLY, _USES = 30, 4, 8
_WHOLE = {"slice": 3.0, "stack": 1.0, "upright": 3.5}
_U = np.uint64


@inline
def _crossing(
    start: np.ndarray, slope: np.ndarray, along_x: np.ndarray, k: int, y: float, x: float
) -> tuple[float, float]:
    """Return a track's weight at a column of voxels, and the plane in which it passes."""
    plane, across = (x, y) if along_x[_U(k)] else (y, x)
    return max(1 - abs(start[_U(k)] + slope[_U(k)] * plane - across), 0.0), plane


@inline
def _row_weight(height: np.ndarray, length: float, dz: float, plane: float, row: int, z: float) -> float:
    rise = height[1] + height[3] * row
    weight = max(1 - abs(height[0] + height[2] * row + rise * plane - z), 0.0)
    return weight * math.sqrt(length * length + (rise * dz) ** 2)


@inline
def _add(entries: np.ndarray, count: int, voxel: int, pixel: int, low: float, high: float) -> int:
    entry = entries[_U(count)]
    entry.voxel, entry.pixel, entry.low, entry.high = voxel, pixel, low, high
    return count + (low + high > 0)


@kernel
def _list(
    voxels: np.ndarray,
    shape: tuple[int, ...],
    tracks: tuple[np.ndarray, ...],
    heights: np.ndarray,
    matrices: np.ndarray,
    beam: tuple[int, float, float],
    entries: np.ndarray,
    counts: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """List the weights of blocks of voxels in single views. Empty `heights` mean a stack."""
    (_, ny, nx), (rows, bend, dz), columns = shape, beam, tracks[0].shape[1]
    for task in range(first, stop):
        view, block = divmod(task, counts.shape[1])
        start, slope, along_x, length = tracks[0][view], tracks[1][view], tracks[2][view], tracks[3][view]
        uy, ux, u0 = matrices[view, 0, 1], matrices[view, 0, 2], matrices[view, 0, 3]
        wy, wx, w0 = matrices[view, 2, 1], matrices[view, 2, 2], matrices[view, 2, 3]
        out, count, line_start, z, y = entries[view, block], 0, -nx, 0, 0.0
        reach = max(abs(uy), abs(ux))
        for n in range(block * _BLOCK, min((block + 1) * _BLOCK, len(voxels))):
            if voxels[_U(n)] >= line_start + nx:
                line = voxels[n] // nx
                line_start, z, y = line * nx, line // ny, float(line % ny)
            x = float(voxels[_U(n)] - line_start)
            u = uy * y + ux * x + u0
            if wy or wx:
                w = wy * y + wx * x + w0
                u /= w
                reach = max(abs(uy - u * wy), abs(ux - u * wx)) / (w - max(abs(wy), abs(wx)))
                u = math.atan(u * bend) / bend if bend else u
            u += (columns + 1) / 2
            for column in range(
                int(min(max(u - reach, 0.0), columns)), int(max(min(u + reach - 1e-9, columns), 0.0)), 2
            ):
                # At the detector's end the pair steps back, and its first pixel is another pair's.
                k = min(column, columns - 2)
                low, plane_low = _crossing(start, slope, along_x, k, y, x)
                high, plane_high = _crossing(start, slope, along_x, k + 1, y, x)
                low = low if k == column else 0.0
                if not len(heights):
                    count = _add(out, count, n, z * columns + k, low * length[_U(k)], high * length[_U(k + 1)])
                    continue
                a, b = heights[view, k], heights[view, k + 1]
                top, bottom = float(rows), -1.0
                for height, plane, weight in ((a, plane_low, low), (b, plane_high, high)):
                    if weight > 0:
                        density, below = (1 / (height[2] + height[3] * plane), z - height[0] - height[1] * plane)
                        top, bottom = min(top, (below - 1) * density), max(bottom, (below + 1) * density)
                for row in range(int(max(top + 1, 0.0)), int(min(bottom + 1, rows))):
                    if count == len(out):
                        raise RuntimeError("a voxel meets more detector rows than this beam should allow")
                    near = low * _row_weight(a, length[_U(k)], dz, plane_low, row, z)
                    far = high * _row_weight(b, length[_U(k + 1)], dz, plane_high, row, z)
                    count = _add(out, count, n, row * columns + k, near, far)
        counts[view, block] = count


@kernel
def _forward(entries: np.ndarray, counts: np.ndarray, x: np.ndarray, y: np.ndarray, first: int, stop: int) -> None:
    """A task owns some views."""
    for view in range(first, stop):
        out = y[view]
        out[:] = 0
        for block in range(counts.shape[1]):
            listed = entries[view, block]
            for n in range(counts[view, block]):
                entry = listed[n]
                value, pixel = x[entry.voxel], _U(entry.pixel)
                out[pixel] += entry.low * value
                out[pixel + _U(1)] += entry.high * value


@kernel
def _adjoint(entries: np.ndarray, counts: np.ndarray, y: np.ndarray, x: np.ndarray, first: int, stop: int) -> None:
    """A task owns some blocks of voxels, and adds to them."""
    for block in range(first, stop):
        for view in range(len(y)):
            listed, values = entries[view, block], y[view]
            for n in range(counts[view, block]):
                entry = listed[n]
                pixel = _U(entry.pixel)
                x[entry.voxel] += entry.low * values[pixel] + entry.high * values[pixel + _U(1)]


class Lister:
    """What every list of voxels needs from a planar or upright beam."""

    def __init__(self, rays: Rays) -> None:
        self.rays, self.matrices = rays, rays.poses.to_detector()
        reached, _, depth = np.moveaxis(self.matrices @ corners(rays.shape, 1), 1, 0)
        slopes = np.abs(self.matrices[:, :, 1:3]).max(axis=2)
        reach = (slopes[:, 0] + np.abs(reached / depth).max(axis=1) * slopes[:, 2]) / depth.min(axis=1)
        pairs, rows = (math.ceil(float(reach.max()) + 1e-6), 1 if rays.kind == "planar" else 2 * rays.rows_per_voxel)
        self.most = pairs * (1 if rays.kind == "planar" else math.ceil(rows) + 3)
        """Room for one voxel's entries in one view."""
        self.typical = max(1, float(np.median(slopes[:, 0] / depth.mean(axis=1)))) * rows

    def pair(self, voxels: Voxels) -> "MaskedPair | None":
        """Return the pair for some voxels, unless projecting the whole volume would be as quick."""
        rays, per_view = self.rays, len(voxels.flat) * self.typical
        keep = per_view * voxels.views <= _KEPT_ENTRIES
        whole = _WHOLE["upright" if rays.kind == "upright" else "stack" if rays.shape[0] > 2 else "slice"]
        quicker = voxels.share * self.typical * (_APPLY + _LIST / (_USES if keep else 1)) < whole
        fits = rays.poses.columns > 1 and max(len(voxels.flat), math.prod(rays.poses.shape[1:])) < 2**32
        return MaskedPair(self, voxels.flat, keep) if quicker and fits and self.most <= 32 and per_view else None


class MaskedPair:
    """Projects a list of voxels."""

    def __init__(self, lister: Lister, voxels: np.ndarray, keep: bool) -> None:
        self._lister, self._voxels = lister, voxels
        self._kept = [self._listed(slice(0, len(lister.matrices)))] if keep else None

    def _listed(self, views: slice) -> tuple[slice, np.ndarray, np.ndarray]:
        lister, rays, tracks = self._lister, self._lister.rays, self._lister.rays.tracks
        counts = np.empty((len(lister.matrices[views]), -(-len(self._voxels) // _BLOCK)), np.int64)
        entries = np.empty((*counts.shape, min(_BLOCK, len(self._voxels)) * lister.most + 2), _ENTRY)
        table = tuple(part[views] for part in (tracks.start, tracks.slope, tracks.along_x, tracks.length))
        heights = np.empty((0, 0, 4)) if rays.kind == "planar" else rays.heights[views]
        beam = lister.matrices[views], (rays.poses.rows, rays.poses.bend, rays.voxel_size[0])
        spread(
            _list,
            counts.size,
            10 * len(counts) * len(self._voxels),
            self._voxels,
            rays.shape,
            table,
            heights,
            *beam,
            entries,
            counts,
        )
        return views, entries, counts

    def _lists(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        if self._kept:
            return iter(self._kept)
        step = max(2, _PASSING_ENTRIES // len(self._voxels))
        return (self._listed(slice(v, v + step)) for v in range(0, len(self._lister.matrices), step))

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        for views, entries, counts in self._lists():
            spread(_forward, len(counts), len(counts) * x.size, entries, counts, x, out[views].reshape(len(counts), -1))

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        for views, entries, counts in self._lists():
            values = frozen(y[views].reshape(len(counts), -1))
            spread(_adjoint, counts.shape[1], len(counts) * out.size, entries, counts, values, out)
