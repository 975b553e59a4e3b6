"""Launching the matched pairs."""

import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from tomogpu.backends.base import Array
from tomogpu.backends.cuda import layout
from tomogpu.backends.cuda.launch import launch, launch_blocks, launch_each
from tomogpu.backends.cuda.tables import Constants, Tables
from tomogpu.geometry.rays import Rays


class CudaPair:
    """What the pairs share: the rays, and their constants on the device."""

    def __init__(self, rays: Rays) -> None:
        self.rays, self.tables = rays, Tables(rays)
        self.work = max(rays.poses.rows * rays.poses.columns * max(rays.shape[1:]), math.prod(rays.shape))
        """About the updates in one view: by its rays' crossings or by the voxels, whichever are more."""


class PlanarPair(CudaPair):
    """One slice, or a stack."""

    def forward(self, x: Array, out: Array) -> None:
        (nz, ny, nx), (views, _, columns) = x.shape, out.shape
        tracks = self.tables.current().tracks
        step = layout.STACKED * min(max(1, layout.SCRATCH // (layout.STACKED * ny * nx)), 65535)
        for first in range(0, nz, step):
            part = x[first : first + step]
            name, images = layout.plane_images(x.shape, len(part))
            layout.pack_planes(name, part, images)
            for batch in layout.view_batches(views, len(part) * columns * max(ny, nx)):
                y = out[batch]
                blocks = layout.along_columns(columns, len(y), len(images[0]), min(ny, nx), layout.NEIGHBOURS)
                launch_blocks(f"{name}_forward", *blocks, *images, tracks[batch], y, first, *y.shape, *part.shape)

    def adjoint(self, y: Array, out: Array) -> None:
        (nz, _, nx), stacked = out.shape, len(out) > 2
        name, groups = ("stack", -(-nz // layout.DEPTH)) if stacked else ("slice", nz)
        for batch in layout.deep_batches(len(y), y[0].size):
            part, table = y[batch], self.tables.current().of(batch)
            packed = layout.slices_innermost(part) if stacked else part
            arguments = (packed, table.tracks, table.matrices, self.rays.poses.bend, out, len(part), y.shape[2])
            for top, lines in layout.tiles(out.shape, len(part) * self.work // out.size, 2 * layout.SQUARES[1]):
                threads = -(-nx // 2), -(-lines // 2), groups
                launch(f"{name}_adjoint", threads, layout.SQUARES, *arguments, *out.shape, batch.start > 0, top)
            del packed, arguments


class UprightPair(CudaPair):
    """Cone beam on a circle or a helix, and any other beam whose detector columns are vertical."""

    @property
    def pad(self) -> int:
        """The rows beyond the detector that the adjoint may read."""
        return math.ceil(2 * self.rays.rows_per_voxel) + 3

    def forward(self, x: Array, out: Array) -> None:
        volume, (views, rows, columns) = layout.z_innermost(x), out.shape
        for batch in layout.view_batches(views, self.work):
            y, table = out[batch], self.tables.current().of(batch)
            arguments = (volume, table.tracks, table.heights, self.rays.voxel_size[0], y, rows, columns, *x.shape)
            launch_blocks(
                "upright_forward", *layout.along_z(len(y), columns, rows, planes=min(x.shape[1:])), *arguments
            )

    def adjoint(self, y: Array, out: Array) -> None:
        (views, rows, columns), pad, add = y.shape, self.pad, False
        for batch in layout.deep_batches(views, columns * (rows + 2 * pad)):
            packed, table = (layout.rows_innermost(y[batch], pad), self.tables.current().of(batch))
            grid, rays = (len(packed), columns, -(-rows // 64)), (table.tracks, table.heights)
            launch_blocks("upright_weigh", grid, (64, 1), packed, *rays, self.rays.voxel_size[0], pad, rows)
            for along_x, count in enumerate(self.tables.on_host().axes[batch].sum(axis=0).tolist()):
                if count:
                    self._add_rays(packed, table, out, along_x, count, add)
                    add = True
            del packed

    def _add_rays(self, packed: Array, table: Constants, out: Array, along_x: int, views: int, add: bool) -> None:
        """Gather the rays along one axis, which so many `views` have."""
        nz, ny, nx = out.shape
        size, planes = (ny, nx) if along_x else (nx, ny)
        name = "dense_adjoint" if self.rays.rows_per_voxel > 1.5 else "upright_adjoint"
        arrays = packed, table.tracks, table.heights, table.matrices, table.axes, out
        sizes = len(packed), self.pad, *self.rays.poses.shape[1:], *out.shape
        for start, count in layout.tiles((nz, size, planes), views * self.work // out.size, layout.RUN):
            blocks = layout.along_z(-(-count // layout.RUN), planes, nz, fewest=layout.RUN)
            launch_blocks(name, *blocks, *arrays, *sizes, along_x, add, start)


class GeneralPair(CudaPair):
    """Rolled and tilted detectors, and rays steeper than the voxels' diagonal."""

    def forward(self, x: Array, out: Array) -> None:
        volume, (views, rows, columns) = layout.z_innermost(x), out.shape
        for batch in layout.view_batches(views, 2 * self.work):
            y = out[batch]
            arguments = (volume, self.tables.current().poses[batch], y, rows, columns, *x.shape)
            launch_blocks("general_forward", *layout.along_z(len(y), columns, rows, per_thread=1), *arguments)

    def adjoint(self, y: Array, out: Array) -> None:
        views, rows, columns = y.shape
        # The rays' tables may take the room that the way forward takes for its copy of the volume.
        step = min(max(max(layout.SCRATCH, out.size) // (6 * rows * columns), 1), 16 * layout.DEEP_BATCH)
        for batch in (slice(first, first + step) for first in range(0, views, step)):
            part, table = y[batch], self.tables.current().of(batch)
            rays = [cupy.empty((part.size, n), np.float32) for n in (4, 2)]
            launch_each("general_table", part.size, part, table.poses, *rays, part.size, rows, columns)
            arguments = (*rays, table.matrices, out, *part.shape, *out.shape, batch.start > 0)
            for top, lines in layout.tiles(out.shape, 4 * len(part) * self.work // out.size, 2 * layout.SQUARES[1]):
                threads = tuple(-(-n // 2) for n in (out.shape[2], lines, len(out)))
                launch("general_adjoint", threads, layout.SQUARES, *arguments, top)
            del rays, arguments


class MaskedPair:
    """A list of voxels in a planar or upright beam."""

    def __init__(self, whole: CudaPair, voxels: Array, dot: Callable[[Array, Array], Any]) -> None:
        self._rays, self._tables, self._voxels, self.dot = whole.rays, whole.tables, voxels, dot
        self.longest = math.hypot(*whole.rays.voxel_size)

    def beam(self, views: slice | Array, count: int) -> tuple[Any, ...]:
        """Return the kernels' last arguments, for a range of so many views, or for those that an array names."""
        rays, table, ranged = self._rays, self._tables.current(), isinstance(views, slice)
        table = table.of(views) if ranged else table
        constants = table.tracks, table.heights, table.matrices, rays.poses.bend, rays.voxel_size[0]
        return (*constants, None if ranged else views, count, *rays.poses.shape[1:], *rays.shape)

    def forward(self, x: Array, out: Array) -> None:
        unit = self.dot(x, x), self.longest
        for batch in layout.view_batches(len(out), 16 * x.size, 2 * math.prod(out.shape[1:])):
            y = out[batch]
            sums, beam = cupy.zeros(y.shape, np.int64), self.beam(batch, len(y))
            launch_each("masked_forward", x.size, x, self._voxels, x.size, *unit, sums, *beam)
            launch_each("masked_finish", y.size, sums, *unit, y, y.size)

    def adjoint(self, y: Array, out: Array) -> None:
        for batch in layout.view_batches(len(y), 8 * out.size):
            beam = self.beam(batch, batch.stop - batch.start)
            launch_each("masked_adjoint", out.size, y[batch], self._voxels, out.size, out, batch.start > 0, *beam)
