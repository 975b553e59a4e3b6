"""Which rays are cast, and how the detector's pixels are made from them."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tomogpu.geometry.grid import Grid, as_volume
from tomogpu.geometry.poses import Poses
from tomogpu.geometry.rays import Rays

MODELS = ("joseph", "fourier")
# The columns between a shadow and the next period's, in which its ringing fades.
_GAP = 16
# In the Fourier model, pixels wider than so many voxels need more than their own frequencies.
_ALIASING = 1.05


def _period(rays: Rays) -> int:
    """Return to how many columns a row must be padded, so that no shadow wraps around onto the detector."""
    import scipy.fft

    columns = rays.poses.to_pixels()[:, 0]
    plane = np.array(rays.shape[1:])
    middle = columns[:, 1:3] @ ((plane - 1) / 2) + columns[:, 3]
    # By the circle around the grid, so that it does not depend on the views' angles
    sides = np.array(rays.voxel_size[1:])
    radius = np.hypot(*plane * sides) / 2 * np.hypot(*(columns[:, 1:3] / sides).T)
    reach = max((middle + radius).max(), (rays.poses.columns - 1 - middle + radius).max(), rays.poses.columns)
    return 2 * scipy.fft.next_fast_len(math.ceil((reach + _GAP) / 2 - 1e-6), real=True)


def _rays_per_pixel(pixel: float, voxel: float) -> int:
    """One ray up to a pixel of 1.5 voxels; beyond that, about one per voxel, so that none is missed."""
    return max(1, math.ceil(pixel / voxel - 0.501))


@dataclass(frozen=True, eq=False)
class RowMix:
    """A sparse matrix between rows: ``out[r] = sum(weight[k, r] * given[index[k, r]] for k)``."""

    index: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, row: np.ndarray, index: np.ndarray, weight: np.ndarray, rows: int) -> Self:
        """Build it from the matrix's entries."""
        order = np.argsort(row, kind="stable")
        row = row[order]
        rank = np.arange(len(row)) - np.searchsorted(row, row)
        shape = (rank.max(initial=0) + 1, rows)
        mix = cls(np.zeros(shape, np.int64), np.zeros(shape, np.float32))
        mix.index[rank, row], mix.weight[rank, row] = index[order], weight[order]
        return mix


def interpolation(position: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the entries (row, index, weight) that sample `size` values linearly at each position."""
    position = np.round(position, 9)
    index = np.floor(position).astype(np.int64) + np.array([[0], [1]])
    weight = 1 - np.abs(position - index)
    keep = (weight > 0) & (index >= 0) & (index < size)
    return np.nonzero(keep)[1], index[keep], weight[keep]


def cubic_taps(position: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return four indices and weights of cubic convolution (Keys 1981); the edge values continue."""
    index = np.floor(position).astype(np.int64) + np.arange(-1, 3).reshape(4, *(1,) * position.ndim)
    d = np.abs(position - index)
    weight = np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((-0.5 * d + 2.5) * d - 4) * d + 2)
    return np.clip(index, 0, size - 1), weight


def slice_positions(poses: Poses, grid: Grid, per_row: int = 1) -> np.ndarray:
    """Return the slice index at which each row of a stack (split in `per_row`) meets the grid."""
    rows = poses.rows * per_row
    z = ((rows - 1) / 2 - np.arange(rows)) * poses.pixel_at_axis()[0] / per_row
    return (grid.shape[0] - 1) / 2 - (z - grid.offset[0]) / grid.voxel_size[0]


@dataclass(frozen=True, eq=False)
class Sampling:
    """The rays to cast for a detector. A pixel is the mean of its rays."""

    rays: Rays
    rows: int
    per_column: int
    mix: tuple[RowMix, RowMix] | None
    """From the rays' rows to the detector's, and its transpose; None if they are the same rows."""
    model: str = "joseph"
    period: int = 0
    """In the Fourier model, the length of a padded row. A subset keeps it, and so has the same rows."""
    thinned: bool = False
    """Whether a pixel is instead the first of its rays alone."""

    @classmethod
    def of(cls, poses: Poses, grid: Grid, model: str) -> Self:
        """Choose the rays for a beam and a grid.

        The choice follows the voxels' size alone, not their number or place, so slabs add up to the whole.
        """
        joseph = cls._of(poses, grid)
        if model == "joseph":
            return joseph
        if not (poses.parallel and poses.planar):
            raise ValueError(
                "the Fourier model needs parallel rays within each slice: a ParallelBeam without a tilt or a roll. "
                "Use the model joseph"
            )
        if joseph.per_column > 1 or poses.pixel_at_axis()[1] <= _ALIASING * min(as_volume(grid).voxel_size[1:]):
            return replace(joseph, model=model, period=_period(joseph.rays))
        # The model holds no frequency above its rays'. Such pixels see higher ones, so rays are cast between them too.
        step = poses.column_step / 2
        finer = replace(poses, columns=2 * poses.columns, column_step=step, middle=poses.middle + step / 2)
        return replace(cls.of(finer, grid, model), per_column=2, thinned=True)

    @classmethod
    def _of(cls, poses: Poses, grid: Grid) -> Self:
        volume = as_volume(grid)
        height, width = poses.pixel_at_axis()
        if poses.planar or np.all(np.abs(poses.row_step[:, 2]) > np.hypot(*poses.row_step[:, :2].T)):
            tall, wide = volume.voxel_size[0], min(volume.voxel_size[1:])
        else:
            tall = wide = min(volume.voxel_size)
        per_row = _rays_per_pixel(height, tall) if len(grid.shape) == 3 else 1
        per_column = _rays_per_pixel(width, wide)
        # The upright kernels want rows that run downwards.
        flip = not poses.planar and poses.upright and bool(np.all(poses.row_step[:, 2] > 0))
        fine = replace(
            poses,
            rows=poses.rows * per_row,
            columns=poses.columns * per_column,
            row_step=poses.row_step / (-per_row if flip else per_row),
            column_step=poses.column_step / per_column,
            bend=poses.bend / per_column,
        )
        rays = Rays.through(volume, fine)

        if poses.planar:
            position = slice_positions(poses, volume, per_row)
        else:
            position = np.arange(fine.rows, dtype=float)[:: -1 if flip else 1]
        cast = rays.poses.rows
        if cast == poses.rows == fine.rows and np.abs(position - np.arange(cast)).max() < 1e-7:
            return cls(rays, poses.rows, per_column, None)
        row, index, weight = interpolation(position, cast)
        row, weight = row // per_row, weight / per_row
        mix = RowMix.of(row, index, weight, poses.rows), RowMix.of(index, row, weight, cast)
        return cls(rays, poses.rows, per_column, mix)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The projections' shape, ``(view, row, column)``."""
        views, _, columns = self.rays.poses.shape
        return views, self.rows, columns // self.per_column

    @property
    def direct(self) -> bool:
        """Whether each pixel is exactly one ray."""
        return self.mix is None and self.per_column == 1

    def subset(self, views: Any) -> Self:
        """Return the same sampling for some views."""
        return replace(self, rays=self.rays.subset(views))
