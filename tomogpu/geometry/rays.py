"""The rays of a beam in a grid's index coordinates, and the tables that the kernels read.

Here a point is (z, y, x) in voxel indices, and everything is float64. Joseph's model steps along
a ray's main axis, one plane of voxels at a time, and interpolates linearly within each plane.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from tomogpu.geometry.grid import Grid
from tomogpu.geometry.poses import Poses

# An axis becomes the main one only if it leads by this factor, with y before x before z. A ray at
# exactly 45° then takes the same axis in any precision.
TIE = 1 + 2.0**-16


def main_axis(direction: np.ndarray) -> np.ndarray:
    """Return the axis (0 for z, 1 for y, 2 for x) along which each ray steps."""
    z, y, x = np.abs(np.moveaxis(direction, -1, 0))
    return np.where(z > TIE * np.maximum(y, x), 0, np.where(x > TIE * y, 2, 1))


def in_indices(poses: Poses, grid: Grid) -> Poses:
    """Return poses given in lengths (x, y, z) in the index coordinates (z, y, x) of a volume's grid."""
    scale = np.array([-1, -1, 1]) / grid.voxel_size
    origin = (np.array(grid.shape) - 1) / 2 - scale * grid.offset
    return replace(
        poses,
        source=poses.source[:, ::-1] * scale + (0 if poses.parallel else origin),
        middle=poses.middle[:, ::-1] * scale + origin,
        column_step=poses.column_step[:, ::-1] * scale,
        row_step=poses.row_step[:, ::-1] * scale,
    )


def corners(shape: tuple[int, ...], margin: float = 0.0) -> np.ndarray:
    """Return the corner voxels of a volume, moved out by `margin`, as columns ``(z, y, x, 1)``."""
    return np.array(list(itertools.product(*((-margin, n - 1 + margin) for n in shape), [1]))).T


