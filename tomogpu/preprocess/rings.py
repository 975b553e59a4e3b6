"""Finding the stripes that make rings in all views of some rows, and taking them out."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.backends import Array, Backend
from tomogpu.common import checks
from tomogpu.preprocess.placement import kernels_of, views_of
from tomogpu.preprocess.reference import interpolate_rows, row_median
from tomogpu.preprocess.stripes.changing import Changing, changing_stripes, lasts
from tomogpu.preprocess.stripes.opposite import end_weights, unopposed_offsets
from tomogpu.preprocess.stripes.outline import outline_of
from tomogpu.preprocess.stripes.profiles import contrast_of, middle, mirror_axis, mirrored, steepest
from tomogpu.preprocess.stripes.steady import steady_offsets
from tomogpu.preprocess.stripes.sudden import REACH, jumping_places, sudden_stripe

# The views are averaged in so many groups, which are judged on the host. More tell better what moves from what stays.
_GROUPS = 48
# The pixels of the detector that are judged at a time.
_PIXELS = 2**13
# A pixel is erratic if it departs from its neighbours so many times as much as they do, and as its mirror image.
_ERRATIC = 3.0
# It must also depart by so many of the object's slopes, as an edge that sways does not.
_SWAY = 1.2
# A row of fewer columns is left alone.
_NARROWEST = 12
_USUAL_WIDTH = 5


class Course(NamedTuple):
    """A changing stripe, and its height in each view."""

    stripe: Changing
    heights: np.ndarray


class Stripes(NamedTuple):
    """For each detector pixel ``(row, column)``, its steady error and whether it is erratic; and what changes."""

    offsets: Array
    erratic: Array
    courses: Sequence[Course] = ()

    def on(self, backend: Backend, rows: slice) -> "Stripes":
        """Return some rows as a backend's arrays."""
        inside = (course for course in self.courses if rows.start <= course.stripe.row < rows.stop)
        courses = _moved_down(inside, -rows.start)
        return Stripes(backend.asarray(self.offsets[rows]), backend.asarray(self.erratic[rows], bool), courses)


def _moved_down(courses: Iterable[Course], rows: int) -> list[Course]:
    return [Course(stripe._replace(row=stripe.row + rows), heights) for stripe, heights in courses]


def joined(parts: Sequence[tuple[slice, Stripes]], count: int) -> Stripes:
    """Return the stripes of `count` rows, from those of some ranges."""
    shape = count, parts[0][1].offsets.shape[1]
    offsets = np.zeros(shape, np.float32)
    erratic = np.zeros(shape, bool)
    courses = []
    for rows, part in parts:
        offsets[rows] = part.offsets
        erratic[rows] = part.erratic
        courses += _moved_down(part.courses, rows.start)
    return Stripes(offsets, erratic, courses)


