"""Arithmetic along the detector's rows, which are the last axis."""

from typing import NamedTuple

import numpy as np


def bends(values: np.ndarray) -> np.ndarray:
    """Return the second differences, which are two fewer. The object's are small, except at its edges."""
    return values[..., 2:] - 2 * values[..., 1:-1] + values[..., :-2]


def middle(values: np.ndarray) -> np.ndarray:
    """Return the median along the first axis."""
    ranked = np.sort(values, axis=0)
    return (ranked[len(values) // 2] + ranked[(len(values) - 1) // 2]) / 2


def contrast_of(views: np.ndarray) -> np.ndarray:
    """Return the range of each row of ``(view, row, column)``, as a column; 1 for a row that is flat."""
    low, high = np.quantile(views[:: -(-len(views) // 8)], (0.005, 0.995), axis=(0, 2))
    return np.where(high > low, high - low, 1)[:, None].astype(np.float32)


def sums(values: np.ndarray, size: int) -> np.ndarray:
    """Return the sum of so many values around each."""
    import scipy.ndimage

    return size * scipy.ndimage.uniform_filter1d(values, size, mode="nearest")


def energy(values: np.ndarray, size: int) -> np.ndarray:
    """Return the mean square around each value, with weights that fall to nothing at a distance of `size`."""
    return np.maximum(sums(sums(values * values, size), size), 0) / size**2


def running_median(values: np.ndarray, size: int) -> np.ndarray:
    """Return the median of so many values around each. The ends are reflected."""
    import scipy.ndimage

    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(size // 2,) * 2], mode="symmetric")
    # SciPy is much faster on one long line.
    medians = scipy.ndimage.median_filter(padded.ravel(), size).reshape(padded.shape)
    return medians[..., size // 2 :][..., : values.shape[-1]]


def steepest(profile: np.ndarray, size: int) -> np.ndarray:
    """Return the steepest slope within so many columns, sharp stripes aside. An edge that sways changes by as much."""
    import scipy.ndimage

    return scipy.ndimage.maximum_filter1d(np.abs(np.gradient(running_median(profile, 7), axis=1)), size)


def mirrored(values: np.ndarray, axis: np.ndarray, slack: int) -> np.ndarray:
    """Return the greatest of ``(row, column)`` within `slack` columns of each one's mirror image; or NaN without one.

    The rotation `axis` crosses each row at a column.
    """
    import scipy.ndimage

    count = values.shape[1]
    places = np.round(2 * axis[:, None] - np.arange(count)).astype(int)
    greatest = scipy.ndimage.maximum_filter1d(values, 2 * slack + 1)
    return np.where((places >= 0) & (places < count), np.take_along_axis(greatest, places % count, 1), np.nan)


def reflected(values: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return the mirror image of each row, interpolated; NaN where it has none."""
    columns = np.arange(values.shape[1])
    return np.array(
        [np.interp(2 * at - columns, columns, row, np.nan, np.nan) for row, at in zip(values, axis, strict=True)]
    )


def mirror_axis(groups: np.ndarray) -> np.ndarray:
    """Return the column about which the slopes of each row of ``(group, row, column)`` mirror each other best."""
    count = groups.shape[2]
    slopes = np.diff(running_median(groups.mean(axis=0, dtype=float), 5))
    # A strong stripe mirrors itself, and would outweigh the object.
    most = np.quantile(np.abs(slopes), 0.9, axis=1, keepdims=True)
    slopes = slopes.clip(-most, most)
    likeness = -np.fft.irfft(np.fft.rfft(slopes, 2 * count) ** 2)
    return (likeness.argmax(axis=1) + 1) / 2


def bell(deviation: float) -> np.ndarray:
    """Return a Gaussian of height 1, as far as it matters."""
    reach = int(3.5 * deviation + 0.5)
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)


class Match(NamedTuple):
    """How a pattern fits at each place: its height there, the energy that it explains, and all the energy."""

    height: np.ndarray
    explained: np.ndarray
    total: np.ndarray

    def score(self, limit: np.ndarray | float) -> np.ndarray:
        """Return more for a strong and close fit, and 0 where it leaves more than `limit` of the energy."""
        misfit = np.abs(1 - self.explained / np.maximum(self.total, 1e-30))
        return np.where(misfit < limit, self.explained / (misfit + 0.05), 0)


def match(values: np.ndarray, pattern: np.ndarray) -> Match:
    """Fit a pattern and a constant around each place."""
    import scipy.ndimage

    pattern = pattern - pattern.mean()
    norm = float(pattern @ pattern)
    height = scipy.ndimage.correlate1d(values, pattern / norm, mode="constant")
    total = sums(values * values, len(pattern)) - sums(values, len(pattern)) ** 2 / len(pattern)
    return Match(height, height * height * norm, total)


def peaks(scores: np.ndarray, size: int) -> list[tuple[int, int]]:
    """Return the row and the column of each score above 0 that is the best of so many around it."""
    import scipy.ndimage

    best = (scores > 0) & (scores == scipy.ndimage.maximum_filter1d(scores, size))
    best[:, 1:] &= ~best[:, :-1]
    return [(row, column) for row, column in np.argwhere(best).tolist()]