def is_oblique(matrices: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Say whether a voxel's column or depth depends on its slice, as they do about an axis that is not z."""
    column, _, depth = np.abs(matrices[:, :, 0]).max(axis=0) * shape[0] / np.abs(matrices[:, 2] @ corners(shape)).max()
    return bool(column > 1e-3 or depth > 1e-6)


def centred(matrices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return matrices, as float32, that take voxel positions counted from ``size // 2``."""
    shifted = matrices.copy()
    shifted[..., 3] += matrices[..., :3] @ (np.array(shape) // 2)
    return shifted.astype(np.float32)


def rows_seeing(
    matrices: np.ndarray, shape: tuple[int, ...], slices: slice, rows: int, more: int = 0
) -> tuple[slice, np.ndarray]:
    """Return the rows, at least one, onto which some slices of a volume project, and the matrices between the two.

    `matrices` take ``(z, y, x, 1)`` to ``w * (column, row, 1)``, with rows counted from the first.
    So many `more` rows are taken on each side.
    """
    moved = matrices.copy()
    moved[:, :, 3] += matrices[:, :, 0] * slices.start
    _, row, depth = np.moveaxis(moved @ corners((slices.stop - slices.start, *shape[1:]), 1), 1, 0)
    row = row / np.maximum(depth, 1e-9)
    first = int(np.clip(np.floor(row.min()) - more, 0, rows - 1))
    moved[:, 1] -= moved[:, 2] * first
    return slice(first, int(np.clip(np.ceil(row.max()) + 1 + more, first + 1, rows))), moved


@dataclass(frozen=True)
class Tracks:
    """The rays as seen from above, one per ``(view, column)``.

    In plane ``j`` of its main axis a track is at ``start + slope * j`` on the other axis.
    """

    along_x: np.ndarray
    """Whether the main axis is x, rather than y."""
    start: np.ndarray
    slope: np.ndarray
    length: np.ndarray
    """The track's length from one plane to the next, as float32."""
    runs: np.ndarray
    """Rows ``(view, first column, stop column, along_x)``: neighbours that step the same way."""

    @cached_property
    def runs_by_axis(self) -> tuple[np.ndarray, ...]:
        """The runs along y and those along x, each sorted so that similar runs follow one another."""
        view, first, stop, along_x = self.runs.T
        last = stop - 1
        rising = self.start[view, last] > self.start[view, first]
        runs = self.runs[np.lexsort((self.slope[view, (first + last) // 2], rising, along_x))]
        return tuple(np.split(runs, [np.count_nonzero(along_x == 0)]))


@dataclass(frozen=True, eq=False)
class Rays:
    """Everything a backend needs to project: the poses in index coordinates, and the voxels."""

    poses: Poses
    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    kind: Literal["planar", "upright", "general"]
    """Planar: every slice has the same rays, and a detector row of its own. Upright: all rays of a
    detector column share one track, along which z grows with the row."""

    @classmethod
    def through(cls, grid: Grid, poses: Poses) -> Self:
        """Return the rays of `poses`, in lengths, through a volume's grid."""
        indexed = in_indices(poses, grid)
        if not poses.parallel:
            behind = (indexed.to_detector()[:, 2] @ corners(grid.shape, 1)).min(axis=1) <= 0
            if behind.any():
                extent = " x ".join(f"{n * s:g}" for n, s in zip(grid.shape[1:], grid.voxel_size[1:], strict=True))
                raise ValueError(
                    f"the grid ({extent} across) reaches the source in view {behind.argmax()}; pass a "
                    "smaller grid, or check that voxel sizes and distances are in the same unit"
                )
        if poses.planar:
            return cls(replace(indexed, rows=grid.shape[0]), grid.shape, grid.voxel_size, "planar")
        upright = poses.upright and bool(np.all(indexed.row_step[:, 0] > 0))
        if upright:
            _, direction = indexed.lines(np.array([-0.5, 0.5]) * (poses.rows - 1))
            upright = bool(main_axis(direction).all())
        return cls(indexed, grid.shape, grid.voxel_size, "upright" if upright else "general")

    def subset(self, views: Any) -> Self:
        """Return the rays of some views."""
        return replace(self, poses=self.poses.subset(views))

    def slab(self, slices: slice) -> tuple[slice, Self]:
        """Return the rows that see some slices, and their rays through those alone."""
        poses, shape = self.poses, (slices.stop - slices.start, *self.shape[1:])
        if self.kind == "planar":
            return slices, replace(self, poses=replace(poses, rows=shape[0]), shape=shape)
        rows, shift = rows_seeing(poses.to_pixels(), self.shape, slices, poses.rows)[0], np.array([slices.start, 0, 0])
        poses = replace(
            poses,
            source=poses.source if poses.parallel else poses.source - shift,
            middle=poses.middle - shift + (rows.start + rows.stop - poses.rows) / 2 * poses.row_step,
            rows=rows.stop - rows.start,
        )
        return rows, replace(self, poses=poses, shape=shape)

    def _top_row(self) -> list[np.ndarray]:
        row = 0.0 if self.kind == "planar" else -(self.poses.rows - 1) / 2
        return [a[:, 0] for a in np.broadcast_arrays(*self.poses.lines(np.array([row])))]

    @cached_property
    def tracks(self) -> Tracks:
        """The tracks of a planar or upright beam."""
        point, direction = self._top_row()
        along_x = main_axis(direction) == 2
        plane, across = _by_main_axis(along_x, point)
        ahead, aside = _by_main_axis(along_x, direction)
        slope = aside / ahead
        length = np.hypot(direction[..., 1] * self.voxel_size[1], direction[..., 2] * self.voxel_size[2])

        way = 2 * along_x + (ahead > 0)
        first = np.flatnonzero(np.diff(way, axis=1, prepend=-1))
        view, column = np.divmod(first, self.poses.columns)
        stop = column + np.diff(first, append=way.size)
        runs = np.stack([view, column, stop, along_x[view, column]], axis=1).astype(np.int64)
        return Tracks(along_x, across - slope * plane, slope, (length / np.abs(ahead)).astype(np.float32), runs)

    @cached_property
    def heights(self) -> np.ndarray:
        """``(view, column, 4)`` for an upright beam: in plane j, row r is at z = a + b j + r (c + d j)."""
        point, direction = self._top_row()
        plane, _ = _by_main_axis(self.tracks.along_x, point)
        ahead, _ = _by_main_axis(self.tracks.along_x, direction)
        row = np.broadcast_to(self.poses.row_step[:, :1], ahead.shape)
        b = direction[..., 0] / ahead
        d = np.zeros_like(row) if self.poses.parallel else row / ahead
        c = row if self.poses.parallel else -d * plane
        return np.stack([point[..., 0] - b * plane, b, c, d], axis=-1)

    @cached_property
    def rows_per_voxel(self) -> float:
        """The most detector rows that one voxel spans, for an upright beam."""
        matrices = self.poses.to_detector()
        return float((matrices[:, 1, :1] / (matrices[:, 2] @ corners(self.shape, 1))).max())

    @cached_property
    def pixels(self) -> np.ndarray:
        """``(view, 6, 3)`` for a flat detector: the first pixel's ray, and how it changes.

        The rows are its point, the point's step per row and per column, then the same for its direction.
        """
        poses = self.poses
        first = poses.middle - (poses.rows - 1) / 2 * poses.row_step - (poses.columns - 1) / 2 * poses.column_step
        zero = np.zeros_like(first)
        if poses.parallel:
            return np.stack([first, poses.row_step, poses.column_step, poses.source, zero, zero], axis=1)
        return np.stack([poses.source, zero, zero, first - poses.source, poses.row_step, poses.column_step], axis=1)


def _by_main_axis(along_x: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the components of `vectors` on the main axis and on the other horizontal one."""
    y, x = vectors[..., 1], vectors[..., 2]
    return np.where(along_x, x, y), np.where(along_x, y, x)
