"""Broad stripes with soft sides, as dust or a scratch on the scintillator makes them.

They bend the profile too little to stand out pixel by pixel, so they are sought as whole bells.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tomogpu.preprocess.stripes.profiles import bell, bends, match, mirrored, peaks, reflected

# The bells' deviations, in columns, grow by this factor: up to 8, or to a share of the detector.
_NARROWEST, _FACTOR, _WIDEST, _WIDEST_SHARE = 1.3, 1.25, 8.0, 1 / 64
# On the object, a bell of a greater deviation than this share of its width may be the object's own shape.
_OF_OBJECT = 0.04
# The profile is blurred by this share of a bell's deviation. More ignores noise, and takes more edges for bells.
_BLUR = 0.45
# The share of the bends that a bell may leave unexplained: if nothing else speaks for it, and if its mirror image is
# smooth, which means below a share of its energy.
_MISFIT = 0.12
_LONE_MISFIT = 0.3
_SMOOTH = 0.25
# The same in the difference of the profile and its mirror image, from which a round object is gone.
_ODD_MISFIT = 0.15
# A bell belongs to the object if its mirror image has this share of its height.
_TWIN = 0.65
# It must have this share of its height in three quarters of the scan.
_HELD = 0.5
# One that is found in the odd part must have this share of its height on its own side.
_OWN = 0.6
# The share of its height that the sharp stripes must have left.
_LEFT = 0.1


class Evidence(NamedTuple):
    """The bends of some rows, without the soft stripes that are known."""

    agreed: np.ndarray
    """Those on which the views agree."""
    left: np.ndarray
    """The same without the sharp stripes."""
    spans: np.ndarray
    """Those of each part of the scan, ``(span, row, column)``."""
    axis: np.ndarray
    rim: np.ndarray
    extent: np.ndarray


def _fits(evidence: Evidence, deviation: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a score and a height for a bell at each place: in the profile, in what is left, and in its odd part."""
    import scipy.ndimage

    blurred = deviation * np.hypot(1, _BLUR)
    pattern = bends(bell(blurred)) * deviation / blurred
    axis = evidence.axis
    both = scipy.ndimage.gaussian_filter1d([evidence.agreed, evidence.left], _BLUR * deviation, mode="constant")
    matches = [match(own, pattern) for own in both]
    for own, found in zip(both, matches, strict=True):
        lone = mirrored(found.total, axis, 0) < _SMOOTH * found.total
        across = np.where(found.height > 0, mirrored(found.height, axis, 2), mirrored(-found.height, axis, 2))
        # Blurred, a sharp stripe looks like a bell too; but nothing of it is left.
        possible = ~(across > _TWIN * np.abs(found.height)) & (
            matches[1].height * found.height > _LEFT * found.height**2
        )
        limit = np.where(evidence.rim, _MISFIT * lone, np.where(lone, _LONE_MISFIT, _MISFIT))
        yield found.score(limit) * possible, found.height

        image = reflected(own, axis)
        odd = match(np.nan_to_num(own - image), pattern)
        yield (
            odd.score(_ODD_MISFIT * ~evidence.rim) * (found.height * odd.height > _OWN * odd.height**2) * possible,
            odd.height,
        )


def _is_held(pattern: np.ndarray, spans: np.ndarray, axis: float) -> bool:
    """Say whether a pattern is there in most of the scan, and at both its ends."""
    weights = pattern / (pattern @ pattern)
    held = spans @ weights
    # After half a turn, the last view's mirror image shows what of the object hides the stripe in the first.
    hidden = np.nan_to_num(reflected(spans[[-1, 0]], np.full(2, axis))) @ weights
    return bool(np.quantile(held, 0.25) > _HELD and np.all(held[[0, -1]] - np.minimum(hidden, 0) > _HELD))


def soft_stripes(evidence: Evidence) -> np.ndarray:
    """Return the sum of the bells that explain nearly all the bends around them, which an edge's never do."""
    best, heights, deviations = np.zeros((3, *evidence.left.shape))
    columns = np.arange(best.shape[1])
    first, last = evidence.extent.T[..., None]
    widest = max(_WIDEST, _WIDEST_SHARE * best.shape[1])
    for deviation in np.exp(np.arange(np.log(_NARROWEST), np.log(widest), np.log(_FACTOR))):
        beside = (columns < first - 3 * deviation) | (columns > last + 3 * deviation)
        allowed = beside | (deviation < _OF_OBJECT * (last - first))
        for score, height in _fits(evidence, deviation):
            better = (score * deviation**2 > best) & allowed
            best[better] = score[better] * deviation**2
            heights[better] = height[better]
            deviations[better] = deviation
    places = np.arange(best.shape[1] + 2) - 1
    stripes = np.zeros((len(best), len(places)))
    for row, column in peaks(best, 15):
        stripe = heights[row, column] * np.exp(-0.5 * ((places - column) / deviations[row, column]) ** 2)
        if _is_held(bends(stripe), evidence.spans[:, row], evidence.axis[row]):
            stripes[row] += stripe
    return stripes
