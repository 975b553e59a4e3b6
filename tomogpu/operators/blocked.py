"""The projection of a volume that lies in blocks: each slab, with the views and the detector rows that it reaches."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from tomogpu import backends
from tomogpu.backends import Array
from tomogpu.backends.blocks.array import Blocked, Long, even_edges
from tomogpu.backends.blocks.backend import BlockedBackend
from tomogpu.backends.blocks.pools import Piece, Pool, Task
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import Grid, as_volume, slab
from tomogpu.geometry.poses import Poses
from tomogpu.geometry.rays import corners, in_indices
from tomogpu.geometry.sampling import Sampling, slice_positions
from tomogpu.operators.binding import Binding
from tomogpu.operators.matrix import Matrix
from tomogpu.operators.models import projection_of
from tomogpu.operators.projection import Projection
from tomogpu.operators.projector import Projector

# The share of a task's room for a slab's rows, of which the kernels make copies; and for a volume that stays whole.
_ROWS, _WHOLE = 0.12, 0.02


class Reach(NamedTuple):
    """Some views and rows that see a slab, with their poses, and the slab as they see it."""

    block: int
    views: np.ndarray
    rows: slice
    poses: Poses
    grid: Grid
    model: str


def reach_of(poses: Poses, grid: Grid, model: str, block: int, slices: slice) -> Reach | None:
    """Return all that sees some slices; None if nothing does."""
    own, views = slab(grid, slices.start, slices.stop), np.arange(poses.shape[0])
    if poses.planar:
        near = slice_positions(poses, own) - (own.shape[0] - 1) / 2
        margin = 0.5 + 0.5 * max(poses.pixel_at_axis()[0] / grid.voxel_size[0] * 0.999 - 1, 0)
        seen = np.flatnonzero(np.abs(near) < own.shape[0] / 2 + margin - 1e-6)
        first, stop = (int(seen[0]), int(seen[-1]) + 1) if len(seen) else (0, 0)
    else:
        _, row, depth = np.moveaxis(in_indices(poses, own).to_pixels() @ corners(own.shape, 1), 1, 0)
        row = row / np.maximum(depth, 1e-9)
        views = np.flatnonzero((row.max(axis=1) > -1) & (row.min(axis=1) < poses.rows))
        first, stop = (
            max(math.floor(row[views].min(initial=poses.rows)), 0),
            min(math.ceil(row[views].max(initial=-1)) + 1, poses.rows),
        )
    if stop <= first:
        return None
    shift = (first + stop - poses.rows) / 2
    if poses.planar:
        own = replace(own, offset=(own.offset[0] + shift * poses.pixel_at_axis()[0], *own.offset[1:]))
    poses = replace(poses, rows=stop - first, middle=poses.middle + (0 if poses.planar else shift) * poses.row_step)
    return Reach(block, views, slice(first, stop), poses.subset(views), own, model)


def _matrix(name: str, reach: Reach) -> Projection:
    A = projection_of(backends.select(name), Sampling.of(reach.poses, reach.grid, reach.model))
    return A.holding(4 * (math.prod(A.x_shape) + math.prod(A.y_shape)))


def _forward(name: str, reach: Reach, cuts: list[slice], x: np.ndarray, voxels: Any = None) -> tuple[None, list[Any]]:
    if voxels is not None:
        x, values = np.zeros(reach.grid.shape, np.float32), x
        x.ravel()[voxels] = values
    A = _matrix(name, reach)
    y = A.backend.to_host(A.forward(A.backend.asarray(x)))
    return None, [y[:, cut] for cut in cuts]


def _summed(shape: tuple[int, ...], places: list[Any], *parts: np.ndarray) -> tuple[None, list[Any]]:
    total = np.zeros(shape, np.float32)
    for (views, rows), part in zip(places, parts, strict=True):
        total[views, rows] += part
    return None, [total]


def _adjoint(name: str, reach: Reach, listed: bool, adds: bool, *parts: np.ndarray) -> tuple[None, list[Any]]:
    A, rows = _matrix(name, reach), parts[listed + adds :]
    x = A.backend.to_host(A.adjoint(A.backend.asarray(np.concatenate(rows, axis=1) if len(rows) > 1 else rows[0])))
    x = x.take(parts[0]) if listed else x
    return None, [np.add(x, parts[listed], out=x) if adds else x]


def _as_slice(views: np.ndarray) -> Any:
    return slice(int(views[0]), int(views[-1]) + 1) if views[-1] - views[0] == len(views) - 1 else views


class BlockedProjection(Matrix):
    """Volumes are cut along z, and projections along their rows, so a block needs only its near neighbours."""

    backend: BlockedBackend

    def __init__(
        self, backend: BlockedBackend, poses: Poses, grid: Grid, model: str, voxels: Blocked | None = None
    ) -> None:
        self.model = model
        self.backend, self._poses, self._grid, self._voxels = backend, poses, grid, voxels
        self.x_shape = (Long(grid.shape[0]), *grid.shape[1:]) if voxels is None else voxels.shape
        self.y_shape, self.voxel_size = (poses.shape[0], Long(poses.rows), poses.columns), grid.voxel_size

    @cached_property
    def _rounds(self) -> list[list[Reach]]:
        """The slabs' views in batches that fit a task. In each round, a slab has at most one."""
        pool, rounds = self.backend.pool, list[list[Reach]]()
        edges = even_edges(self._grid.shape[0], pool.count)
        for block in range(pool.count):
            if reach := reach_of(self._poses, self._grid, self.model, block, slice(edges[block], edges[block + 1])):
                count = min(math.ceil(4 * math.prod(reach.poses.shape) / (_ROWS * pool.room)), len(reach.views))
                for k, some in enumerate(np.array_split(np.arange(len(reach.views)), count)):
                    rounds += [[]] if k == len(rounds) else []
                    rounds[k].append(reach._replace(views=reach.views[some], poses=reach.poses.subset(some)))
        return rounds

    def placed(self, array: Array, shape: tuple[int, ...]) -> Array:
        return array if isinstance(array, Blocked) else self.backend.xp.broadcast_to(array.reshape(shape), shape)

    def forward(self, x: Array, out: Array | None = None) -> Array:
        x, pool, tasks = self.placed(x, self.x_shape), self.backend.pool, list[Task]()
        out = Blocked(pool, self.y_shape, np.float32) if out is None else out
        name, parts = pool.new_name(), [list[Any]() for _ in range(pool.count)]
        for reach in sorted((reach for some in self._rounds for reach in some), key=lambda reach: reach.block):
            cuts, results = [], []
            for piece in out.pieces(reach.rows):
                rows = range(out.edges[piece.block], out.edges[piece.block + 1])[piece.part]
                cuts.append(slice(rows.start - reach.rows.start, rows.stop - reach.rows.start))
                size = piece.size // len(out) * len(reach.views)
                results.append(Piece((name, len(tasks), piece.block), reach.block, 0, size=size))
                parts[piece.block].append((results[-1], (_as_slice(reach.views), piece.part)))
            given = [array.piece(reach.block) for array in (x, self._voxels) if array is not None]
            tasks.append(Task(reach.block, partial(_forward, self.backend.name, reach, cuts), given, results))
        try:
            pool.run(tasks)
            shapes = ((len(out), span.stop - span.start, out.shape[2]) for span in out.spans())
            pool.run([
                Task(k, partial(_summed, shape, [at for _, at in own]), [part for part, _ in own], [out.piece(k)])
                for k, (shape, own) in enumerate(zip(shapes, parts, strict=True))
            ])  # fmt: skip
        finally:
            pool.drop([piece.key for task in tasks for piece in task.results])
        return out

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        y, listed = self.placed(y, self.y_shape), self._voxels is not None
        if out is None:
            out = Blocked(
                self.backend.pool, self.x_shape, np.float32, None if self._voxels is None else self._voxels.edges
            )
        out.constant(0)
        for k, some in enumerate(self._rounds):
            tasks = []
            for reach in some:
                own = [array.piece(reach.block) for array in (self._voxels, out if k else None) if array is not None]
                rows = [
                    p._replace(size=p.size // len(y) * len(reach.views))
                    for p in y.pieces(reach.rows, _as_slice(reach.views))
                ]
                function = partial(_adjoint, self.backend.name, reach, listed, k > 0)
                tasks.append(Task(reach.block, function, [*own, *rows], [out.piece(reach.block)]))
            self.backend.pool.run(tasks)
        return out

    def row_sums(self) -> Array:
        if self._voxels is None:
            return super().row_sums()
        return self.above_ringing(self.forward(self._voxels.like(np.float32).constant(1)))

    def subset(self, views: np.ndarray) -> "BlockedProjection":
        return BlockedProjection(self.backend, self._poses.subset(views), self._grid, self.model, self._voxels)

    def restrict(self, voxels: Array) -> "BlockedProjection":
        return BlockedProjection(self.backend, self._poses, self._grid, self.model, voxels)

    def other(self, poses: Poses, grid: Grid, whole: bool = False) -> Matrix:
        """See `Projection.other`."""
        pool, volume = self.backend.pool, as_volume(grid)
        small = 4 * (math.prod(volume.shape) + math.prod(poses.shape)) < _WHOLE * pool.room
        if whole or small or min(volume.shape[0], poses.rows) < 2 * pool.count:
            return projection_of(self.backend, Sampling.of(poses, grid, self.model))
        return BlockedProjection(self.backend, poses, volume, self.model)


def in_blocks(A: Projector, pool: Pool) -> Projector:
    """Return the projector whose arrays lie in the blocks of a pool. Its methods take and return such arrays."""
    matrix = BlockedProjection(BlockedBackend(pool, A.backend), poses_of(A.geometry), A.grid, A.model)
    return A._bound(Binding(matrix, matrix.x_shape, matrix.y_shape))
