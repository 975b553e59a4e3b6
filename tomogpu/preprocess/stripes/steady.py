"""The error that each pixel keeps through the scan.

What moves with the object is voted out, which leaves a steady profile: the stripes, and what of the object is round
about the axis. A stripe leaves the profile and returns to it, so the profile is smooth once it is gone. An edge of the
object leaves a bend however it is bridged, and has a mirror image across the axis.
"""

from typing import NamedTuple

import numpy as np

from tomogpu.preprocess.stripes.outline import Outline
from tomogpu.preprocess.stripes.profiles import bends, energy, middle, mirrored, reflected, running_median
from tomogpu.preprocess.stripes.soft import Evidence, soft_stripes

# How much of the views' disagreement, and of their noise, is taken to stay in their vote. More spares a texture, and
# keeps stripes that lie in one.
_DISAGREEMENT = 0.3
_NOISE = 0.007
# The bend that any object may have, as a share of its contrast, times the columns. Fainter stripes stay.
_FREE_BEND = 0.08
# How far every pixel's gain may stray, in variances of what the typical bend shows. Gains that go together bend less.
_GAINS = 14.0
# The columns over which the object's own bend is taken as even.
_EVEN = 51
# The first guess prefers a stripe to bends of the object up to about so many columns, and with steps this cheap.
_WIDTH = 8.0
_STEPS = 1.1
_GUESSES = 5
# How far a bend that is left over opens its surroundings to the object: if its mirror image has one too, or it lies at
# the object's rim; and if it has no mirror image. More spares edges, and keeps the stripes that lie near them.
_MIRRORED = 90.0
_UNMIRRORED = 20.0
# How far a stripe, and a step of it, may grow in one refinement, as a ratio of variances.
_GROWTH = 3.0
_STEP_GROWTH = 27.0
_REFINEMENTS = 4
# How often soft stripes are sought, as one above this share of the contrast may hide another.
_ROUNDS = 3
_HIDING = 0.02
# The parts of the scan in which a soft stripe must be seen, and the variance by which it may depart from a bell.
_SPANS = 16
_OFF_BELL = 0.01
# A stripe is a thin wall if its mirror image has this share of its height: at the rim, or if both leave bends with
# that share of its energy.
_TWIN = 0.2
_TAIL = 1e-3
# Elsewhere it is one if the profile and its mirror image differ by less than this share of its energy.
_SAME = 0.2
# Either is so many times the median offset. Among fainter ones, pairs come by chance.
_STRONG = 5.5


class Profile(NamedTuple):
    """The steady part of some rows."""

    bends: np.ndarray
    doubt: np.ndarray
    """The variance of what the object may add to each bend, edges aside."""
    gains: np.ndarray
    """The variance of any pixel's error, for each row."""
    axis: np.ndarray
    """Where it lies among the bends."""
    rim: np.ndarray
    """Which bends lie near the object's outline."""


