"""Stripes that the rays from the opposite side lack.

The mean view of a whole turn is its own mirror image, whatever the object, and the last view of half a turn is that of
the first. What differs is the detector's. That gives a lone stripe's shape, and leaves only its side to be chosen.
"""

from typing import NamedTuple

import numpy as np

from tomogpu.preprocess.stripes.profiles import bends, energy

# In a whole turn, the halves' mirror images differ by less than this share of their energy. A fan's do a little.
_UNLIKE = 0.5
# What moves less than this share of the contrast is round.
_STILL = 0.002
# Its last group of views differs from its first by less than so many times what the next ones do, in energy.
_OPEN = 3.0
# The views from which each end of half a turn is extrapolated. As many again show how well that works.
_END = 4
# This share of that miss is taken to stay.
_OF_MISS = 0.3
# Its ends differ by less than this share of what moves in an eighth of it.
_UNJOINED = 0.3
# The stated centre may be a little off, so it is fitted so many times.
_CENTERINGS = 3
# A stripe exceeds this share of the contrast and so many of the usual differences, and ends at that share of the usual.
_FAINTEST = 0.004
_ABOVE_USUAL = 4.0
_FOOT = 0.4
# An edge differs from its mirror image by so many of its slopes and bends, as the pixels lie otherwise.
_OF_SLOPE, _OF_BEND = 0.15, 0.5
# A wider difference is none of a stripe's: in columns, or as a share of the detector.
_WIDEST, _WIDEST_SHARE = 80, 1 / 8
# A stripe goes whole if the profile loses this share of the stripe's bends with it.
_SURE = 0.17
# So much speaks for the side from which a stripe was taken before, as a rest of it is likely.
_REST = 0.3


class _Difference(NamedTuple):
    """How some rows differ from their opposite ones."""

    values: np.ndarray
    axis: np.ndarray
    blur: float
    """The deviation, in columns, by which the noise is lowered."""
    doubt: np.ndarray | float
    lead: np.ndarray
    """How much more was taken from each pixel than from its mirror image."""


def end_weights() -> tuple[np.ndarray, np.ndarray]:
    """Return some views, and their weights in four ends: the scan's two, and by how much each may be missed."""
    line = np.linalg.pinv(np.vander(np.arange(_END) + 0.5, 2))[1]  # it is continued by half a view
    weights = np.zeros((4, 4 * _END))
    weights[0, :_END] = line
    weights[2, : 2 * _END] = np.r_[-line[::-1], line]
    weights[1::2] = weights[::2, ::-1]
    return np.r_[: 2 * _END, -2 * _END : 0], weights


def _blurred(values: np.ndarray, deviation: float) -> np.ndarray:
    import scipy.ndimage

    return scipy.ndimage.gaussian_filter1d(values, deviation, mode="nearest")


def _paired(count: int, axis: np.ndarray) -> np.ndarray:
    return np.abs(2 * axis[:, None] - np.arange(count) - (count - 1) / 2) <= (count - 1) / 2


