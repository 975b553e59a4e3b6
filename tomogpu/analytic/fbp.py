"""Filtered back projection: parallel, fan and cone (FDK)."""

import math
from typing import Any

import numpy as np

from tomogpu import _progress
from tomogpu._operators import mix_rows, take_views
from tomogpu.analytic import filters
from tomogpu.analytic.helix import circles
from tomogpu.analytic.straighten import Straightener, straight_poses
from tomogpu.analytic.weights import ray_weights
from tomogpu.backends import Array, Backend
from tomogpu.geometry.grid import Grid, as_volume, slab
from tomogpu.geometry.poses import Poses
from tomogpu.geometry.rays import corners, in_indices
from tomogpu.geometry.sampling import RowMix
from tomogpu.projector import Projector, needs

# At most this many filtered samples exist at once.
_FILTERED = 2**26


@needs(1, 3)
def fbp(
    A: Projector, y: Any, filter: filters.Filter = "ram-lak", cutoff: float = 1.0, *, progress: bool = False
) -> Any:
    """Reconstruct by filtered back projection; in cone beam, by Feldkamp, Davis and Kress (1984).

    Views may come in any order and at uneven angles. Short scans and offset detectors are
    recognised and weighted. Rows that do not fall to zero at the detector's edge are faded out
    beyond it, so an object wider than the detector gets no bright ring.

    Parameters
    ----------
    A
        The projector. Its beam must turn about the z axis.
    y
        Line integrals, ``(view, column)`` or ``(view, row, column)``.
    filter
        The window on the ramp: ``"ram-lak"``, ``"shepp-logan"``, ``"cosine"``, ``"hamming"``,
        ``"hann"``, ``"cubed-sinc"``, or a function of the frequency, which runs from 0 to 1 at the
        cutoff. ``"none"`` leaves out the ramp too, and gives the plain back projection.
    cutoff
        The highest frequency kept, as a share of the detector's Nyquist frequency.
    progress
        Show a bar on standard error.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    data = A._projections("y", y)
    backend, poses, grid = A._backend, A.geometry._poses(), as_volume(A.grid)
    if poses.planar:
        data = rows_at_slices(A, data)
    out = backend.xp.zeros(grid.shape, np.float32)
    scans = list(circles(poses, grid))
    with _progress.bar("FBP", sum(len(views) for _, views in scans), "view", progress) as advance:
        for slices, views in scans:
            plan = Plan(backend, poses.subset(views), slab(grid, slices.start, slices.stop), filter, cutoff)
            batch = max(1, _FILTERED // (data.shape[1] * plan.width))
            for first in range(0, len(views), batch):
                part = np.arange(first, min(first + batch, len(views)))
                plan.add(take_views(backend, data, views[part]), part, out[slices])
                advance(len(part))
    return A._image(A._masked(out), y)


def rows_at_slices(A: Projector, y: Array) -> Array:
    """Return a stack's projections with one row per slice: the mean of the rows that see it."""
    mix = A._operator.sampling.mix
    if mix is None:
        return y
    weight = mix[1].weight
    return mix_rows(A._backend, RowMix(mix[1].index, weight / np.maximum(weight.sum(axis=0), 1e-6)), y)


class Plan:
    """The weights, filter and matrices of one circular scan. Views can be added in any order."""

    def __init__(
        self, backend: Backend, measured: Poses, grid: Grid, filter: filters.Filter, cutoff: float
    ) -> None:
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
        self._length = 2 * scipy.fft.next_fast_len(farthest, real=True)
        self._lead = max(fade, -first)
        self._kept = slice(self._lead + first, self._lead + stop)
        self._fade = backend.asarray(np.cos(np.linspace(0, np.pi / 2, fade + 2)[1:-1]) ** 2)
        spectrum = filters.window(filter, cutoff, np.linspace(0, 1, self._length // 2 + 1))
        self._spectrum = backend.asarray(
            spectrum if filters.is_plain(filter) else spectrum * filters.ramp(self._length)
        )

    def _weigh_rays(self, poses: Poses, plain: bool) -> None:
        """Set the factors that make the weight of a ray ``weights / sqrt(flat + steep)``."""
        weights, asarray = ray_weights(poses), self._backend.asarray
        width = np.linalg.norm(poses.column_step, axis=1)
        self._flat = self._steep = None
        if poses.parallel:
            pitch = np.abs(np.cross(poses.column_step, poses.source)[:, 2]) / np.linalg.norm(
                poses.source, axis=1
            )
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
                z = poses.central[:, 2:] + poses.row_step[:, 2:] * (
                    np.arange(poses.rows) - (poses.rows - 1) / 2
                )
                self._flat, self._steep = (
                    asarray(flat[:, None]),
                    asarray((z / distance[:, None])[..., None] ** 2),
                )
        self._weights = asarray((weights * (poses.pixel_at_origin()[1] if plain else 1))[:, None])

    def _filter(self, y: Array, views: np.ndarray, out: Array) -> None:
        xp, index = self._backend.xp, self._backend.asarray(views, np.int64)
        if self._straighten:
            y = self._straighten(y, views)
        weights = xp.take(self._weights, index, axis=0)
        if self._flat is not None:
            weights = weights / xp.sqrt(
                xp.take(self._flat, index, axis=0) + xp.take(self._steep, index, axis=0)
            )
        rows = xp.zeros((*y.shape[:2], self._length), np.float32)
        start, stop, fade = self._lead, self._lead + y.shape[2], len(self._fade)
        xp.multiply(y, weights, out=rows[..., start:stop])
        xp.multiply(rows[..., start, None], self._fade[::-1], out=rows[..., start - fade : start])
        xp.multiply(rows[..., stop - 1, None], self._fade, out=rows[..., stop : stop + fade])
        out[...] = self._backend.convolve_rows(rows, self._spectrum)[..., self._kept]

    def add(self, y: Array, views: np.ndarray, out: Array) -> None:
        """Add the projections `y` of these views to the volume `out`."""
        backend = self._backend
        rows = y.shape[1] if self._planar else self._rows
        filtered = backend.xp.empty((len(y), rows, self.width), np.float32)
        step = max(1, backend.batch // (rows * y.shape[2]))
        parts = [slice(first, first + step) for first in range(0, len(y), step)]
        backend.each(lambda part: self._filter(y[part], views[part], filtered[part]), parts)
        backend.back_project(filtered, self._matrices[views], self._planar, out)
