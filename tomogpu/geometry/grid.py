"""The voxel grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomogpu.common import checks

# Kernels hold positions along one axis in 32 bits, with room for the fraction.
MAX_AXIS = 2**18


def axis_lengths(name: str, shape: Sequence[int]) -> tuple[int, ...]:
    """Return `shape` as a tuple of sizes that the kernels can address."""
    sizes = tuple(checks.count(f"each size in {name}", n) for n in shape)
    if max(sizes, default=0) > MAX_AXIS:
        raise ValueError(f"{name} {sizes} exceeds the limit of {MAX_AXIS} samples along one axis")
    return sizes


@dataclass(frozen=True, init=False)
class Grid:
    """A box of voxels.

    Parameters
    ----------
    shape
        ``(y, x)`` for an image or ``(z, y, x)`` for a volume.
    voxel_size
        One length, or one per axis in the order of `shape`, in the geometry's unit.
    offset
        Where the grid's middle lies, per axis in the order of `shape`, in the same unit. It
        selects a region. x grows with the column; y and z grow towards index 0.
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    offset: tuple[float, ...]

    def __init__(
        self, shape: Sequence[int], *, voxel_size: float | Sequence[float] = 1.0, offset: float | Sequence[float] = 0.0
    ) -> None:
        if np.ndim(shape) != 1 or len(shape) not in (2, 3):
            raise ValueError(f"shape must be (y, x) or (z, y, x), not {shape!r}")
        sides = checks.per_axis("voxel_size", voxel_size, len(shape))
        middle = checks.per_axis("offset", offset, len(shape))
        vars(self).update(
            shape=axis_lengths("shape", shape),
            voxel_size=tuple(checks.positive("voxel_size", side) for side in sides),
            offset=tuple(checks.number("offset", at) for at in middle),
        )

    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Return the voxel centres' positions, one array per axis, shaped to broadcast together."""
        signs = (-1, -1, 1)[-len(self.shape) :]
        axes = zip(self.shape, self.voxel_size, self.offset, signs, strict=True)
        return np.ix_(*(at + sign * side * (np.arange(n) - (n - 1) / 2) for n, side, at, sign in axes))


def as_volume(grid: Grid) -> Grid:
    """Return the grid with a z axis; an image becomes one slice."""
    if len(grid.shape) == 3:
        return grid
    return Grid((1, *grid.shape), voxel_size=(grid.voxel_size[0], *grid.voxel_size), offset=(0.0, *grid.offset))


def slab(grid: Grid, start: int, stop: int) -> Grid:
    """Return the slices ``start:stop`` of a volume's grid, in their place."""
    shift = (grid.shape[0] - start - stop) / 2 * grid.voxel_size[0]
    return Grid(
        (stop - start, *grid.shape[1:]), voxel_size=grid.voxel_size, offset=(grid.offset[0] + shift, *grid.offset[1:])
    )


def checked_grid(grid: Any) -> Grid:
    """Return `grid` if it is one."""
    return checks.instance("grid", grid, Grid, "Grid((256, 256))")