def _mirror(values: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return the mirror image of ``(..., row, column)``, interpolated by cubics. It repeats its ends."""
    count = values.shape[-1]
    first = np.floor(2 * axis[:, None]).astype(int)
    t = 2 * axis[:, None] - first
    weights = -t * (1 - t) ** 2, 2 + t * t * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t * t * (t - 1)
    rows = np.arange(len(axis))[:, None]
    places = first - np.arange(count) + np.arange(-1, 3)[:, None, None]
    return np.sum([w / 2 * values[..., rows, at] for w, at in zip(weights, places.clip(0, count - 1), strict=True)], 0)


def _is_whole_turn(groups: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Say of each row whether the scan closes, and its halves are nearly each other's mirror images."""
    count = groups.shape[2]
    paired = _paired(count, axis)
    spans = np.array([span.mean(axis=0) for span in np.array_split(groups, 8)])
    early, late = np.split(_blurred(spans - spans.mean(axis=0), count / 64), 2)
    apart = ((early - _mirror(late, axis)) ** 2 * paired).mean(axis=(0, 2))
    moving = ((early**2 + late**2) * paired).mean(axis=(0, 2))
    moves = (np.diff(groups[[-2, -1, 0, 1]], axis=0) ** 2).mean(axis=2)
    return (apart < _UNLIKE * (moving + _STILL**2)) & (moves[1] <= _OPEN * np.maximum(moves[0], moves[2]))


def _apart(view: np.ndarray, opposite: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a view less the opposite one's mirror image and a slanting beam; and the axis about which they fit."""
    count = view.shape[1]
    for _ in range(_CENTERINGS):
        paired = _paired(count, axis)
        image = _mirror(opposite, axis)
        slopes = np.gradient(_blurred(np.array([view, image]), 1), axis=2)
        slope = slopes[0].clip(np.minimum(slopes[1], 0), np.maximum(slopes[1], 0))
        terms = np.stack([slope, (np.arange(count) - axis[:, None]) / count, slope**0], axis=1) * paired[:, None]
        left = whole = (view - image) * paired
        for _ in range(4):
            weighted = terms / (np.abs(left) + _FAINTEST / 4)[:, None]
            amounts = np.linalg.solve(weighted @ terms.swapaxes(1, 2) + 1e-6 * np.eye(3), weighted @ whole[..., None])
            left = whole - (amounts * terms).sum(axis=1)
        axis = axis - amounts[:, 0, 0].clip(-2, 2) / 2
    return left, axis


def _smoothing(profile: np.ndarray, run: slice, stripe: np.ndarray) -> float:
    """Return the share of a stripe's bends that a row loses with it. That is negative on the wrong side."""
    deviation = max(len(stripe) / 25, 0.5)
    reach = int(2 * deviation) + 3
    around = profile[np.arange(run.start - 3 * reach, run.stop + 3 * reach).clip(0, len(profile) - 1)]
    both = bends(_blurred(np.array([around, around - np.pad(stripe, 3 * reach)]), deviation))
    both = both[:, 2 * reach - 1 : -2 * reach + 1]
    before, after = np.abs(both - np.median(both[np.abs(both).sum(axis=1).argmin()])).sum(axis=1)
    return float((before - after) / np.abs(both[0] - both[1]).sum())


def _on_their_sides(difference: _Difference, profile: np.ndarray) -> np.ndarray:
    """Return each stretch of a difference on the side where the mean view is smoother without it."""
    import scipy.ndimage

    count, axis = profile.shape[1], difference.axis
    paired = _paired(count, axis)
    smooth = _blurred(difference.values, difference.blur)
    bend = scipy.ndimage.maximum_filter1d(np.abs(np.pad(bends(profile), [(0, 0), (1, 1)])), 3)
    edges = np.array([_OF_SLOPE * np.abs(np.gradient(profile, axis=1)), _OF_BEND * bend])
    excess = np.abs(smooth) - difference.doubt - np.minimum(edges, np.abs(_mirror(edges, axis))).sum(axis=0)
    stripes = np.zeros_like(profile)
    for row in np.flatnonzero(((excess > _FAINTEST) & paired).any(axis=1)):
        usual = np.quantile(np.abs(smooth[row, paired[row]]), 0.25) / 0.32  # the deviation, if it is normal
        clear = excess[row] > max(_FAINTEST, _ABOVE_USUAL * usual)
        for sign in 1, -1:
            labels, _ = scipy.ndimage.label(sign * smooth[row] > _FOOT * max(usual, _FAINTEST / 4))
            for (run,) in scipy.ndimage.find_objects(labels):
                stripe = difference.values[row, run]
                if clear[run].any() and stripe.any() and len(stripe) <= max(_WIDEST, _WIDEST_SHARE * count):
                    lead = np.clip(difference.lead[row, run] @ np.abs(stripe) / (stripe @ stripe), -1, 1)
                    evidence = _smoothing(profile[row], run, stripe) + _REST * lead
                    stripes[row, run] += stripe * np.clip(evidence / _SURE, 0, 1)
    return stripes


def _of_whole_turn(profile: np.ndarray, taken: np.ndarray, axis: np.ndarray) -> _Difference:
    taken = np.abs(_blurred(taken, 2))
    apart, axis = _apart(profile, profile, axis)
    return _Difference(apart, axis, 1, 0, taken - _mirror(taken, axis))


def _of_half_turn(ends: np.ndarray, groups: np.ndarray, axis: np.ndarray) -> _Difference:
    """The difference is 0 in the rows whose ends do not join."""
    first, last = ends[:2]
    early, late = energy(_blurred(ends[2:], 1), 5)
    apart, axis = _apart(first, last, axis)
    apart = _blurred(apart, 1.2)

    eighth = len(groups) // 8
    moved = _blurred(groups[[0, -1]] - groups[[eighth, -1 - eighth]], 2) ** 2
    moved = (moved[0] + np.abs(_mirror(moved[1], axis))) / 2 * _paired(apart.shape[1], axis)
    joined = np.minimum(apart**2, moved).sum(axis=1) < _UNJOINED * moved.sum(axis=1)
    doubt = _OF_MISS * np.sqrt(early + np.abs(_mirror(late, axis)))
    return _Difference(apart * joined[:, None], axis, 1.6, doubt, 0 * apart)


def unopposed_offsets(groups: np.ndarray, ends: np.ndarray, taken: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return each pixel's offset beyond the one that is `taken` already.

    The means of `groups` of views and the `ends`, made by `end_weights`, have a contrast of 1.
    """
    profile = groups.mean(axis=0, dtype=float) - taken
    offsets = np.zeros_like(profile)
    whole = _is_whole_turn(groups, axis)
    if whole.any():
        difference = _of_whole_turn(profile[whole], taken[whole], axis[whole])
        offsets[whole] = _on_their_sides(difference, profile[whole])
    if (other := ~whole).any():
        ends = np.concatenate([ends[:2] - taken, ends[2:]])
        difference = _of_half_turn(ends[:, other], groups[:, other], axis[other])
        offsets[other] = _on_their_sides(difference, profile[other])
    return offsets
