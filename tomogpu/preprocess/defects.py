"""Faults of single detector pixels: outliers in one view, and rings."""

from typing import Any, NamedTuple

import numpy as np

from tomogpu.common import checks
from tomogpu.preprocess.intensity import interpolate_rows, projections

SPOT_WINDOW = 7
"""The pixels along a row, and along a column, among which a spot of three is the minority."""


def _row_median(values: np.ndarray, size: int) -> np.ndarray:
    from scipy.ndimage import median_filter

    return median_filter(values, (1,) * (values.ndim - 1) + (size,), mode="nearest")


def _departs(view: np.ndarray, size: int, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row's median of `size`, and where a pixel departs from it by more than `least` and its neighbours."""
    median, apart = _row_median(view, size), size - 3
    beside = np.pad(median, [(0, 0), (apart, apart)], mode="edge")
    limit = least + np.abs(beside[:, 2 * apart :] - median) + np.abs(beside[:, : -2 * apart] - median)
    return median, np.abs(view - median) > limit


def remove_outliers(y: Any, threshold: float = 8.0) -> np.ndarray:
    """Replace dead and hot pixels, and stray hits of up to 3 by 3 pixels, by the median along their row.

    `y` is ``(view, column)`` or ``(view, row, column)``, in any unit.
    A pixel is replaced if it departs from the median of five by `threshold` times the row's noise, and by
    more than its neighbours differ among themselves, which spares edges. It is also replaced if it so departs from
    the median of seven, unless it goes on along its column, as a wire does.
    """
    y, threshold = projections("y", y), checks.positive("threshold", threshold)
    for view in y.reshape(len(y), -1, y.shape[-1]):
        noise = np.median(np.abs(np.diff(view)), axis=1, keepdims=True) / 0.954 if view.shape[1] > 1 else np.zeros(1)
        (narrow, small), (wide, spot) = (_departs(view, size, threshold * noise) for size in (5, SPOT_WINDOW))
        if len(view) >= SPOT_WINDOW:
            rows, columns = np.nonzero(spot)
            first = np.clip(rows - SPOT_WINDOW // 2, 0, len(view) - SPOT_WINDOW)
            upright = np.median(view[first + np.arange(SPOT_WINDOW)[:, None], columns], axis=0)
            spot[rows, columns] = (view[spot] - upright) / (view[spot] - wide[spot]) > 0.5
        view[...] = np.where(spot, wide, np.where(small, narrow, view))
    return y


class Stripes(NamedTuple):
    """For each detector pixel ``(row, column)``: its steady error, and whether it is erratic."""

    offsets: np.ndarray
    erratic: np.ndarray

    def remove(self, y: np.ndarray, rows: slice = slice(None)) -> None:
        """Correct these rows of some views, ``(view, row, column)``, in place."""
        y -= self.offsets[rows]
        interpolate_rows(y, np.broadcast_to(self.erratic[rows], y.shape))


def find_stripes(y: np.ndarray, width: int = 5) -> Stripes:
    """Return the stripes in all views of some rows."""
    found = Stripes(np.empty(y.shape[1:], np.float32), np.empty(y.shape[1:], bool))
    for row, sinogram in enumerate(y.swapaxes(0, 1)):
        # A stripe is a step up and a step down in most views, whatever the slope of the object's own projection.
        slopes = np.diff(sinogram, prepend=sinogram[:, :1])
        offsets = np.cumsum(np.median(slopes - _row_median(slopes, 5), axis=0))
        found.offsets[row] = offsets - _row_median(offsets, 2 * width + 1)
        steady = sinogram - found.offsets[row]
        erratic = np.abs(steady - _row_median(steady, 5)).mean(axis=0)
        found.erratic[row] = erratic > 3 * np.maximum(_row_median(erratic, 5), np.quantile(erratic, 0.9))
    return found


def remove_rings(y: Any, width: int = 5) -> np.ndarray:
    """Remove from line integrals the stripes, up to `width` columns wide, that make rings in the image.

    `y` is ``(view, column)`` or ``(view, row, column)``.
    A column that keeps apart from its neighbours by a steady amount is shifted back; one that does so
    erratically is interpolated. A thin ring of the object itself, centred on the axis, is removed too.
    """
    y, width = projections("y", y), checks.count("width", width)
    views = y.reshape(len(y), -1, y.shape[-1])
    find_stripes(views, width).remove(views)
    return y