def _changes(courses: Sequence[Course], views: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of the pixels that change, and by how much in some views, ``(view, pixel)``."""
    places = []
    values = []
    for stripe, heights in courses:
        own = stripe.start + np.arange(len(stripe.shape))
        inside = (own >= 0) & (own < columns)
        places.append(stripe.row * columns + own[inside])
        values.append(np.outer(stripe.shape[inside], heights[views]))
    pixels, which = np.unique(np.concatenate(places), return_inverse=True)
    total = np.zeros((len(pixels), len(views)), np.float32)
    np.add.at(total, which, np.concatenate(values))
    return pixels, total.T


def _group_means(backend: Backend, y: Array) -> np.ndarray:
    ends = np.linspace(0, len(y), min(_GROUPS, len(y)) + 1).astype(int)
    return backend.to_host(kernels_of(backend).group_means(y, backend.asarray(ends, np.int32)))


def _erratic(unrest: np.ndarray, steady: np.ndarray, axis: np.ndarray) -> np.ndarray:
    usual = np.maximum(row_median(unrest, 5), np.quantile(unrest, 0.9, axis=1, keepdims=True))
    slope = steepest(steady, 9)
    slope = np.fmin(slope, mirrored(slope, axis, 4))  # a broad stripe is steep too, but has no mirror image
    return (unrest > np.maximum(_ERRATIC * usual, _SWAY * slope)) & ~(mirrored(unrest, axis, 1) > unrest / 2)


def _columns(backend: Backend, y: Array, erratic: np.ndarray, row: int, around: np.ndarray) -> np.ndarray:
    """Return some neighbouring columns of a row on the host, ``(view, column)``."""
    values = backend.to_host(y[:, row, around[0] : around[-1] + 1])[:, around - around[0]]
    interpolate_rows(values, np.broadcast_to(erratic[row, around], values.shape))
    return values


def _courses(
    backend: Backend, y: Array, groups: np.ndarray, erratic: np.ndarray, axis: np.ndarray, rim: np.ndarray
) -> list[Course]:
    """Return the stripes that change: first those that the groups of views show, then the soft ones that jump."""
    views, _, columns = y.shape
    contrast = contrast_of(groups)
    courses = []
    for stripe in changing_stripes(groups / contrast, axis, rim):
        values = _columns(backend, y, erratic, stripe.row, stripe.surroundings(columns))
        if lasts(heights := stripe.course(values).astype(np.float32)):
            courses.append(Course(stripe, heights))
    for row, column in jumping_places(backend, y, groups.mean(axis=0), contrast, rim):
        around = np.arange(column - REACH, column + REACH + 1).clip(0, columns - 1)
        values = _columns(backend, y, erratic, row, around)
        if known := [course for course in courses if course.stripe.row == row]:
            pixels, changes = _changes(known, np.arange(views), columns)
            own, theirs = np.nonzero(around[:, None] == pixels % columns)
            values[:, own] -= changes[:, theirs]
        if found := sudden_stripe(values):
            courses.append(Course(Changing(row, column - REACH, found[0]), found[1].astype(np.float32)))
    return courses


def _judged(
    backend: Backend, y: Array, groups: np.ndarray, erratic: np.ndarray, axis: np.ndarray, width: int
) -> Stripes:
    views, _, columns = y.shape
    interpolate_rows(groups, np.broadcast_to(erratic, groups.shape))
    contrast = contrast_of(groups)
    outline = outline_of(groups.mean(axis=0) / contrast, axis)
    end_views, weights = end_weights()
    end_views %= views
    ends = backend.to_host((backend.asarray(weights[..., None, None]) * y[backend.xp.asarray(end_views)]).sum(axis=1))
    interpolate_rows(ends, np.broadcast_to(erratic, ends.shape))

    if courses := _courses(backend, y, groups, erratic, axis, outline.rim):
        pixels, changes = _changes(courses, np.arange(views), columns)
        limits = np.linspace(0, views, len(groups) + 1).astype(int)
        rows, places = np.divmod(pixels, columns)
        groups[:, rows, places] -= np.add.reduceat(changes, limits[:-1]) / np.diff(limits)[:, None]
        ends[:, rows, places] -= weights @ changes[end_views]
    groups = groups / contrast
    offsets = steady_offsets(groups, axis, outline, width / _USUAL_WIDTH)
    if views >= _GROUPS:
        offsets += unopposed_offsets(groups, ends / contrast, offsets, axis)
    return Stripes((contrast * offsets).astype(np.float32), erratic, courses)


def _bands(rows: int, columns: int) -> list[slice]:
    """Split the rows into those that are judged at a time."""
    height = max(_PIXELS // columns, 1)
    return [slice(first, min(first + height, rows)) for first in range(0, rows, height)]


def find_stripes(backend: Backend, y: Array, axis: np.ndarray | None, width: int = _USUAL_WIDTH) -> Stripes:
    """Return, on the host, the stripes in all views of some rows. Each row is judged alone.

    The rotation `axis` crosses each row at a column. None takes the one about which the row is most symmetric.
    """
    _, rows, columns = y.shape
    if columns < _NARROWEST:
        return Stripes(np.zeros((rows, columns), np.float32), np.zeros((rows, columns), bool))
    groups = _group_means(backend, y)
    steady = middle(groups)
    axis = mirror_axis(groups) if axis is None else axis
    erratic = _erratic(backend.to_host(kernels_of(backend).unrest(y, backend.asarray(steady))), steady, axis)
    bands = _bands(rows, columns)
    parts = [(own, _judged(backend, y[:, own], groups[:, own], erratic[own], axis[own], width)) for own in bands]
    return joined(parts, rows)


def find_stripes_in_order(backend: Backend, y: Array, axis: np.ndarray | None, order: np.ndarray) -> Stripes:
    """Return the same for views that this `order` sorts by angle. As they were taken, the object would seem to jump."""
    _, rows, columns = y.shape
    parts = []
    for own in _bands(rows, columns):
        in_order = backend.asarray(y[:, own][backend.xp.asarray(order)])
        found = find_stripes(backend, in_order, None if axis is None else axis[own])
        courses = [Course(stripe, heights[np.argsort(order)]) for stripe, heights in found.courses]
        parts.append((own, found._replace(courses=courses)))
    return joined(parts, rows)


def without_stripes(backend: Backend, y: Array, stripes: Stripes, views: np.ndarray) -> Array:
    """Return `y` without the stripes of its rows. Its `views` are numbered among those in which they were found."""
    if stripes.courses:
        pixels, changes = _changes(stripes.courses, views, y.shape[2])
        rows, columns = map(backend.xp.asarray, np.divmod(pixels, y.shape[2]))
        y[:, rows, columns] -= backend.asarray(changes)
    return kernels_of(backend).without_stripes(y, stripes.offsets, stripes.erratic)


def remove_rings(y: ArrayLike, width: int = 5, center: float | None = None) -> Array:
    """Remove from line integrals the stripes that make rings in the image: sharp, broad, partial and changing ones.

    `y` is ``(view, column)`` or ``(view, row, column)``, with the views in the order of their angles.
    `width` is that of the usual stripe, in columns; broader ones are removed where they stand clear of the object.
    What has a mirror image across the column `center`, as a tube's wall has, is kept. By default that column is
    the one about which each row is most symmetric.
    """
    backend, values, *_ = views = views_of("y", y)
    rows = values.shape[1]
    axis = None if center is None else np.full(rows, checks.number("center", center))
    stripes = find_stripes(backend, values, axis, checks.count("width", width)).on(backend, slice(0, rows))
    return views.result(without_stripes(backend, values, stripes, np.arange(len(values))))
