"""Ellipses and ellipsoids: their voxels, and their exact line integrals."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.beams import checked_geometry, poses_of
from tomogpu.geometry.grid import checked_grid


@dataclass(frozen=True)
class Ellipsoid:
    """A uniform ellipse or ellipsoid. Where several overlap, their values add.

    Parameters
    ----------
    value
        Attenuation per unit of length.
    center, radii
        Lengths, as (x, y) or (x, y, z). An ellipse has no end along z.
    angle
        The turn about z, in radians, from x towards y.
    """

    value: float
    center: Any
    radii: Any
    angle: float = 0.0

    def __post_init__(self) -> None:
        if np.shape(self.center) not in ((2,), (3,)):
            raise ValueError(f"center must be (x, y) or (x, y, z), not {self.center!r}")
        vars(self).update(
            value=checks.number("value", self.value),
            center=tuple(checks.number("center", at) for at in self.center),
            radii=tuple(checks.positive("radii", r) for r in checks.per_axis("radii", self.radii, len(self.center))),
            angle=checks.number("angle", self.angle),
        )

    def _frame(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre in space, and the matrix that makes this shape the unit ball."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        return np.array((*self.center, 0.0)[:3]), turn / np.array((*self.radii, np.inf)[:3])[:, None]


def rasterize(shapes: Iterable[Ellipsoid], grid: Grid, *, samples: int = 1) -> np.ndarray:
    """Return the shapes as float32 ``(y, x)`` or ``(z, y, x)``. A voxel is the mean of `samples` points per axis."""
    samples, grid = checks.count("samples", samples), checked_grid(grid)
    total, shifts = np.zeros(grid.shape), (np.arange(samples) + 0.5) / samples - 0.5
    for shape in shapes:
        center, matrix = shape._frame()
        for shift in itertools.product(shifts, repeat=len(grid.shape)):
            axes = [at + s * side for at, s, side in zip(grid.coordinates(), shift, grid.voxel_size, strict=True)]
            x, y, z = (at - middle for at, middle in zip((*axes[::-1], 0.0), center, strict=False))
            flat = sum((m[0] * x + m[1] * y) ** 2 for m in matrix[:2])
            total += shape.value * (flat <= 1 - (matrix[2, 2] * z) ** 2)
    return (total / samples ** len(grid.shape)).astype(np.float32)


def project_exactly(shapes: Iterable[Ellipsoid], geometry: Geometry) -> np.ndarray:
    """Return the line integrals to each pixel's centre, from the chords' lengths: no voxels are involved.

    The result is float32, ``(view, column)`` or ``(view, row, column)``.
    """
    poses, frames = poses_of(checked_geometry(geometry)), [(shape.value, *shape._frame()) for shape in shapes]
    total, lift = np.zeros(poses.shape, np.float32), np.zeros((poses.rows, 1, 3))
    if poses.planar:
        lift[:, 0, 2] = ((poses.rows - 1) / 2 - np.arange(poses.rows)) * poses.pixel_at_axis()[0]
    for view in range(len(total)):
        point, direction = (a[0] for a in poses.subset([view]).lines())
        point, direction = point + lift, direction / np.linalg.norm(direction, axis=-1, keepdims=True)
        for value, center, matrix in frames:
            p, d = (point - center) @ matrix.T, direction @ matrix.T
            speed = np.einsum("...i,...i", d, d)
            nearest = p - d * (np.einsum("...i,...i", p, d) / speed)[..., None]
            total[view] += 2 * value * np.sqrt(np.maximum(1 - np.einsum("...i,...i", nearest, nearest), 0) / speed)
    return total.reshape(len(total), *geometry.detector_shape)