def _vote(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bends of ``(group, row, column)`` on which the groups agree, and the variance of their error."""
    own = bends(groups)
    apart = energy(own - middle(own), 5)
    noise = np.quantile(apart[..., ::7], 0.25, axis=(0, 2), keepdims=True) + np.float32(1e-12)
    weights = 1 / (apart + noise)
    total = weights.sum(axis=0)
    weights /= total
    disagreement = (weights * weights * np.maximum(apart - 1.5 * noise, 0)).sum(axis=0)
    return (weights * own).sum(axis=0, dtype=float), _DISAGREEMENT * disagreement + _NOISE / total.astype(float)


def _likeliest(wanted: np.ndarray, misfits: np.ndarray, sizes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the offsets whose bends are as `wanted`, given the variances of their misfits, sizes and steps."""
    import scipy.linalg

    stiff = np.pad(1 / misfits, [(0, 0), (2, 2)])
    level = np.pad(1 / steps, [(0, 0), (1, 1)])
    bands = np.empty((*sizes.shape, 3))
    bands[..., 0] = 1 / sizes + level[:, :-1] + level[:, 1:] + stiff[:, :-2] + 4 * stiff[:, 1:-1] + stiff[:, 2:]
    bands[..., 1] = -level[:, 1:] - 2 * (stiff[:, 1:-1] + stiff[:, 2:])
    bands[..., 2] = stiff[:, 2:]
    pull = bends(np.pad(wanted / misfits, [(0, 0), (2, 2)]))
    found = scipy.linalg.solveh_banded(bands.reshape(-1, 3).T, pull.ravel(), True, True, True, False)
    return found.reshape(sizes.shape)


def _first_guess(profile: Profile, width: float) -> tuple[Profile, np.ndarray]:
    """Return the profile without the object's even bend, and the offsets of the least absolute misfits and sizes."""
    offsets = np.zeros((len(profile.bends), profile.bends.shape[1] + 2))
    misfits = even = 0 * profile.bends
    for k in range(_GUESSES):
        floor = profile.gains if k else 1e-3
        sizes = width**2 * np.sqrt(offsets**2 + floor)
        steps = _STEPS * np.sqrt(np.diff(offsets) ** 2 + 2 * floor)
        offsets = _likeliest(profile.bends - even, np.sqrt(profile.doubt + misfits**2), sizes, steps)
        misfits = profile.bends - bends(offsets)
        if k in (0, _GUESSES - 1):
            even = running_median(misfits, _EVEN)
        misfits -= even
    return profile._replace(bends=profile.bends - even), offsets


def _refined(profile: Profile, offsets: np.ndarray, unmirrored: float, count: int, free: np.ndarray) -> np.ndarray:
    """Let each offset grow until it leaves no bend, or else give way to the object."""
    for _ in range(count):
        left = energy(profile.bends - bends(offsets), 3)
        across = mirrored(left, profile.axis, 1)
        edges = np.where(np.isnan(across), unmirrored * left, _MIRRORED * np.fmin(left, across))
        edges = np.where(profile.rim, np.maximum(edges, _MIRRORED * left), edges)
        sizes = profile.gains + free + _GROWTH * offsets**2
        steps = 4 * (profile.gains + free[:, 1:]) + _STEP_GROWTH * np.diff(offsets) ** 2
        offsets = _likeliest(profile.bends, profile.doubt + edges, sizes, steps)
    return offsets


def _walls(profile: Profile, offsets: np.ndarray) -> np.ndarray:
    """Return which offsets are a thin wall's, or its fringes'. Those are as narrow as stripes, but come in pairs."""
    import scipy.ndimage

    axis = profile.axis
    own, taken = scipy.ndimage.gaussian_filter1d([profile.bends, bends(offsets)], 1)
    paired = energy(own - np.nan_to_num(reflected(own, axis)), 3) < _SAME * energy(taken, 3)
    paired &= np.abs(np.arange(own.shape[1]) - axis[:, None]) > 3  # a stripe on the axis is its own mirror image

    left = energy(profile.bends - bends(offsets), 3)
    offsets = offsets[:, 1:-1]
    usual = _STRONG**2 * np.median(left, axis=1, keepdims=True)
    edge = np.minimum(left, mirrored(left, axis, 1)) > _TAIL * offsets**2 + usual
    twin = np.where(offsets > 0, mirrored(offsets, axis, 1), mirrored(-offsets, axis, 1)) > _TWIN * np.abs(offsets)
    strong = np.abs(offsets) > _STRONG * np.median(np.abs(offsets), axis=1, keepdims=True)
    return np.pad(strong & (paired | (twin & (profile.rim | edge))), [(0, 0), (1, 1)])


def steady_offsets(groups: np.ndarray, axis: np.ndarray, outline: Outline, breadth: float) -> np.ndarray:
    """Return each pixel's offset, from the means of groups of views, ``(group, row, column)``, of a contrast of 1."""
    agreed, doubt = _vote(groups)
    # The median square of a normal number is 0.455 of its variance, and a bend has six times a pixel's.
    typical = np.median(agreed**2, axis=1, keepdims=True) / 0.455 - 2 * np.median(doubt, axis=1, keepdims=True)
    gains = _GAINS * np.maximum(typical, 0) / 6 + 1e-10
    doubt += (_FREE_BEND / groups.shape[2]) ** 2
    profile, offsets = _first_guess(Profile(agreed, doubt, gains, axis - 1, outline.rim[:, 1:-1]), _WIDTH * breadth)
    offsets = _refined(profile, offsets, _UNMIRRORED, _REFINEMENTS, 0 * offsets)

    spans = bends(np.array([span.mean(axis=0) for span in np.array_split(groups, min(_SPANS, len(groups)))]))
    soft = np.zeros_like(offsets)
    rows = np.arange(len(offsets))
    for _ in range(_ROUNDS):
        own = profile.bends[rows] - bends(soft[rows])
        timed = spans[:, rows] - bends(soft[rows])
        more = soft_stripes(
            Evidence(
                own, own - bends(offsets[rows]), timed, profile.axis[rows], profile.rim[rows], outline.extent[rows]
            )
        )
        soft[rows] += more
        hiding = rows[np.abs(more).max(axis=1) > _HIDING]
        if not len(rows := rows[more.any(axis=1)]):
            break
        rest = Profile(profile.bends[rows] - bends(soft[rows]), *(part[rows] for part in profile[1:]))
        offsets[rows] = _refined(rest, offsets[rows], _MIRRORED, 2, _OFF_BELL * soft[rows] ** 2)
        if not len(rows := hiding):
            break
    walls = _walls(profile._replace(bends=profile.bends - bends(soft)), offsets)
    return np.where(walls, 0, offsets) + soft
