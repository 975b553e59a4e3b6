"""Faults of single detector pixels: outliers in one view, and rings."""

from typing import Any, NamedTuple

import numpy as np

from tomogpu.common import checks
from tomogpu.preprocess.intensity import interpolate_rows, projections


def _row_median(values: np.ndarray, size: int) -> np.ndarray:
    from scipy.ndimage import median_filter

    return median_filter(values, (1,) * (values.ndim - 1) + (size,), mode="nearest")


def remove_outliers(y: Any, threshold: float = 8.0) -> np.ndarray:
    """Replace dead and hot pixels, and stray hits, by the median of five pixels along their row.

    `y` is ``(view, column)`` or ``(view, row, column)``, in any unit.
    A pixel is replaced if it departs from that median by `threshold` times the row's noise, and by
    more than its neighbours differ among themselves, which spares edges.
    """
    y, threshold = projections("y", y), checks.positive("threshold", threshold)
    for view in y:
        median = _row_median(view, 5)
        beside = np.pad(median, [(0, 0)] * (view.ndim - 1) + [(2, 2)], mode="edge")
        noise = np.median(np.abs(np.diff(view)), axis=-1, keepdims=True) / 0.954 if view.shape[-1] > 1 else 0
        limit = threshold * noise + np.abs(beside[..., 4:] - median) + np.abs(beside[..., :-4] - median)
        np.copyto(view, median, where=np.abs(view - median) > limit)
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
