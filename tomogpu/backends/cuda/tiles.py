"""Launching the tiled back projection: level by level, for as many of the largest tiles as the scratch holds."""

import math
from typing import NamedTuple

import cupy
import numpy as np

from tomogpu.backends.base import Array
from tomogpu.backends.cuda import layout
from tomogpu.backends.cuda.launch import launch, launch_blocks
from tomogpu.backends.merging import SIDES, SLICES, Group, Level, extents, window_columns

# The columns that a thread writes.
_RUN = 16
_ALONG_WINDOW = (128, 1, 1)
_QUARTER = (4, SIDES[-1], SIDES[-1] // 4)


class _Stage(NamedTuple):
    """The windows of the sources, or those of a level."""

    side: int
    views: int
    matrices: Array
    margin: int
    wide: int
    samples: Array
    firsts: Array


def _links(level: Level) -> tuple[Array, Array]:
    """Return where each source goes, and the range of sources for each kept view."""
    return cupy.asarray(np.c_[level.before, level.share], np.float32), cupy.asarray(level.ranges, np.float32)


def add_group(
    filtered: Array, matrices: np.ndarray, table: Array, planar: bool, out: Array, group: Group, room: float
) -> None:
    """Add a group's views to `out`, with a scratch that takes a part of the `room`. `table` has the `matrices`."""
    nz, ny, nx = out.shape
    largest = group.levels[0].side
    tiles = -(-ny // largest) * -(-nx // largest)
    y = layout.rows_innermost(cupy.take(filtered, cupy.asarray(group.taken, np.int64), 0), 0)
    bounds = extents(matrices, out.shape, group, min(nz, SLICES))
    tall = min(nz, SLICES) + 2 if planar else bounds.rows
    # A thread reads and writes whole runs, and so goes a little beyond a window.
    widths = [_RUN * (-(-columns // _RUN) + 2) for columns in window_columns(group, bounds)]
    layers = [(largest, group.views, group.margin), *((own.side, own.views, own.margin) for own in group.levels)]
    windows = [(largest // side) ** 2 * len(views) for side, views, _ in layers]
    together = int(np.clip(min(layout.SCRATCH, room / 16) // (np.dot(windows, widths) * tall), 1, min(tiles, 1000)))
    stages = [
        _Stage(
            side,
            len(views),
            cupy.take(table, cupy.asarray(views, np.int64), 0),
            margin,
            wide,
            cupy.zeros(together * count * wide * tall, np.float32),
            cupy.zeros(together * count, np.int32),
        )
        for (side, views, margin), wide, count in zip(layers, widths, windows, strict=True)
    ]
    links = [_links(level) for level in group.levels]

    for z in range(0, nz, SLICES):
        own = out[z : z + SLICES]
        rows = table[group.reference], int(planar), z - nz // 2, bounds.rise
        for first in range(0, tiles, together):
            count = min(together, tiles - first)
            where = first, largest, ny, nx
            old = stages[0]
            written = old.samples, old.firsts, old.wide, tall, old.margin
            threads = tall * old.wide // _RUN, old.views, count
            launch("tiles_cut", threads, _ALONG_WINDOW, y, *y.shape[1:], old.matrices, *rows, *written, *where)
            for new, link in zip(stages[1:], links, strict=True):
                read = old.samples, old.firsts, old.wide, old.side, old.views, old.matrices
                written = new.samples, new.firsts, new.wide, tall, new.margin
                threads = tall * new.wide // _RUN, new.views, count * (largest // new.side) ** 2
                launch("tiles_merge", threads, _ALONG_WINDOW, *read, *link, new.matrices, *written, new.side, *where)
                old = new
            blocks = threads[2], 4, math.ceil(len(own) / (_QUARTER[0] * layout.DEPTH))
            merged = old.samples, old.firsts, old.wide, tall, old.views, old.matrices
            launch_blocks("tiles_back_project", blocks, _QUARTER, *merged, *rows, own, first, largest, *own.shape)
