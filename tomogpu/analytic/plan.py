"""Weighting and filtering the views of a circular scan, which FBP and DFI share."""

import math

import numpy as np

from tomogpu._operators import mix_rows
from tomogpu.analytic import filters
from tomogpu.analytic.straighten import Straightener, straight_poses
from tomogpu.analytic.weights import ray_weights
from tomogpu.backends import Array, Backend
from tomogpu.geometry.grid import Grid
from tomogpu.geometry.poses import Poses
from tomogpu.geometry.rays import corners, in_indices
from tomogpu.geometry.sampling import RowMix
from tomogpu.projector import Projector


def rows_at_slices(A: Projector, y: Array) -> Array:
    """Return a stack's projections with one row per slice: the mean of the rows that see it."""
    mix = A._operator.sampling.mix
    if mix is None:
        return y
    weight = mix[1].weight
    return mix_rows(A._backend, RowMix(mix[1].index, weight / np.maximum(weight.sum(axis=0), 1e-6)), y)


class Plan:
    """The weights, filter and matrices of one circular scan. Views can be added in any order."""

    def __init__(self, backend: Backend, measured: Poses, grid: Grid, filter: filters.Filter, cutoff: float) -> None:
        import scipy.fft

        poses = straight_poses(measured)
        self._backend, self._planar, self._rows = backend, poses.planar, poses.rows
        self._straighten = None if poses is measured else Straightener(backend, measured, poses)
        self._weigh_rays(poses, plain=filters.is_plain(filter))

        columns, matrices = poses.columns, in_indices(poses, grid).to_detector()
        matrices[:, 0] += matrices[:, 2] * (columns - 1) / 2
        matrices[:, 1] += matrices[:, 2] * (poses.rows - 1) / 2
        # The filter spreads a view beyond the detector, and voxels that project there need that part.
        reached, _, depth = np.moveaxis(matrices @ corners(grid.shape), 1, 0)
        reached = np.clip(reached / np.maximum(depth, 1e-9), -1.5 * columns, 2.5 * columns)
        first, stop = math.floor(reached.min()) - 1, math.ceil(reached.max()) + 2
        matrices[:, 0] -= matrices[:, 2] * first
        self._matrices, self.width = matrices, stop - first

        fade = 0 if filters.is_plain(filter) else columns // 4
        farthest = max(stop + fade, columns + fade - first, columns + fade)
        self.length = 2 * scipy.fft.next_fast_len(farthest, real=True)
        self._lead = max(fade, -first)
        self._kept = slice(self._lead + first, self._lead + stop)
        self._fade = backend.asarray(np.cos(np.linspace(0, np.pi / 2, fade + 2)[1:-1]) ** 2)
        spectrum = filters.window(filter, cutoff, np.linspace(0, 1, self.length // 2 + 1))
        self._spectrum = backend.asarray(spectrum if filters.is_plain(filter) else spectrum * filters.ramp(self.length))

    def _weigh_rays(self, poses: Poses, plain: bool) -> None:
        """Set the factors that make the weight of a ray ``weights / sqrt(flat + steep)``."""
        weights, asarray = ray_weights(poses), self._backend.asarray
        width = np.linalg.norm(poses.column_step, axis=1)
        self._flat = self._steep = None
        if poses.parallel:
            pitch = np.abs(np.cross(poses.column_step, poses.source)[:, 2]) / np.linalg.norm(poses.source, axis=1)
            weights = weights / pitch[:, None]
        else:
            # A ray's weight is the source's speed across it, over the detector's distance and pitch.
            distance = np.abs(np.cross(poses.column_step, poses.central)[:, 2]) / width
            direction = poses.lines(np.zeros(1))[1][:, 0, :, :2] / distance[:, None, None]
            speed = -np.einsum("vi,vci->vc", poses.source[:, :2], direction)
            weights, flat = weights * speed / (distance * width)[:, None], (direction**2).sum(axis=2)
            if poses.planar:
                weights = weights / np.sqrt(flat)
            else:
                z = poses.central[:, 2:] + poses.row_step[:, 2:] * (np.arange(poses.rows) - (poses.rows - 1) / 2)
                self._flat, self._steep = (asarray(flat[:, None]), asarray((z / distance[:, None])[..., None] ** 2))
        self._weights = asarray((weights * (poses.pixel_at_origin()[1] if plain else 1))[:, None])

    @property
    def padded_columns(self) -> np.ndarray:
        """``(view, 4)`` in a parallel beam: takes a voxel ``(z, y, x, 1)`` to its place in a padded row."""
        return self._matrices[:, 0] + np.array([0, 0, 0, self._kept.start])

    def spectra(self, y: Array, views: np.ndarray) -> Array:
        """Return the half spectra of these views' rows: weighted, padded to `length`, and filtered."""
        xp, index = self._backend.xp, self._backend.asarray(views, np.int64)
        if self._straighten:
            y = self._straighten(y, views)
        weights = xp.take(self._weights, index, axis=0)
        if self._flat is not None:
            weights = weights / xp.sqrt(xp.take(self._flat, index, axis=0) + xp.take(self._steep, index, axis=0))
        rows = xp.zeros((*y.shape[:2], self.length), np.float32)
        start, stop, fade = self._lead, self._lead + y.shape[2], len(self._fade)
        xp.multiply(y, weights, out=rows[..., start:stop])
        xp.multiply(rows[..., start, None], self._fade[::-1], out=rows[..., start - fade : start])
        xp.multiply(rows[..., stop - 1, None], self._fade, out=rows[..., stop : stop + fade])
        transform = self._backend.fft.rfft(rows)
        transform *= self._spectrum
        return transform

    def add(self, y: Array, views: np.ndarray, out: Array) -> None:
        """Add the projections `y` of these views to the volume `out`."""
        backend = self._backend
        rows = y.shape[1] if self._planar else self._rows
        filtered = backend.xp.empty((len(y), rows, self.width), np.float32)

        def filter_views(part: slice) -> None:
            filtered[part] = backend.fft.irfft(self.spectra(y[part], views[part]))[..., self._kept]

        backend.in_parts(filter_views, len(y), rows * y.shape[2])
        backend.back_project(filtered, self._matrices[views], self._planar, out)
