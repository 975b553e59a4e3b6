"""Coarser copies of a problem, on which a search is cheap."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import Grid, as_volume
from tomogpu.geometry.poses import Poses
from tomogpu.iterative.order import views_by_angle
from tomogpu.iterative.system import System
from tomogpu.operators.checked import binding_of
from tomogpu.operators.matrix import take_views
from tomogpu.operators.projector import Projector
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.mixture import contents
from tomogpu.physics.readings import Readings

# The coarsest grid is at most this wide, in an image or a thin stack, and in a volume.
_WIDTH, _VOLUME_WIDTH, _THIN = 160, 80, 8
_VIEWS = 48
Box = tuple[slice, ...]


@dataclass
class Tier:
    """The problem on voxels that are `factors` times as large."""

    system: System
    free: Array
    factors: tuple[int, ...]
    projector: Projector
    """The caller's projector, with this tier's views."""
    grid: Grid
    origin: tuple[int, ...] = (0, 0, 0)
    """Its first voxel, in the caller's grid."""
    body: Array = None
    """The share of each voxel that lies within a known surface. Those that are not free are filled that far."""
    surface: int = 0
    """The label of the material at that surface."""

    @property
    def deep(self) -> bool:
        """Whether it is a volume, rather than an image or a thin stack."""
        return self.grid.shape[0] > _THIN

    @cached_property
    def readings(self) -> Readings:
        """The system's data, as the model sees them."""
        return Readings(self.system)

    def paths(self, estimate: Estimate, sharpness: float | None = None) -> list[Array]:
        """Return each ray's path through each material of an estimate."""
        A = self.system.A
        return [A.forward(self.held(*content)) for content in contents(A.backend, estimate, sharpness)]

    def held(self, x: Array, levels: np.ndarray) -> Array:
        """Return an image with the known values in the voxels that are not free."""
        if self.body is None:
            return x if self.free is None else x * self.free
        return self.system.A.backend.xp.where(self.free, x, self.body * np.float32(levels[self.surface]))

    def labelled(self, labels: Array) -> Array:
        """Return labels with the known ones in the voxels that are not free."""
        if self.body is None:
            return labels if self.free is None else labels * self.free
        return self.system.A.backend.xp.where(self.free, labels, (self.body > 0.5) * np.uint8(self.surface))

    def in_one_piece(self) -> "Tier":
        """Return the tier with no array in blocks."""
        system, A = (
            self.system,
            binding_of(self.projector).matrix.other(poses_of(self.projector.geometry), self.grid, True),
        )
        x, y, weights, free, body = (
            v if v is None else np.asarray(v) for v in (system.x, system.y, system.weights, self.free, self.body)
        )
        return replace(self, system=System(A, x, y, weights), free=free, body=body)

    def shrink(self, x: Array) -> Array:
        """Return an image of the caller's grid on this one's."""
        part = x[tuple(slice(first, None) for first in self.origin)]
        A = self.system.A
        return A.placed(binned(A.backend, part, self.factors, A.x_shape), A.x_shape)

    def enlarge(self, x: Array, coarser: "Tier") -> Array:
        """Return an image of a coarser tier on this one's grid."""
        backend = self.system.A.backend
        for axis, size in enumerate(self.system.A.x_shape):
            places = np.arange(size) * self.factors[axis] + self.origin[axis] - coarser.origin[axis]
            own = (index := places // coarser.factors[axis]).clip(0, x.shape[axis] - 1)
            x = backend.xp.take(x, backend.asarray(own, np.int64), axis=axis)
            if np.any(own != index):
                x *= backend.asarray(own == index).reshape(-1, *[1] * (2 - axis))
            x = x if axis else self.system.A.placed(x, (size, *x.shape[1:]))
        return x


def binned(backend: Backend, array: Array, factors: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Return the means of blocks. Blocks that overhang repeat the edge."""
    for axis, (factor, size) in enumerate(zip(factors, shape, strict=True)):
        index = np.minimum(np.arange(size) * factor + np.arange(factor)[:, None], array.shape[axis] - 1)
        parts = [backend.xp.take(array, backend.asarray(part, np.int64), axis=axis) for part in index]
        array = sum(parts[1:], parts[0]) * np.float32(1 / factor)
    return array


def with_wider_pixels(poses: Poses, tall: float, wide: float) -> tuple[Poses, int, int]:
    """Return poses whose pixels are at most this large at the axis, and how many rows and columns each one joins."""
    height, width = poses.pixel_at_axis()
    down = 1 if poses.planar else int(np.clip(tall / height + 0.01, 1, poses.rows))
    across = int(np.clip(wide / width + 0.01, 1, poses.columns))
    if poses.bend and poses.columns % across:  # cropping would turn a curved detector
        across = math.gcd(across, poses.columns)
    poses = replace(
        poses,
        middle=poses.middle - poses.rows % down / 2 * poses.row_step - poses.columns % across / 2 * poses.column_step,
        rows=poses.rows // down,
        columns=poses.columns // across,
        row_step=poses.row_step * down,
        column_step=poses.column_step * across,
        bend=poses.bend * across,
    )
    return poses, down, across


def _coarse(A: Projector, system: System, free: Array | None, box: Box, factor: int, step: int) -> Tier:
    backend, whole, origin = binding_of(A).backend, as_volume(A.grid), tuple(int(part.start) for part in box)
    sizes = tuple(int(part.stop - part.start) for part in box)
    moved = np.array([-1, -1, 1]) * (np.add(origin, np.subtract(sizes, whole.shape) / 2) * whole.voxel_size)
    grid = replace(whole, shape=sizes, offset=(whole.offset + moved).tolist())
    factors = (min(factor, 1 << int(math.log2(max(grid.shape[0] // _THIN, 1)))), factor, factor)
    shape = tuple(-(-n // f) for n, f in zip(grid.shape, factors, strict=True))
    sides = np.multiply(grid.voxel_size, factors)
    offset = grid.offset + np.array([-1, -1, 1]) * (shape * sides - np.multiply(grid.shape, grid.voxel_size)) / 2
    axes = -len(A.volume_shape)
    coarse = Grid(shape[axes:], voxel_size=sides[axes:].tolist(), offset=offset[axes:].tolist())

    ranked = views_by_angle(A)
    views = np.unique(ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), _VIEWS << 2 * step)).round().astype(int)])
    poses, down, across = with_wider_pixels(poses_of(A.geometry).subset(views), sides[0], sides[1:].min())

    def bin_rays(values: Array) -> Array:
        return binned(backend, take_views(backend, values, views), (1, down, across), poses.shape)

    y, weights = bin_rays(system.y), None
    if system.weights is not None:
        weights = bin_rays(system.weights)
        y = bin_rays(system.y * system.weights) / (weights + (weights == 0))
    if free is not None:
        free = binned(backend, free[box].astype(np.float32), factors, shape) > 0
    operator = binding_of(A).matrix.other(poses, coarse, whole=step == 0)
    y, weights = (v if v is None else operator.placed(v, operator.y_shape) for v in (y, weights))
    free = free if free is None else operator.placed(free, operator.x_shape)
    coarse_system = System(operator, backend.xp.zeros(operator.x_shape, np.float32), y, weights)
    return Tier(coarse_system, free, factors, A.subset(views), as_volume(coarse), origin)


def tiers(A: Projector, system: System, free: Array | None, box: Box | None = None) -> list[Tier]:
    """Return the problem from its coarsest copy up to itself, each twice as fine as the last.

    With a `box` that holds the object, the copies cover that alone, and so start finer.
    """
    part, found = (
        box or tuple(slice(0, n) for n in system.A.x_shape),
        [Tier(system, free, (1, 1, 1), A, as_volume(A.grid))],
    )
    depth, tall, wide = (span.stop - span.start for span in part)
    factor, width = 1, _WIDTH if depth <= _THIN else _VOLUME_WIDTH
    while math.sqrt(tall * wide) / factor > width:
        factor *= 2
    for step in range(max(int(math.log2(factor)), bool(box))):
        found.insert(-1, _coarse(A, system, free, part, factor >> step, step))
    return found
