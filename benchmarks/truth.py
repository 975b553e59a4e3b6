"""An object of three Gaussian blobs. Formulas give its projections and their adjoint, with no kernel of tomogpu's."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache

import numpy as np

from benchmarks import gauges
from benchmarks.problems import Problem
from tomogpu.geometry.beams import poses_of

# Each blob's value; and its centre (x, y, z) and its σ, as shares of the grid's width.
_BLOBS = (1.0, (0.12, -0.05, 0.06), 0.08), (0.8, (-0.15, 0.1, -0.08), 0.05), (0.6, (0.02, 0.2, 0.1), 0.04)
# Subnormal numbers would slow some processors down, so no value falls below the exponential of minus this.
_FAINTEST = 20
_PROBES = 400


def _bell(squares: np.ndarray, sigma: float) -> np.ndarray:
    return np.exp(-np.minimum(squares / (2 * sigma**2), _FAINTEST))


class Truth:
    """The arrays are float32. No line integral is much above 1.5, so the object also suits counts."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._poses = poses_of(problem.beam)
        width = problem.size * problem.voxel
        middle = np.array([0, 0, problem.grid.offset[0] if problem.kind == "cone" else 0])
        self._blobs = [
            (5 * value / width, middle + width * np.array(center), width * sigma) for value, center, sigma in _BLOBS
        ]

    def _profile(self, blob: int) -> np.ndarray:
        """Return a blob's factor in each slice of a stack."""
        return 1 + 0.3 * np.sin(0.7 * np.arange(self._problem.slices) + 2 * blob)

    def slice_at(self, z: int) -> np.ndarray:
        *heights, y, x = self._problem.grid.coordinates()
        image = np.zeros((y.size, x.size), np.float32)
        for k, (value, center, sigma) in enumerate(self._blobs):
            along = self._profile(k) if self._poses.planar else _bell((heights[0].ravel() - center[2]) ** 2, sigma)
            down = value * along[z] * _bell((y.ravel() - center[1]) ** 2, sigma)
            image += np.outer(down.astype(np.float32), _bell((x.ravel() - center[0]) ** 2, sigma).astype(np.float32))
        return image

    def _filled(self, shape: tuple[int, ...], part) -> np.ndarray:
        out = np.empty(shape, np.float32)
        with ThreadPoolExecutor(gauges.cores()) as pool:
            list(pool.map(lambda k: np.copyto(out[k], part(k), casting="same_kind"), range(len(out))))
        return out

    @cached_property
    def volume(self) -> np.ndarray:
        problem = self._problem
        return self._filled((problem.slices, problem.size, problem.size), self.slice_at).reshape(problem.grid.shape)

    def _integrals(self, point: np.ndarray, direction: np.ndarray) -> list[np.ndarray]:
        """Return each blob's along some lines. The components are on the last axis."""
        axes = 2 if self._poses.planar else 3
        direction = [direction[..., k].astype(np.float32) for k in range(axes)]
        length = sum(part**2 for part in direction)
        found = []
        for value, center, sigma in self._blobs:
            way = [(center[k] - point[..., k]).astype(np.float32) for k in range(axes)]
            along = sum(a * b for a, b in zip(way, direction, strict=True))
            squares = sum(part**2 for part in way) - along**2 / length
            found.append(float(value * sigma * np.sqrt(2 * np.pi)) * _bell(squares, float(sigma)))
        return found

    def view(self, view: int) -> np.ndarray:
        parts = self._integrals(*(each[0] for each in self._poses.subset([view]).lines()))
        if not self._poses.planar:
            return sum(parts)
        return sum(self._profile(k)[:, None].astype(np.float32) * part for k, part in enumerate(parts))

    @cached_property
    def projections(self) -> np.ndarray:
        return self._filled(self._poses.shape, self.view).reshape(-1, *self._problem.beam.detector_shape)

    def adjoint_at_probes(self) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Return the indices of some voxels, and the adjoint of the projections there.

        In each view a voxel gets its ray's integral, times its own size over the cross-section of a pixel's rays.
        """
        poses = self._poses
        grid = self._problem.grid
        random = np.random.default_rng(0)
        index = tuple(random.integers(size // 4, size - size // 4, _PROBES) for size in grid.shape)
        places = [axis.ravel()[own] for axis, own in zip(grid.coordinates(), index, strict=True)][::-1]
        points = np.stack([*places[:2], 0 * places[0] if poses.planar else places[2]], axis=1)
        rays = poses.source[:, None] if poses.parallel else points - poses.source[:, None]
        parts = self._integrals(points, rays)
        if poses.planar:
            slices = index[0] if len(index) == 3 else 0
            parts = [self._profile(k)[slices] * part for k, part in enumerate(parts)]
        return index, (sum(parts) * grid.voxel_size[-1] ** (2 if poses.planar else 3) / self._section(rays)).sum(axis=0)

    def _section(self, rays: np.ndarray) -> np.ndarray:
        """Return the cross-section of a pixel's rays at the ends of these: a width within a plane, or an area."""
        poses = self._poses
        lengths = np.linalg.norm(rays, axis=2)
        if poses.bend:
            return lengths * abs(poses.bend)
        normal = np.cross(poses.column_step, (0, 0, 1) if poses.planar else poses.row_step)[:, None]
        across = np.abs((normal * rays).sum(axis=2))
        depth = 1 if poses.parallel else across / np.abs((normal * poses.central[:, None]).sum(axis=2))
        return across / lengths * depth ** (1 if poses.planar else 2)


@lru_cache(maxsize=1)
def truth_of(problem: Problem) -> Truth:
    """Return it anew only for another problem than the last."""
    return Truth(problem)
