"""Faults of single detector pixels: outliers in one view, and rings."""

from typing import Any, NamedTuple

import numpy as np

from tomogpu.common import checks
from tomogpu.preprocess.intensity import interpolate_rows, projections

SPOT_WINDOW = 7
"""The pixels along a column among which a spot of three is the minority."""
# What fills more than half of so many pixels of a row is a part of the object. Spots may touch one another.
_SPOT_ROW = 15


def _row_median(values: np.ndarray, size: int) -> np.ndarray:
    from scipy.ndimage import median_filter

    return median_filter(values, (1,) * (values.ndim - 1) + (size,), mode="nearest")


def _windows(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Return each pixel's neighbours along an axis, as a new last one. At the ends the window moves inwards."""
    count = values.shape[axis]
    size = min(size, count - 1 + count % 2)
    first = (np.arange(count) - size // 2).clip(0, count - size)
    return np.lib.stride_tricks.sliding_window_view(values, size, axis).take(first, axis)


def _specks(view: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return a view without its outliers of one or two pixels along a row."""
    median = _row_median(view, 5)
    beside = np.pad(median, [(0, 0), (2, 2)], mode="edge")
    limit = least + np.abs(beside[:, 4:] - median) + np.abs(beside[:, :-4] - median)
    return np.where(np.abs(view - median) > limit, median, view)


def _spots(view: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the median along each column, and the pixels that stand out from it and do not go on along their row."""
    # A sinogram has no columns to go by.
    axis = 0 if len(view) >= SPOT_WINDOW else 1
    ranked = np.sort(_windows(view, SPOT_WINDOW, axis))
    median = ranked[..., ranked.shape[-1] // 2]
    spot = np.abs(view - median) > least + 2 * np.minimum(median - ranked[..., 0], ranked[..., -1] - median)
    along = np.median(_windows(view, _SPOT_ROW, 1)[spot], axis=-1)
    spot[spot] = (view[spot] - along) / (view[spot] - median[spot]) > 0.5
    return median, spot


def remove_outliers(y: Any, threshold: float = 8.0) -> np.ndarray:
    """Replace dead and hot pixels, and stray hits of up to 3 by 3 pixels, by the median of their neighbours.

    `y` is ``(view, column)`` or ``(view, row, column)``, in any unit.
    A pixel is replaced if it departs from the median of five along its row by `threshold` times the row's noise, and by
    more than its neighbours differ among themselves, which spares edges. It is also replaced if it so departs from
    the median of seven along its column, unless it goes on along its row, as a thin sheet does.
    """
    y, threshold = projections("y", y), checks.positive("threshold", threshold)
    for view in y.reshape(len(y), -1, y.shape[-1]):
        noise = np.median(np.abs(np.diff(view)), axis=1, keepdims=True) / 0.954 if view.shape[1] > 1 else np.zeros(1)
        median, spot = _spots(view, threshold * noise)
        view[...] = np.where(spot, median, _specks(view, threshold * noise))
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
