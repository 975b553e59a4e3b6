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
# Not so if it fits this closely, as no wall does, and lies so many deviations from the axis.
_TWIN_MISFIT = 0.07
_OFF_AXIS = 0.7
# It must have this share of its height in three quarters of the scan.
_HELD = 0.5
# One that is found in the odd part must have this share of its height on its own side.
_OWN = 0.8
# A fainter one stays: as a share of the contrast, and in the row's usual heights.
_FAINTEST = 0.004
_ABOVE_USUAL = 3.0
# A wide bell is sought at about so many places for each deviation.
_PLACES = 3.5
# Its width and place are then fitted within so many deviations.
_FITTED = 3.0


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


def _fits(evidence: Evidence, deviation: float, step: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield the number of a source, and a score and a height for a bell at every `step` columns.

    It is sought in the profile, in what the sharp stripes left, and in the odd part of each.
    """
    import scipy.ndimage

    blurred = deviation * np.hypot(1, _BLUR)
    pattern = bends(bell(blurred / step)) * deviation / blurred / step**2
    axis = evidence.axis / step
    rim = evidence.rim[:, ::step]
    off_axis = ~rim & (np.abs(np.arange(rim.shape[1]) - axis[:, None]) > _OFF_AXIS * deviation / step)
    for k, profile in enumerate((evidence.agreed, evidence.left)):
        own = scipy.ndimage.gaussian_filter1d(profile, _BLUR * deviation, mode="constant", truncate=3.5)[:, ::step]
        found = match(own, pattern)
        size = np.abs(found.height)
        clear = size > np.maximum(_FAINTEST, _ABOVE_USUAL * np.median(size, axis=1, keepdims=True))
        if not clear.any():
            continue
        lone = mirrored(found.total, axis, 0) < _SMOOTH * found.total
        slack = 2 // step
        across = np.where(found.height > 0, mirrored(found.height, axis, slack), mirrored(-found.height, axis, slack))
        twin = across > _TWIN * size
        limit = np.where(rim, _MISFIT * lone, np.where(lone, _LONE_MISFIT, _MISFIT))
        yield k, found.score(np.where(twin, _TWIN_MISFIT * off_axis, limit)) * clear, found.height

        odd = match(np.nan_to_num(own - reflected(own, axis)), pattern)
        possible = clear & ~twin & (found.height * odd.height > _OWN * odd.height**2)
        yield k + 2, odd.score(np.where(rim, _ODD_MISFIT / 2, _ODD_MISFIT)) * possible, odd.height


def _is_whole_turn(spans: np.ndarray, axis: float) -> bool:
    """Say whether the two halves of the scan are nearly each other's mirror images."""
    slopes = np.cumsum(spans - spans.mean(axis=0), axis=1)
    early, late = np.split(slopes[: len(spans) // 2 * 2], 2)
    apart = early + reflected(late, np.full(len(late), axis - 0.5))
    return bool(np.nansum(apart**2) < 0.3 * np.sum(early**2, where=np.isfinite(apart)))


def _is_held(pattern: np.ndarray, spans: np.ndarray, axis: float) -> bool:
    """Say whether a pattern is there in most of the scan, and at both its ends."""
    weights = pattern / (pattern @ pattern)
    held = spans @ weights
    # In a whole turn, the mirror image of the mean view shows all that belongs to the object.
    if _is_whole_turn(spans, axis):
        mean = spans.mean(axis=0, keepdims=True)
        odd = (mean - reflected(mean, np.array([axis])))[0]
        if np.nan_to_num(odd) @ weights > _OWN:
            return True
    # After half a turn, the last view's mirror image shows what of the object hides the stripe in the first.
    hidden = np.nan_to_num(reflected(spans[[-1, 0]], np.full(2, axis))) @ weights
    return bool(np.quantile(held, 0.25) > _HELD and np.all(held[[0, -1]] - np.minimum(hidden, 0) > _HELD))


def _fitted(bent: np.ndarray, place: float, deviation: float, height: float) -> np.ndarray:
    """Return the bell that fits a row's bends best. The one that was found has only the nearest of some widths."""
    import scipy.ndimage

    blur = _BLUR * deviation
    near = np.flatnonzero(np.abs(np.arange(len(bent)) - place) < _FITTED * deviation)
    wanted = scipy.ndimage.gaussian_filter1d(bent, blur, mode="constant")[near]
    for _ in range(2):
        blurred = np.hypot(deviation, blur)
        x = (np.arange(near[0] - 1, near[-1] + 2) - place) / blurred
        shape = np.exp(-0.5 * x * x) * deviation / blurred
        terms = bends(np.array([shape, shape * x, shape * (x * x - 1), x * x]))
        own, moved, widened, _ = np.linalg.lstsq(terms.T, wanted, rcond=None)[0]
        if own / height < _HELD:
            break
        factor = 1 + np.clip(widened / own * (blurred / deviation) ** 2, -0.15, 0.15)
        place += np.clip(moved / own, -0.2, 0.2) * blurred
        deviation *= factor
        height = own / factor
    return height * np.exp(-0.5 * ((np.arange(-1, len(bent) + 1) - place) / deviation) ** 2)


def soft_stripes(evidence: Evidence) -> np.ndarray:
    """Return the sum of the bells that explain nearly all the bends around them, which an edge's never do."""
    best, heights, deviations, sources = np.zeros((4, *evidence.left.shape))
    first, last = evidence.extent.T[..., None]
    widest = max(_WIDEST, _WIDEST_SHARE * best.shape[1])
    for deviation in np.exp(np.arange(np.log(_NARROWEST), np.log(widest), np.log(_FACTOR))):
        step = max(int(deviation / _PLACES), 1)
        columns = np.arange(0, best.shape[1], step)
        beside = (columns < first - 3 * deviation) | (columns > last + 3 * deviation)
        weight = (beside | (deviation < _OF_OBJECT * (last - first))) * step * deviation**2
        for source, score, height in _fits(evidence, deviation, step):
            better = weight * score > best[:, ::step]
            best[:, ::step][better] = (weight * score)[better]
            heights[:, ::step][better] = height[better]
            deviations[:, ::step][better] = deviation
            sources[:, ::step][better] = source
    stripes = np.zeros((len(best), best.shape[1] + 2))
    for row, column in peaks(best, 15):
        deviation = deviations[row, column]
        if best[row, column] < best[row, max(column - int(2 * deviation), 0) : column + int(2 * deviation) + 1].max():
            continue
        is_odd, is_left = divmod(sources[row, column], 2)
        bent = (evidence.left if is_left else evidence.agreed)[row]
        if is_odd:
            bent = np.nan_to_num(bent - reflected(bent[None], evidence.axis[[row]])[0])
        stripe = _fitted(bent, column, deviation, heights[row, column])
        if _is_held(bends(stripe), evidence.spans[:, row], evidence.axis[row]):
            stripes[row] += stripe
    return stripes
