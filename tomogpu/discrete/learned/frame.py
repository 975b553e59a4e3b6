"""A scan as the network sees it: on its own coarse grid, in voxels, and turned so that the arc is upright."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.sparse

from tomogpu.backends import Backend
from tomogpu.discrete.learned.views import arc_of
from tomogpu.discrete.pyramid import with_wider_pixels
from tomogpu.geometry.grid import Grid
from tomogpu.geometry.poses import Poses
from tomogpu.geometry.sampling import Sampling
from tomogpu.operators.projection import Projection

# The network's grid is at most this wide, and a multiple of what it halves to. Its time grows with the area.
_WIDEST, STRIDE = 128, 16
# Views are averaged if the field's rim moves by less than this many voxels among them. Of the rest, so many are used.
_JOINED, _MOST_VIEWS = 0.75, 128


def layout(grid: Grid, radius: float) -> tuple[int, float]:
    """Return the width and the voxel of a frame that holds a disc of this radius."""
    side = max(min(grid.voxel_size[-2:]), 2 * radius / _WIDEST)
    return STRIDE * math.ceil(2 * radius / side / STRIDE - 1e-6), side


def resampled(image: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], order: int = 1) -> np.ndarray:
    """Return an image whose middle is another's. `matrix` takes a step in it to a step in that other."""
    if (shrink := np.linalg.norm(matrix, axis=1).min()) > 1.2:
        image = scipy.ndimage.gaussian_filter(image, math.sqrt((shrink**2 - 1) / 12))
    offset = (np.subtract(image.shape, 1) - matrix @ np.subtract(shape, 1)) / 2
    return scipy.ndimage.affine_transform(image, matrix, offset, shape, np.float32, order, "grid-constant")


def turning(angle: float) -> np.ndarray:
    """Return the matrix of a turn in the plane."""
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


class Frame:
    """`width` voxels of this `side` about the middle of a `grid`. Matter lies within the disc that they hold."""

    def __init__(self, backend: Backend, poses: Poses, grid: Grid, width: int, side: float) -> None:
        self.backend, self.width, self.side, self._grid = backend, width, side, grid
        turns, middle = arc_of(poses)
        self.turn = np.pi / 2 - middle
        self._groups = self._grouped(turns)
        mean, rotation = self._groups / self._groups.sum(axis=1)[:, None], np.diag([1.0, 1.0, 0.0])
        rotation[:2, :2] = turning(self.turn)
        centre = np.array([grid.offset[-1], grid.offset[-2], 0])

        def moved(vectors: np.ndarray, origin: np.ndarray | float = 0.0, unit: float = side) -> np.ndarray:
            return (mean @ vectors - origin) @ rotation.T / unit

        upright = replace(
            poses,
            source=moved(poses.source, unit=1) if poses.parallel else moved(poses.source, centre),
            middle=moved(poses.middle, centre),
            column_step=moved(poses.column_step),
            row_step=np.tile([0.0, 0.0, -1.0], (mean.shape[0], 1)),
            rows=1,
            rigid=False,
        )
        self.poses, _, self._across = with_wider_pixels(upright, 1, 1.1)
        self.A = self.projection(1)
        self.disc = np.hypot(*Grid((width, width)).coordinates()) < width / 2

    def _grouped(self, turns: np.ndarray) -> scipy.sparse.csr_array:
        order, groups, first = np.argsort(turns), np.zeros(len(turns), int), -np.inf
        for k, turn in enumerate(turns[order]):
            if turn - first > 2 * _JOINED / self.width:
                groups[k], first = 1, turn
        sums = scipy.sparse.csr_array((np.ones(len(turns)), (np.cumsum(groups) - 1, order)))
        return sums[np.unique(np.linspace(0, sums.shape[0] - 1, _MOST_VIEWS).round().astype(int))]

    def projection(self, finer: int) -> Projection:
        """Return the projection of an image that has `finer` times as many voxels across."""
        return Projection(
            self.backend, Sampling.of(self.poses, Grid((finer * self.width,) * 2, voxel_size=1 / finer), "joseph")
        )

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Return a number for each of the scan's rays, ``(view, row, column)``, summed over each of the frame's."""
        joined = values[..., : self.poses.columns * self._across].reshape(len(values), -1, self._across).sum(axis=2)
        return (self._groups @ joined).reshape(-1, values.shape[1], self.poses.columns).astype(np.float32)

    @cached_property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ray's signed distance from the middle, ``(view, column)``, and each view's direction there."""
        point, ahead = (np.broadcast_to(v, (*self.poses.shape, 3))[:, 0] for v in self.poses.lines())
        toward = self.poses.source * (1 if self.poses.parallel else -1)
        cross = point[..., 0] * ahead[..., 1] - point[..., 1] * ahead[..., 0]
        return cross / np.hypot(ahead[..., 0], ahead[..., 1]), np.arctan2(toward[:, 1], toward[:, 0])

    @property
    def to_grid(self) -> np.ndarray:
        """The matrix that takes a step in the frame to one in the grid."""
        return np.diag(self.side / np.array(self._grid.voxel_size[-2:])) @ turning(-self.turn)

    def taken_in(self, image: np.ndarray) -> np.ndarray:
        """Return a slice of the grid on the frame."""
        return resampled(image.astype(np.float32), self.to_grid, (self.width, self.width))

    def given_back(self, image: np.ndarray) -> np.ndarray:
        """Return an image of the frame on a slice of the grid."""
        return resampled(image, np.linalg.inv(self.to_grid), self._grid.shape[-2:], order=3)
