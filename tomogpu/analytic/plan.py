"""Weighting and filtering the views of a circular scan, which FBP and DFI share."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomogpu.analytic import filters
from tomogpu.analytic.straighten import Course
from tomogpu.analytic.weights import is_laminography, ray_weights, sideways
from tomogpu.backends import Array, Backend
from tomogpu.backends.merging import Merging
from tomogpu.geometry.grid import Grid
from tomogpu.geometry.path import elevations
from tomogpu.geometry.poses import Poses
from tomogpu.geometry.rays import corners


class Padding(NamedTuple):
    """How a row is weighted, padded and filtered, in the backend's arrays."""

    weights: Array
    """``(view, 1, column)``; an axis along which they are alike has the size 1."""
    columns: int
    lead: int
    """Where the row starts in its padded `length`."""
    length: int
    fade: Array
    """The factors on the edge's value, outwards from it."""
    spectrum: Array


class Plan:
    """The weights, filter and matrices of one circular scan."""

    def __init__(self, backend: Backend, course: Course, grid: Grid, filter: filters.Filter, cutoff: float) -> None:
        import scipy.fft

        self._backend, self.course = backend, course
        self._plane = grid.shape[1:]
        self.straight = poses = course.straight
        self._weigh_rays(poses, plain=filters.is_plain(filter))

        columns, matrices = poses.columns, course.matrices(grid)
        # The filter spreads a view beyond the detector, and voxels that project there need that part.
        reached, _, depth = np.moveaxis(matrices @ corners(grid.shape), 1, 0)
        reached = np.clip(reached / np.maximum(depth, 1e-9), -1.5 * columns, 2.5 * columns)
        first, stop = math.floor(reached.min() + 1e-6) - 1, math.ceil(reached.max() - 1e-6) + 2
        matrices[:, 0] -= matrices[:, 2] * first
        self.matrices, self.width = matrices, stop - first
        """From the grid to the filtered rows, and their length."""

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
        weights, poses, asarray = ray_weights(poses), poses.distinct(), self._backend.asarray
        width = np.linalg.norm(poses.column_step, axis=1)
        self._flat: Array = None
        if poses.parallel:
            pitch = np.abs(np.cross(poses.column_step, poses.source)[:, 2]) / np.linalg.norm(poses.source, axis=1)
            weights = weights * (np.cos(elevations(poses)) ** 2 / pitch)[:, None]
        else:
            # A ray's weight is the source's speed across it, over the detector's distance and pitch.
            distance = np.abs(np.cross(poses.column_step, poses.central)[:, 2]) / width
            direction = poses.lines(np.zeros(1))[1][:, 0, :, :2] / distance[:, None, None]
            speed = -np.einsum("vi,vci->vc", poses.source[:, :2], direction)
            weights, flat = weights * (speed / (distance * width)[:, None]), (direction**2).sum(axis=2)
            if poses.planar:
                weights = weights / np.sqrt(flat)
            else:
                z = poses.central[:, 2:] + poses.row_step[:, 2:] * (np.arange(poses.rows) - (poses.rows - 1) / 2)
                self._flat, self._steep = (asarray(flat[:, None]), asarray((z / distance[:, None])[..., None] ** 2))
        weights = weights * (poses.pixel_at_axis()[1] if plain else 1)
        weights = weights[:1] if np.all(np.ptp(weights, axis=0) <= 1e-9 * weights.max()) else weights
        self._weights = asarray(weights[:, None])

    @cached_property
    def beyond(self) -> tuple[int, int]:
        """How often a cone's first and last filtered rows are repeated.

        The near side of an end slice projects beyond the detector. There a long object is taken to go on as it ends.
        So it is where a view that shakes looks past an end slice.
        """
        poses, sway = self.straight.distinct(), self.course.sway
        if poses.parallel or poses.planar or is_laminography(poses):
            return sway, sway
        ends = poses.central[:, 2:] / poses.row_step[:, 2:] + np.array([-0.5, 0.5]) * poses.rows
        field = min(np.sin(np.abs(sideways(poses)).max()), 0.5)
        above, below = np.ceil(np.minimum(np.abs(ends).max(axis=0) * field / (1 - field), poses.rows) - 1e-6)
        return int(above) + sway, int(below) + sway

    @cached_property
    def merging(self) -> Merging:
        """Which views the tiled algorithm merges."""
        return Merging(self.matrices, self._plane, 0 if self.straight.planar else self.straight.rows)

    def padding(self, views: np.ndarray) -> Padding:
        """Return what a kernel needs to do in a parallel beam what `spectra` does."""
        weights = self._weights_of(views, slice(None))
        return Padding(weights, self.straight.columns, self._lead, self.length, self._fade, self._spectrum)

    @property
    def padded_columns(self) -> np.ndarray:
        """``(view, 4)`` in a parallel beam: takes a voxel ``(z, y, x, 1)`` to its place in a padded row."""
        return self.matrices[:, 0] + np.array([0, 0, 0, self._kept.start])

    def _weights_of(self, views: np.ndarray, band: slice) -> Array:
        def own(values: Array) -> Array:
            return (
                self._backend.xp.take(values, self._backend.asarray(views, np.int64), 0) if len(values) > 1 else values
            )

        if self._flat is None:
            return own(self._weights)
        return own(self._weights) / self._backend.xp.sqrt(own(self._flat) + own(self._steep)[:, band])

    def _spectra(self, y: Array, views: np.ndarray, band: slice) -> Array:
        """Return `spectra` as a list of lines, with empty ones behind them if the backend wants some."""
        xp, weights, count = self._backend.xp, self._weights_of(views, band), y.shape[0] * y.shape[1]
        lines = xp.zeros((self._backend.transform_lines(count, y.shape[2]), self.length), y.dtype)
        rows = lines[:count].reshape(*y.shape[:2], -1)
        start, stop, fade = self._lead, self._lead + y.shape[2], len(self._fade)
        xp.multiply(y, weights, out=rows[..., start:stop])
        xp.multiply(rows[..., start, None], self._fade[::-1], out=rows[..., start - fade : start])
        xp.multiply(rows[..., stop - 1, None], self._fade, out=rows[..., stop : stop + fade])
        transform = self._backend.fft.rfft(lines)
        transform *= self._spectrum
        return transform

    def spectra(self, y: Array, views: np.ndarray, band: slice = slice(None)) -> Array:
        """Return the half spectra of a `band` of these views' rows: weighted, padded to `length`, filtered."""
        return self._spectra(y, views, band)[: y.shape[0] * y.shape[1]].reshape(*y.shape[:2], -1)

    def filtered(self, y: Array, views: np.ndarray, band: slice) -> Array:
        """Return those rows filtered, each `width` long."""
        lines = self._backend.fft.irfft(self._spectra(y, views, band))
        return lines[: y.shape[0] * y.shape[1]].reshape(*y.shape[:2], -1)[..., self._kept]

    def transposed(self, filtered: Array, views: np.ndarray, band: slice) -> Array:
        """Apply the transpose of `filtered`."""
        rows, fft = self._backend.xp.zeros((*filtered.shape[:2], self.length), filtered.dtype), self._backend.fft
        rows[..., self._kept] = filtered
        rows = fft.irfft(fft.rfft(rows) * self._spectrum)
        start, stop, fade = self._lead, self._lead + self.straight.columns, len(self._fade)
        rows[..., start] += (rows[..., start - fade : start] * self._fade[::-1]).sum(axis=2)
        rows[..., stop - 1] += (rows[..., stop : stop + fade] * self._fade).sum(axis=2)
        return rows[..., start:stop] * self._weights_of(views, band)
