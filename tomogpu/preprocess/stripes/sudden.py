"""Soft stripes that come or go in the course of the scan.

In a group of views such a stripe looks like any part of the object. But the object needs some views to move, and the
stripe is there from one to the next.
"""

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.preprocess.stripes.profiles import bends, peaks, steepest, sums

# The search averages more views than so many into moments. With fewer than the least, the object itself jumps.
_MOMENTS, _LEAST = 480, 140
# The search sums so many columns, and takes the greatest jump of so many moments.
_BIN, _BLOCK = 3, 8
# A bell's height in these sums.
_ACROSS = np.array([-1, -1, 0, 1, 2, 1, 0, -1, -1]) / 4 / _BIN
# A place is examined if it jumps so many times as much as it does before and after; but only so many in a row.
_ABOVE_USUAL = 7.0
_MOST = 8
# A fainter jump is left alone: as a share of the contrast, and in the columns by which the object would have to sway.
_FAINTEST = 0.004
_SWAY, _SWAY_AT_RIM = 0.4, 1.5
# The columns on each side that are examined, and the deviation of the bell that is sought in them.
REACH = 24
_DEVIATION = 3.0
# A jump is fitted to so many views on each side, or to a share of them.
_SIDE, _SIDE_SHARE = 5, 0.01
# It must have so many of its standard errors, or fewer to end a stripe.
_SIGNIFICANT, _SIGNIFICANT_END = 6.0, 3.0
# This share of it must come in one view.
_ABRUPT = 0.6
# The views before and after may change the surroundings by this share of its energy.
_PASSING = 0.4
# This share of it must last for that share of the scan.
_KEPT, _LASTING = 0.3, 0.1
# The share of its energy that a bell must explain.
_EXPLAINED = 0.7
# A stripe that returns to within this share of its height is gone.
_GONE = 0.35

_COLUMNS = np.arange(-REACH, REACH + 1)


