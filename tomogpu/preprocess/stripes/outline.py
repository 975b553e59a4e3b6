"""The object's outline. A wall there looks like a stripe, and one that sways like a stripe that changes."""

from typing import NamedTuple

import numpy as np

from tomogpu.preprocess.stripes.profiles import steepest

# The object begins at this share of the contrast above the air.
_OUTLINE = 0.04
# The rim reaches so many columns to each side of the outline, and this share of the radius further in.
_OUTSIDE = 4
_RIM = 0.12
# An outline is steeper than this, in contrasts per half of the detector.
_STEEP = 1.5


class Outline(NamedTuple):
    """Where the object ends in each row."""

    rim: np.ndarray
    """Which pixels lie near the outline."""
    extent: np.ndarray
    """The object's first and last column."""


def outline_of(steady: np.ndarray, axis: np.ndarray) -> Outline:
    """Return it from the mean view, ``(row, column)``, of a contrast of 1."""
    count = steady.shape[1]
    slope = steepest(steady, 1)
    rim = np.zeros(steady.shape, bool)
    ends = []
    for side, center in (np.s_[:, :], axis), (np.s_[:, ::-1], count - 1 - axis):
        edge = np.s_[:, -max(count // 32, 3) :]
        # Fringes lie on both sides of the air's level.
        apart = np.abs(steady[side] - np.median(steady[side][edge], axis=1, keepdims=True))
        apart -= 2 * np.median(apart[edge], axis=1, keepdims=True)
        outline = np.cumsum(apart.clip(0, 2 * _OUTLINE) - _OUTLINE, axis=1)
        outline = np.where(np.arange(count) >= center[:, None], outline, -np.inf).argmax(axis=1)
        depth = outline[:, None] - np.arange(count)
        radius = (outline - center)[:, None]
        near = (depth > -_OUTSIDE) & (depth < _OUTSIDE + _RIM * radius)
        # An object that is wider than the detector has no outline.
        found = (slope[side] * near).max(axis=1, keepdims=True) * np.maximum(radius, count / 2) > _STEEP
        rim[side] |= near & found
        ends.append(np.where(found[:, 0], outline, count - 1))
    return Outline(rim, np.transpose([count - 1 - ends[1], ends[0]]))
