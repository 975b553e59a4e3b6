"""The matched pair for a list of voxels, whose work follows the length of the list.

The weights are listed first, and then applied. The lists are kept if they fit, as a solver applies them many times.
"""

import math
from collections.abc import Iterator

import numpy as np

from tomogpu.backends.base import Voxels
from tomogpu.backends.cpu import layout, stack, upright
from tomogpu.backends.cpu.jit import kernel
from tomogpu.backends.cpu.listing import PAD, Listed, Lister
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.vector import add_pair, peek
from tomogpu.common.machine import spare_memory
from tomogpu.common.threads import spread

# For the views that are taken at a time: the bytes of lists that are not kept, and the pixels.
_PASSING_BYTES, _PASSING_PIXELS = 2**25, 2**22
# Processor cycles, roughly: per entry to list and to apply it; per voxel and view of a whole projection; and per
# voxel, to place the list in a volume and lay that out.
_LIST, _APPLY, _USES, _PLACE = 12, 6, 8, 8
_WHOLE = {"slice": 1.8, "stack": 0.6, "upright": 2.2}


@kernel
def sum_view(listed: Listed, view: int, x: np.ndarray, pairs: np.ndarray) -> None:
    """Sum a view's entries. Each pair of pixels has sums of its own, as one that overlaps the last would wait."""
    entries = listed.entries
    clear(pairs)
    for block in range(listed.first.shape[1]):
        for n in range(listed.first[view, block], listed.stop[view, block]):
            entry = entries[np.uint64(n)]
            add_pair(pairs, 2 * np.int64(entry.pixel), entries, n, peek(x, entry.voxel))


@kernel
def _forward(listed: Listed, x: np.ndarray, y: np.ndarray, first: int, stop: int) -> None:
    """A task owns some views."""
    pairs = aligned(2 * y.shape[1])
    for view in range(first, stop):
        sum_view(listed, view, x, pairs)
        out = y[view, 1:]
        for k in range(len(out)):
            out[k] = pairs[2 * k + 1] + pairs[2 * k + 2]


@kernel
def _adjoint(listed: Listed, y: np.ndarray, x: np.ndarray, first: int, stop: int) -> None:
    """A task owns some blocks of voxels, and adds to them."""
    entries, starts, stops = listed
    for block in range(first, stop):
        for view in range(len(y)):
            values = y[view]
            for n in range(starts[view, block], stops[view, block]):
                entry = entries[np.uint64(n)]
                pixel = np.int64(entry.pixel)
                x[entry.voxel] += entry.low * peek(values, pixel) + entry.high * peek(values, pixel + 1)


def pair_for(lister: Lister, voxels: Voxels) -> "MaskedPair | None":
    """Return the pair for some voxels, unless projecting the whole volume would be as quick, or memory is short."""
    rays, count = lister.rays, len(voxels.flat)
    if not (lister.precise and 0 < count < 2**32):
        return None
    # An entry has 16 bytes, and a voxel's place 12.
    per_view, room = 16 * count * lister.typical, spare_memory() - 12 * count
    keep = per_view * voxels.views <= room
    whole = _WHOLE["upright" if not lister.planar else "stack" if rays.shape[0] >= stack.FEWEST else "slice"]
    cost = voxels.share * lister.typical * (_APPLY + _LIST / (_USES if keep else 1))
    step = _PASSING_PIXELS // math.prod(lister.lines)
    step = max(step if keep else min(step, int(min(room / 2, _PASSING_BYTES) / per_view)), 2)
    # One list is still held while the next is made.
    fits = keep or 2 * min(step, rays.poses.shape[0]) * per_view <= room
    return MaskedPair(lister, voxels, step, keep) if fits and cost < whole + _PLACE / rays.poses.shape[0] else None


class MaskedPair:
    """Projects a list of voxels, `step` views at a time."""

    def __init__(self, lister: Lister, voxels: Voxels, step: int, keep: bool) -> None:
        self._lister, self._voxels = lister, voxels
        self._parts = [slice(v, v + step) for v in range(0, lister.rays.poses.shape[0], step)]
        self._kept = [lister(voxels, part) for part in self._parts] if keep else None

    @property
    def whole_list(self) -> Listed | None:
        """The entries of all views, if they are kept in one list."""
        return self._kept[0] if self._kept and len(self._kept) == 1 else None

    def _lists(self) -> Iterator[tuple[slice, Listed]]:
        """Yield some views, and their list."""
        for k, part in enumerate(self._parts):
            yield part, self._kept[k] if self._kept else self._lister(self._voxels, part)

    def in_lines(self, y: np.ndarray, weighed: bool = False, views: slice = slice(None)) -> np.ndarray:
        """Return these views' projections in the list's lines; if `weighed`, times the rays' lengths."""
        rays, lines = self._lister.rays, np.zeros((len(y), *self._lister.lines), np.float32)
        if self._lister.planar:
            np.multiply(y, rays.tracks.length[views, None] if weighed else 1, out=lines[self._lister.inside])
        else:
            layout.transpose(y, lines[self._lister.inside])
            if weighed:
                upright.weigh(rays, lines, PAD, views)
        return lines

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        rays, x = self._lister.rays, np.ascontiguousarray(x)
        for part, listed in self._lists():
            lines = np.zeros((len(listed.first), *self._lister.lines), np.float32)
            spread(_forward, len(lines), 3 * len(listed.entries), listed, x, lines.reshape(len(lines), -1))
            if self._lister.planar:
                np.multiply(lines[self._lister.inside], rays.tracks.length[part, None], out=out[part])
            else:
                upright.weigh(rays, lines, PAD, part)
                layout.transpose(lines[self._lister.inside], out[part])

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out.view(np.uint8).fill(0)  # several times as fast as for floats
        for part, listed in self._lists():
            lines = self.in_lines(y[part], True, part)
            spread(_adjoint, listed.first.shape[1], 3 * len(listed.entries), listed, lines.reshape(len(lines), -1), out)
