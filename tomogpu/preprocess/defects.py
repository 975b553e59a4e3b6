"""Faults of single detector pixels: outliers in one view, and rings."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.backends import Array, Backend
from tomogpu.common import checks
from tomogpu.preprocess.placement import kernels_of, views_of
from tomogpu.preprocess.reference import row_median

SPOT_WINDOW = 7
"""The pixels along a column among which a spot of three is the minority."""
# What fills more than half of so many pixels of a row is a part of the object. Spots may touch one another.
_SPOT_ROW = 15
# The median step between two pixels of normal noise, in its deviations.
_STEP_OF_NOISE = 0.954


def without_outliers(backend: Backend, y: Array, threshold: float = 8.0) -> Array:
    """Return a backend's views as `remove_outliers` does."""
    return kernels_of(backend).without_outliers(y, threshold / _STEP_OF_NOISE, _SPOT_ROW)


def remove_outliers(y: ArrayLike, threshold: float = 8.0) -> Array:
    """Replace dead and hot pixels, and stray hits of up to 3 by 3 pixels, by the median of their neighbours.

    `y` is ``(view, column)`` or ``(view, row, column)``, in any unit.
    A pixel is replaced if it departs from the median of five along its row by `threshold` times the row's noise, and by
    more than its neighbours differ among themselves, which spares edges. It is also replaced if it so departs from
    the median of seven along its column, unless it goes on along its row, as a thin sheet does.
    """
    views = views_of("y", y)
    return views.result(without_outliers(views.backend, views.values, checks.positive("threshold", threshold)))


class Stripes(NamedTuple):
    """For each detector pixel ``(row, column)``: its steady error, and whether it is erratic."""

    offsets: Array
    erratic: Array

    def on(self, backend: Backend, rows: slice = slice(None)) -> "Stripes":
        """Return some rows as a backend's arrays."""
        return Stripes(backend.asarray(self.offsets[rows]), backend.asarray(self.erratic[rows], bool))


def find_stripes(backend: Backend, y: Array, width: int = 5) -> Stripes:
    """Return, on the host, the stripes in all views of some rows."""
    # A stripe is a step up and a step down in most views, whatever the slope of the object's own projection.
    offsets = np.cumsum(backend.to_host(kernels_of(backend).slope_medians(y)), axis=1)
    offsets -= [row_median(row, 2 * width + 1) for row in offsets]
    unrest = backend.to_host(kernels_of(backend).unrest(y, backend.asarray(offsets)))
    usual = np.maximum(row_median(unrest, 5), np.quantile(unrest, 0.9, axis=1, keepdims=True))
    return Stripes(offsets, unrest > 3 * usual)


def remove_rings(y: ArrayLike, width: int = 5) -> Array:
    """Remove from line integrals the stripes, up to `width` columns wide, that make rings in the image.

    `y` is ``(view, column)`` or ``(view, row, column)``.
    A column that keeps apart from its neighbours by a steady amount is shifted back; one that does so
    erratically is interpolated. A thin ring of the object itself, centred on the axis, is removed too.
    """
    backend, values, *_ = views = views_of("y", y)
    stripes = find_stripes(backend, values, checks.count("width", width))
    return views.result(kernels_of(backend).without_stripes(values, *stripes.on(backend)))
