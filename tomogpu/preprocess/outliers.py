"""Stray hits, which are in one view alone, and dead and hot pixels, which are in the same place in all."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.backends import Array, Backend
from tomogpu.common import checks
from tomogpu.preprocess import reference
from tomogpu.preprocess.placement import kernels_of, views_of
from tomogpu.preprocess.stripes.outline import outline_of
from tomogpu.preprocess.stripes.profiles import contrast_of, middle, mirror_axis, mirrored

SPOT_WINDOW = 7
"""The pixels along a column among which a spot of three is the minority."""
THRESHOLD = 8.0
# What fills more than half of so many pixels of a row is a part of the object. Spots may touch one another.
_SPOT_ROW = 15
# The median step between two pixels of normal noise, in its deviations.
_STEP_OF_NOISE = 0.954
# A faulty pixel is an outlier in this share of so many views. With less, a grain that lingers near the axis passes.
_ALWAYS = 0.75
_PROBES = 9
# Within so many columns of the axis, a grain hardly moves.
_NEAR_AXIS = 4
# A cone's magnification lets the near side of the object move so much faster than the axis' plane.
_NEAR_SIDE = 1.2


class Motion(NamedTuple):
    """By how many columns a grain moves between two views at most, and by how many its next move may differ."""

    reach: int
    slack: int


def motion_of(radius: float, turn: float) -> Motion:
    """Return the motion of what lies within so many columns of the axis, and turns by so many radians."""
    speed = _NEAR_SIDE * radius * min(turn, 2)
    return Motion(math.ceil(speed) + 1, round(speed * min(turn, 2)) + 1)


def probed(count: int) -> np.ndarray:
    """Return which of so many views `faulty_pixels` needs."""
    return np.unique(np.linspace(0, count - 1, _PROBES).round().astype(int))


def _lines(frame: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the outliers of one or two pixels along a row. Edges are spared."""
    median = reference.row_median(frame, 5)
    beside = np.pad(median, [(0, 0), (2, 2)], mode="edge")
    return np.abs(frame - median) > least + np.abs(beside[:, 4:] - median) + np.abs(beside[:, :-4] - median)


def _always(probes: np.ndarray, which: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return `which` pixels but for those that often agree with their row."""
    rows, columns = np.nonzero(which)
    beside = (columns[:, None] + np.arange(-4, 5)).clip(0, which.shape[1] - 1)
    apart = np.abs(probes[:, rows, columns] - np.median(probes[:, rows[:, None], beside], axis=2))
    # A stuck pixel departs more or less as the object passes.
    enough = np.maximum(least[rows, 0] / 2, np.median(apart, axis=0) / 10)
    kept = np.zeros_like(which)
    kept[rows, columns] = np.mean(apart > enough, axis=0) > _ALWAYS
    return kept


def faulty_pixels(probes: np.ndarray, axis: np.ndarray | None, threshold: float, lines: bool = True) -> np.ndarray:
    """Return the pixels that are outliers in nearly all of some views: spots, and whole columns if `lines` are wanted.

    What stays in its place because it is round about the `axis` is spared: a wall, its fringes, a grain on the axis.
    """
    import scipy.ndimage

    steady = middle(probes)
    rows, columns = steady.shape
    least = np.float32(threshold / _STEP_OF_NOISE) * middle(np.array([*map(reference.middle_steps, probes[::3])]))
    spots = reference.spots(steady, least, _SPOT_ROW)[0]
    long = _lines(steady, least)
    if rows < SPOT_WINDOW:  # nothing tells a spot from a line
        long |= spots
        spots[:] = False
    long &= ~spots
    if not (spots.any() or (lines and long.any())):
        return spots

    axis = mirror_axis(probes) if axis is None else axis
    near = np.abs(np.arange(columns) - axis[:, None]) <= _NEAR_AXIS
    twin = (mirrored(1.0 * long, axis, 1) > 0) & ~near
    rim = outline_of(steady / contrast_of(probes), axis).rim
    faulty = spots | (long & ~twin & ~rim & lines)
    wide = scipy.ndimage.binary_opening(spots | long, np.ones((1, 2)))
    return _always(probes, faulty & ~(near & wide), least)


def without_hits(backend: Backend, y: Array, chosen: np.ndarray, motion: Motion, threshold: float) -> Array:
    """Return the `chosen` ones of some consecutive views, without the spots that those beside them lack."""
    own = backend.asarray(chosen, np.int32)
    return kernels_of(backend).without_hits(y, own, threshold / _STEP_OF_NOISE, _SPOT_ROW, *motion)


def remove_outliers(y: ArrayLike, threshold: float = 8.0) -> Array:
    """Replace dead and hot pixels, and stray hits of up to 3 by 3 pixels, from their neighbours.

    `y` is ``(view, column)`` or ``(view, row, column)``, in any unit, with the views in the order of their angles.
    An outlier departs from its neighbours by `threshold` times its row's noise. It is replaced if it is in the same
    place in nearly all views, or if the views before and after lack it.
    Grains, cracks and fringes move with the object, and stay.
    """
    backend, values, *_ = views = views_of("y", y)
    threshold = checks.positive("threshold", threshold)
    count, _, columns = values.shape
    faulty = faulty_pixels(np.array([backend.to_host(values[k]) for k in probed(count).tolist()]), None, threshold)
    values = without_hits(backend, values, np.arange(count), motion_of(columns / 2, 2 * np.pi / count), threshold)
    offsets = backend.xp.zeros(faulty.shape, np.float32)
    return views.result(kernels_of(backend).without_stripes(values, offsets, backend.asarray(faulty, bool)))
