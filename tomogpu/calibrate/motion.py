"""The parts of a series of shifts: jitter and jumps, a slow drift, and what a shift of the whole object would give.

Neighbouring views show the sudden parts. A drift shows only in the scan as a whole, and the last part not at all.
"""

import math

import numpy as np

from tomogpu.geometry.beams import TurningBeam
from tomogpu.preprocess.center import unwrapped
from tomogpu.preprocess.upright import turning

# What takes longer than this arc, and than so many views, to swing from one side to the other is a drift.
_SLOW_ARC = np.deg2rad(25)
_SLOW_VIEWS = 4
# A jump stands out of the steps around it by so many standard deviations, and so many pixels.
_JUMP_SPREADS = 6
_LEAST_JUMP = 0.4
# On a shorter arc, neither the centre nor an even drift can be told from a shift of the object.
_LONG_ARC = np.deg2rad(150)
# A drift is taken for an even one if that leaves no more than the jitter, and only this share of the variance.
_EVEN = 0.2
# The matching's own slow errors, in pixels.
_FAINT = 0.03


def _places(angles: np.ndarray) -> np.ndarray:
    """Return how far along the scan each view lies, from 0 to 1."""
    ranks = np.argsort(np.argsort(unwrapped(angles), kind="stable"))
    return (ranks + 0.5) / len(ranks)


def _jumps(line: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return ``(view, jump)``: 1 after each jump of the shifts along one axis, and 0 before it."""
    from scipy.ndimage import median_filter

    steps = np.diff(line[np.argsort(places)])
    sizes = np.abs(steps - median_filter(steps, 7, mode="mirror"))
    jumps = np.flatnonzero(sizes > max(_JUMP_SPREADS * 1.48 * np.median(sizes), _LEAST_JUMP))
    return (places[:, None] > (jumps + 1) / len(line)).astype(float)


def _explained(line: np.ndarray, terms: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the part of the `terms`, when they and the `others` are fitted to a line."""
    return terms @ np.linalg.lstsq(np.c_[terms, others], line)[0][: terms.shape[1]]


def drift(shifts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return the slow part of ``(view, 2)`` shifts, with their mean."""
    places = _places(angles)
    swings = min(math.ceil(np.ptp(unwrapped(angles)) / _SLOW_ARC), len(angles) // _SLOW_VIEWS)
    terms = np.c_[np.cos(np.pi * places[:, None] * np.arange(swings)), places, places**2]
    parts = []
    for line in shifts.T:
        jumps = _jumps(line, places)
        parts.append(_explained(line, terms, jumps - jumps.mean(axis=0)))
    return np.transpose(parts)


def in_place(shifts: np.ndarray, geometry: TurningBeam, roll: float) -> np.ndarray:
    """Return the shifts that leave the object where it stood, as far as the simplest motion tells that."""
    turn = turning(geometry, roll)
    down, right = np.linalg.solve(turn, shifts.T)
    angles = geometry.angles
    places = _places(angles)
    waves = np.c_[np.cos(angles), np.sin(angles)]
    others = _jumps(right, places)

    def left_by(more: np.ndarray) -> np.ndarray:
        return (right - _explained(right, np.c_[waves, more], others[:, :0]))[np.argsort(places)]

    if np.ptp(unwrapped(angles)) > _LONG_ARC:
        others = np.c_[others, np.ones(len(angles))]
        left = left_by(np.c_[others, places])
        if left.var() < min(_EVEN * left_by(others).var(), np.diff(left).var() + _FAINT**2):
            others = np.c_[others, places]
    else:
        others -= others.mean(axis=0)
    x, y = np.linalg.lstsq(np.c_[waves, others], right)[0][:2]
    height, width = np.broadcast_to(geometry.pixel_size, 2)
    down = down - waves @ [y, -x] * math.sin(vars(geometry).get("tilt", 0)) * width / height
    return np.c_[down - down.mean(), right - waves @ [x, y]] @ turn.T
