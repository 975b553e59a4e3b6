"""Stripes whose strength changes in the course of the scan.

Such a stripe comes and goes in its place. A grain that lingers where its path turns back leaves for the next columns.
"""

from typing import NamedTuple

import numpy as np

from tomogpu.preprocess.stripes.profiles import bell, bends, middle, mirrored, peaks, running_median, steepest, sums

# A stripe's height is the median of so many groups of views. Fewer find briefer stripes, and take grains for them.
_LASTING = 5
_SHAPES = [*map(np.ones, (1, 2, 3, 4, 5, 6, 8, 11)), *map(bell, (0.7, 1.1, 1.7, 2.6, 4.0))]
# The columns on each side of a stripe that must not change with it.
_MARGIN = 3
# In energy, its change must be so many times the row's usual one, what it leaves unexplained, and its mirror image's.
_ABOVE_USUAL = 8.0
_ABOVE_MISFIT = 2.5
_ABOVE_MIRROR = 2.0
# As a share of the contrast: a fainter change is left alone.
_FAINTEST = 5e-4
# So is one that the object would make by swaying over so many columns.
_SWAY = 0.8
_SWAY_AT_RIM = 4.0
# What crosses a stripe counts against it with at most this share of the stripe's own energy in a group.
_CROSSING = 0.5
# It lasts for at least this share of the scan, counted by its energy.
_BRIEFEST = 0.085
# Its course is the median over this share of the views. More follows less of the object, and less of a quick change.
_COURSE = 0.05


class Changing(NamedTuple):
    """A stripe in one row, whose `shape` starts at a column."""

    row: int
    start: int
    shape: np.ndarray

    def surroundings(self, count: int) -> np.ndarray:
        """Return the columns, of `count`, from which its course is found: its own, and two on each side."""
        return np.arange(self.start - 2, self.start + len(self.shape) + 2).clip(0, count - 1)

    def course(self, surroundings: np.ndarray) -> np.ndarray:
        """Return how far its height in each view departs from the usual one."""
        pattern = bends(np.pad(self.shape, 2))
        heights = bends(surroundings) @ pattern / (pattern @ pattern)
        heights = running_median(heights, 2 * max(round(_COURSE * len(heights) / 2), 1) + 1)
        return heights - np.median(heights)


def lasts(heights: np.ndarray) -> bool:
    """Say whether a course is a stripe's. A plate that is seen edge on comes and goes in one place too, but briefly."""
    squares = heights.astype(float) ** 2
    return bool(squares.mean() ** 2 > _BRIEFEST * np.mean(squares**2))


def _fit(windows: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit a lasting pattern to ``(place, group, column)``. Return its range, and the energy explained and left."""
    norm = np.linalg.norm(pattern)
    pattern = (pattern / norm).astype(np.float32)
    heights = (windows * pattern).sum(axis=2)
    lasting = running_median(heights, _LASTING)
    explained = lasting * (2 * heights - lasting)
    left = (windows * windows).sum(axis=2) - explained
    most = _CROSSING * (lasting * lasting).max(axis=1, keepdims=True)
    return np.ptp(lasting, axis=1) / norm, explained.sum(axis=1), np.minimum(left, most).sum(axis=1)


def changing_stripes(groups: np.ndarray, axis: np.ndarray, rim: np.ndarray) -> list[Changing]:
    """Return the stripes in the means of groups of views, ``(group, row, column)``, of a contrast of 1."""
    if len(groups) < 4 * _LASTING:
        return []
    change = bends(groups)
    change -= middle(change)
    spans = np.array([middle(span) for span in np.array_split(change, len(change) // 3)])
    held = spans[1:].clip(np.minimum(spans[:-1], 0), np.maximum(spans[:-1], 0))
    strength = sums((held * held).mean(axis=0), 3)
    usual = np.median(strength, axis=1, keepdims=True) + _FAINTEST**2
    twin = _ABOVE_MIRROR * mirrored(strength, axis - 1, 1) > strength
    # A wide stripe bends at its sides, some columns from its middle.
    rows, columns = np.nonzero(sums(1.0 * ((strength > _ABOVE_USUAL * usual) & ~twin), 9) > 0.5)
    if not len(rows):
        return []

    sway = (steepest(groups.mean(axis=0), 13) * np.where(rim, _SWAY_AT_RIM, _SWAY))[rows, columns + 1]
    reach = max(map(len, _SHAPES))
    padded = np.pad(np.moveaxis(change, 0, 1), [(0, 0), (0, 0), (reach, reach)])
    best = np.zeros(strength.shape)
    shapes = np.zeros(strength.shape, int)
    for k, shape in enumerate(_SHAPES):
        pattern = bends(np.pad(shape, _MARGIN + 1))
        windows = np.lib.stride_tricks.sliding_window_view(padded, len(pattern), axis=2)
        height, explained, misfit = _fit(windows[rows, :, columns + reach - len(pattern) // 2], pattern)
        score = explained - _ABOVE_MISFIT * misfit
        better = (score > best[rows, columns]) & (explained > _ABOVE_USUAL * len(groups) * usual[rows, 0])
        better &= height > sway
        best[rows[better], columns[better]] = score[better]
        shapes[rows[better], columns[better]] = k
    found = ((row, column, _SHAPES[shapes[row, column]]) for row, column in peaks(best, 7))
    return [Changing(row, column + 1 - len(shape) // 2, shape) for row, column, shape in found]
