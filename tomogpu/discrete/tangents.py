"""The rays that graze an object, found to a fraction of a pixel from the edges of its shadows."""

from typing import NamedTuple

import numpy as np

from tomogpu.geometry.poses import Poses
from tomogpu.iterative.noise import noise_level

# A shadow begins at this share of its row's peak, or at so many times the noise. Rows below the third have none.
_BEGINS, _ABOVE_NOISE, _FAINT = 0.1, 3.5, 0.05
# An edge is fitted to this share of the shadow's width, in steps of so many pixels.
_WINDOW, _STEP = 0.012, 0.05


class Tangents(NamedTuple):
    """Lines that touch the object. Seen from above, it lies where ``x cos(normal) + y sin(normal) <= reach``."""

    normal: np.ndarray
    reach: np.ndarray
    point: np.ndarray
    direction: np.ndarray
    """A point on each ray and its direction, as (x, y, z)."""
    scatter: float
    """How far the noise moves an edge, in pixels."""
    cut: int
    """The number of shadows that run off the detector."""


def _edges(rows: np.ndarray, first: np.ndarray, window: int) -> np.ndarray:
    """Return where each row leaves 0, near its column `first`. A smooth surface's chord grows as the root of depth."""
    offsets, starts = np.arange(-window - 2, window + 1), np.arange(-window, 1.5, _STEP)
    depth = offsets[:, None] - starts
    shapes = np.maximum(depth + 0.5, 0) ** 1.5 - np.maximum(depth - 0.5, 0) ** 1.5
    near = np.take_along_axis(rows, (first[:, None] + offsets).clip(0, rows.shape[1] - 1), axis=1)
    return first + starts[(near @ (shapes / np.linalg.norm(shapes, axis=0)).astype(np.float32)).argmax(axis=1)]


def _air(rows: np.ndarray, shadow: np.ndarray) -> np.ndarray:
    """Return the straight line through the readings on either side of the shadows."""
    columns = np.arange(rows.shape[1])
    first, last = shadow.argmax(axis=1), columns[-1] - shadow[:, ::-1].argmax(axis=1)
    margin = 3 + 0.03 * (last - first)
    sides = columns < (first - margin)[:, None], columns > (last + margin)[:, None]
    if not all(side.any() for side in sides):
        return np.zeros(len(columns), np.float32)
    (a, left), (b, right) = ((np.nonzero(side)[1].mean(), rows[side].mean(dtype=float)) for side in sides)
    return (left + (columns - a) * (right - left) / (b - a)).astype(np.float32)


def tangents(y: np.ndarray, poses: Poses) -> Tangents:
    """Return the two tangents of each row of each view that shows a shadow. `y` is ``(view, row, column)``."""
    import scipy.ndimage

    count, columns = y.shape[1:]
    noise, rows = noise_level(y[:, :: -(-count // 8)].reshape(-1, columns), 0), y.reshape(-1, columns)
    smooth = scipy.ndimage.uniform_filter1d(rows, 3, axis=1)
    peaks = smooth.max(axis=1)
    shown = np.flatnonzero(peaks > max(_FAINT * peaks.max(), 2 * _ABOVE_NOISE * noise))
    shadow = smooth[shown] > np.maximum(_BEGINS * peaks[shown, None], _ABOVE_NOISE * noise)
    air = _air(rows[shown], shadow)
    rows, window = rows[shown] - air, max(round(_WINDOW * np.median(shadow.sum(axis=1)) if len(shown) else 0), 3)
    shadow = smooth[shown] - air > np.maximum(_BEGINS * peaks[shown, None], _ABOVE_NOISE * noise)
    left, right = (_edges(rows[:, ::way], shadow[:, ::way].argmax(axis=1), window) for way in (1, -1))
    inside = np.take_along_axis(rows, (left[:, None] + window).round().astype(int).clip(0, columns - 1), axis=1)
    steepness = float(np.median(inside)) / np.sqrt(window) if len(shown) else 0.0
    view, row = np.tile(np.divmod(shown, count), 2)
    across, side = np.r_[left, columns - 1 - right] - (columns - 1) / 2, np.repeat([-1, 1], len(shown))
    whole = ~np.r_[shadow[:, 0], shadow[:, -1]]

    poses, down = poses.subset(view), (row - (count - 1) / 2)[:, None]
    central, across = poses.central, across[:, None]
    if poses.bend:
        central, across = central * np.cos(across * poses.bend), np.sin(across * poses.bend) / poses.bend
    moved = across * poses.column_step + (0 if poses.planar else down * poses.row_step)
    point, direction = (poses.middle + moved, central) if poses.parallel else (poses.source, central + moved)
    if poses.planar:
        point = np.c_[point[:, :2], -down * poses.pixel_at_axis()[0]] if len(view) else point
    outward = np.c_[direction[:, 1], -direction[:, 0]]
    outward *= (side * np.sign((outward * poses.column_step[:, :2]).sum(axis=1)))[:, None]
    normal = np.arctan2(outward[:, 1], outward[:, 0])
    reach = point[:, 0] * np.cos(normal) + point[:, 1] * np.sin(normal)
    scatter = 2 * noise / steepness if steepness > 0 else 0.0
    return Tangents(normal[whole], reach[whole], point[whole], direction[whole], scatter, int((~whole).sum()))