def _moments(values: Array) -> Array:
    size = -(-len(values) // _MOMENTS)
    count = len(values) // size
    return values[: count * size].reshape(count, size, *values.shape[1:]).mean(axis=1) if size > 1 else values


def _jump_terms(side: int) -> np.ndarray:
    """Return a jump and a parabola, ``(time, term)``."""
    time = np.arange(-side, side) + 0.5
    return np.transpose([time > 0, time**0, time, time**2])


def _correlated(values: Array, weights: np.ndarray) -> Array:
    count = len(values) - len(weights) + 1
    return sum(float(weight) * values[k : k + count] for k, weight in enumerate(weights) if weight)


def jumping_places(
    backend: Backend, y: Array, steady: np.ndarray, contrast: np.ndarray, rim: np.ndarray
) -> list[tuple[int, int]]:
    """Return the rows and columns in which a soft stripe may come or go. `steady` is the mean view."""
    end = y.shape[2] // _BIN * _BIN
    if len(y) < _LEAST or end < _BIN * len(_ACROSS):
        return []
    jumps = _moments(sum(y[..., k:end:_BIN] for k in range(_BIN)))
    jumps = _correlated(jumps, np.linalg.pinv(_jump_terms(3))[0])
    jumps = abs(_correlated(jumps.T, _ACROSS).T)
    blocks = jumps[: len(jumps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK, *jumps.shape[1:])
    greatest = blocks.max(axis=1)
    xp = backend.xp
    around = np.pad(np.arange(len(blocks)), 2, "reflect")
    usual = _correlated(blocks.mean(axis=1)[xp.asarray(around)], np.array([1, 1, 0, 1, 1]) / 4)

    margin = len(_ACROSS) // 2
    sway = (steepest(steady, 9) * np.where(rim, _SWAY_AT_RIM, _SWAY))[:, 1:end:_BIN][:, margin:-margin]
    clear = greatest > xp.maximum(backend.asarray(np.maximum(sway, _FAINTEST * contrast)), _ABOVE_USUAL * usual)
    for k in range(1, margin):  # a bell's sides answer too, but less
        clear[..., k:] &= greatest[..., k:] >= greatest[..., :-k]
        clear[..., :-k] &= greatest[..., :-k] >= greatest[..., k:]
    scores = backend.to_host((clear * greatest / (usual + backend.asarray(1e-5 * contrast))).max(axis=0))
    found = sorted(peaks(scores, 5), key=lambda place: -scores[place])
    rows = [[column for row, column in found if row == own] for own in range(len(scores))]
    return [(row, _BIN * (column + margin) + 1) for row, columns in enumerate(rows) for column in columns[:_MOST]]


def _height_weights(place: float, deviation: float) -> np.ndarray:
    """Return the weights of the columns that give a bell's height above a slope."""
    x = (_COLUMNS - place) / deviation
    terms = np.array([np.exp(-0.5 * x * x), x**0, x])
    weighted = terms * np.exp(-0.1 * x * x)
    return np.linalg.solve(weighted @ terms.T, weighted)[0]


def _jumps(heights: np.ndarray, side: int) -> list[int]:
    """Return the views at which some heights jump to stay."""
    terms = _jump_terms(side)
    fit = np.linalg.pinv(terms)
    windows = np.lib.stride_tricks.sliding_window_view(heights, 2 * side)
    amounts = windows @ fit.T
    sizes, slopes = amounts[:, 0], amounts[:, 2]
    noise = 1.48 * np.median(np.abs(bends(heights))) / np.sqrt(6) + 1e-9
    scatter = np.linalg.norm(windows - amounts @ terms.T, axis=1) / np.sqrt(len(terms) - len(fit))
    scores = np.abs(sizes) / np.maximum(scatter, noise) / np.linalg.norm(fit[0])
    span = int(_LASTING * len(heights))

    def lasts(k: int) -> bool:
        at = k + side
        kept = np.median(heights[at : at + span]) - np.median(heights[max(at - span, 0) : at])
        return bool(_KEPT < kept / sizes[k] < 1 / _KEPT)

    at_once = (windows[:, side] - windows[:, side - 1] - slopes) * np.sign(sizes)
    scores *= at_once > _ABRUPT * np.abs(sizes) - 2 * noise
    best = [k for _, k in peaks(scores[None] * (scores > _SIGNIFICANT_END), 2 * side + 1)]
    found = [k for k in best if scores[k] > _SIGNIFICANT and lasts(k)]
    if len(found) == 1:
        ends = [k for k in best if 0.6 < -sizes[k] / sizes[found[0]] < 1.6 and abs(k - found[0]) > span and lasts(k)]
        found += sorted(ends, key=lambda k: -scores[k])[:1]
    return sorted(k + side for k in found)


def _is_passing(values: np.ndarray, at: int) -> bool:
    """Say whether a jump is an edge's that passes quickly. That one changes the next columns before and after."""
    changes = sums(np.diff(values, axis=0), 5)
    energies = changes.var(axis=1)
    before, now, after = energies[at - 2 : at + 1] - np.median(energies)
    return bool(max(before, after) > _PASSING * now)


def _bell_in(profile: np.ndarray) -> tuple[float, float] | None:
    """Return the place and the deviation of the bell that a profile shows above a slope, if it shows one."""
    places, deviations = np.reshape(
        np.meshgrid(np.arange(-3, 3.1, 0.5), _DEVIATION * 1.12 ** np.arange(-7, 8)), (2, -1)
    )
    bells = np.exp(-0.5 * ((_COLUMNS - places[:, None]) / deviations[:, None]) ** 2)
    window = np.exp(-0.5 * (_COLUMNS / (3 * _DEVIATION)) ** 2)
    slope = np.linalg.qr(np.transpose([window, window * _COLUMNS]))[0]
    shapes = np.vstack([profile, bells]) * window
    shapes -= shapes @ slope @ slope.T
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    likeness = shapes[1:] @ shapes[0]
    best = likeness.argmax()
    return (places[best], deviations[best]) if likeness[best] > np.sqrt(_EXPLAINED) else None


def sudden_stripe(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the shape of the stripe amid ``(view, column)``, and its height in each view; if there is one."""
    side = max(_SIDE, int(_SIDE_SHARE * len(values)))
    weights = _height_weights(0, _DEVIATION)
    views = _jumps(values @ weights, side)
    if all(_is_passing(values, at) for at in views):
        return None
    jumps = np.linalg.pinv(_jump_terms(side))[0] @ np.array([values[at - side : at + side] for at in views])
    if not (bell := _bell_in(jumps @ weights @ jumps)):
        return None
    place, deviation = bell
    weights = _height_weights(place, deviation)
    levels = np.r_[0, np.cumsum(jumps @ weights)]
    # Unless it comes and goes, it is absent where the profile is flattest.
    if len(levels) != 3 or (levels[2] - levels[1]) * levels[1] > 0:
        levels -= levels[np.argmin([abs(np.median(part)) for part in np.split(values @ weights, views)])]
    levels[np.abs(levels) < _GONE * np.abs(levels).max()] = 0
    heights = levels[np.searchsorted(views, np.arange(len(values)), "right")]
    return np.exp(-0.5 * ((_COLUMNS - place) / deviation) ** 2), heights
