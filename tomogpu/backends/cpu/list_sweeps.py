"""SART on a list of voxels whose weights are kept. The data stay in the lines that the list's entries point to."""

from typing import Any

import numpy as np

from tomogpu.backends.cpu import layout, masked
from tomogpu.backends.cpu.jit import LANES, kernel
from tomogpu.backends.cpu.listing import BLOCK, Listed
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.steps import updated
from tomogpu.backends.cpu.vector import load, peek, poke, store
from tomogpu.backends.sweeps import Sweeps
from tomogpu.common.threads import spread


@kernel
def _residuals(
    listed: Listed, x: np.ndarray, views: np.ndarray, data: np.ndarray, out: np.ndarray, first: int, stop: int
) -> None:
    """Set `out`, ``(view, pixel, 2)``, to each ray's length times its scaled residual, and to its length."""
    pairs = aligned(2 * out.shape[1])
    for n in range(first, stop):
        masked.sum_view(listed, views[n], x, pairs)
        y, scales, lengths = data[0, views[n]], data[1, views[n]], data[2, views[n]]
        for k in range(1, out.shape[1]):
            out[n, k, 0] = (y[k] - (pairs[2 * k - 1] + pairs[2 * k]) * lengths[k]) * scales[k] * lengths[k]
            out[n, k, 1] = lengths[k]


@kernel
def _update(
    listed: Listed, x: np.ndarray, views: np.ndarray, rays: np.ndarray, numbers: tuple[Any, ...], first: int, stop: int
) -> None:
    """A task is a block of voxels."""
    sums = aligned(1, 2, BLOCK)
    for block in range(first, stop):
        clear(sums)
        for n, view in enumerate(views):
            own = rays[n]
            for e in range(listed.first[view, block], listed.stop[view, block]):
                entry = listed.entries[np.uint64(e)]
                at, pixel, low, high = entry.voxel & (BLOCK - 1), 2 * np.int64(entry.pixel), entry.low, entry.high
                poke(sums, at, peek(sums, at) + low * peek(own, pixel) + high * peek(own, pixel + 2))
                poke(
                    sums, BLOCK + at, peek(sums, BLOCK + at) + low * peek(own, pixel + 1) + high * peek(own, pixel + 3)
                )
        for k in range(0, min(BLOCK, len(x) - block * BLOCK), LANES):
            at = block * BLOCK + k
            store(x, at, updated(load(x, at), load(sums, k), load(sums, BLOCK + k), numbers))


class ListSweeps:
    """See `Sweeper`."""

    def __init__(self, pair: masked.MaskedPair, listed: Listed, sweeps: Sweeps) -> None:
        self._listed, self._sweeps = listed, sweeps
        self._work = 3 * float((listed.stop - listed.first).sum()) / len(sweeps.y)
        lines = [pair.in_lines(sweeps.y), pair.in_lines(sweeps.scales), pair.in_lines(np.ones_like(sweeps.y), True)]
        self._data = np.reshape(lines, (3, len(sweeps.y), -1))
        self._rays = layout.zeros(sweeps.largest, self._data.shape[2], 2)

    def load(self, x: np.ndarray) -> None:
        self._x = layout.zeros(len(x))
        self._x[...] = x

    def store(self, x: np.ndarray) -> None:
        x[...] = self._x

    def sweep(self, order: np.ndarray) -> None:
        listed, sweeps = self._listed, self._sweeps
        for views in (sweeps.subsets[k] for k in order):
            work, given = self._work * len(views), (listed, self._x, views)
            spread(_residuals, len(views), work, *given, self._data, self._rays)
            spread(_update, listed.first.shape[1], work, *given, self._rays, sweeps.numbers(len(views)))
