"""A first alignment of the views, from sums along their rows and columns.

As an object turns, its mass stays at its height, and its centroid follows a sine. That is exact in a parallel beam if
the object stays within the detector's width. Otherwise each view is matched to its neighbour.
"""

from typing import Any, NamedTuple

import numpy as np

from tomogpu.analytic.weights import arcs
from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess import center, upright

# Fewer rows do not show how far down a view lies.
_FEW_ROWS = 8


class Borders(NamedTuple):
    """Whether there is air beside the object in all views, and whether above and below it too; and what air reads."""

    beside: bool
    around: bool
    air: np.ndarray
    whole: bool
    """Whether every line through the object is measured, in one view or in the opposite one."""


def borders(y: np.ndarray) -> Borders:
    """Look at the frames' edges."""
    edge, some = max(y.shape[2] // 64, 1), y[:: len(y) // 16 + 1]
    left, right = y[..., :edge].mean(axis=2), y[..., -edge:].mean(axis=2)
    air = np.minimum(np.median(left, axis=1), np.median(right, axis=1))
    limit = 0.08 * np.ptp(some.mean(axis=0)) + 6 * noise_level(some.reshape(-1, y.shape[2]), 0)

    def clear(*lines: np.ndarray) -> bool:
        return all(np.mean(np.abs(line - air[:, None]).max(axis=1) < limit) > 0.8 for line in lines)

    beside = clear(left, right) and abs(np.median(air)) < 0.25 * some.max()
    air = (np.median(np.c_[left, right], axis=1) if beside else 0 * air).astype(np.float32)
    return Borders(beside, beside and y.shape[1] > 4 and clear(y[:, 0], y[:, -1]), air, beside)


def borders_in_turn(y: np.ndarray, geometry: Any) -> Borders:
    """Look at the frames' edges. In a full turn, air at the edge further from the axis shows that the object ends."""
    seen = borders(y)
    if seen.beside or arcs(geometry.angles, 2 * np.pi)[1]:
        return seen
    further = y[..., ::-1] if 2 * geometry.center > geometry.detector_shape[-1] - 1 else y
    half = further[..., y.shape[2] // 2 :]
    return seen._replace(whole=borders(np.concatenate([half[..., ::-1], half], axis=2)).beside)


def _centroids(y: np.ndarray) -> np.ndarray:
    """Return the column of each view's centroid."""
    masses = y.sum(axis=1, dtype=float)
    return masses @ np.arange(y.shape[2]) / np.maximum(masses.sum(axis=1), 1e-30)


def _lag(a: np.ndarray, b: np.ndarray, reach: int) -> np.ndarray:
    """Return how far each line of `a` lies beyond that of `b`, from the correlation of their slopes."""
    length = 2 * a.shape[-1]
    spectra = [np.fft.rfft(np.diff(lines), length) for lines in (a, b)]
    product = spectra[0] * spectra[1].conj() * np.exp(-0.5 * (np.fft.rfftfreq(length) * 2 * np.pi * 1.5) ** 2)
    lags = np.arange(-8 * reach, 8 * reach + 1)
    scores = np.fft.irfft(product.sum(axis=1), 8 * length)[:, lags]
    return np.where(np.ptp(scores, axis=1) > 0, lags[scores.argmax(axis=1)] / 8, 0)


def _moved(lines: np.ndarray, lags: np.ndarray) -> np.ndarray:
    places = np.arange(lines.shape[1])
    return np.array([np.interp(places + lag, places, line) for line, lag in zip(lines, lags, strict=True)])


def heights(y: np.ndarray) -> np.ndarray:
    """Return how far down each view lies, from the mass in each row; 0 if that is alike in all rows."""
    profiles, lags = y.sum(axis=2, dtype=float), np.zeros(len(y))
    if y.shape[1] < _FEW_ROWS:
        return lags
    pattern = profiles[len(y) // 2]
    for _ in range(3):
        lags = _lag(profiles[:, None], pattern[None, None], y.shape[1] // 4)
        pattern = (aligned := _moved(profiles, lags)).mean(axis=0)
    shown = np.diff(pattern).var() > 3 * np.diff(aligned - pattern).var() / len(y) ** 0.5
    return lags - lags.mean() if shown else 0 * lags


def unlikeness(y: np.ndarray, rows: slice) -> float:
    """Return how much the masses in some rows differ between views, once each view is at its height."""
    slopes = np.diff(_moved(y.sum(axis=2, dtype=float), heights(y))[:, rows])
    return float(slopes.var(axis=0).mean())


def torques(y: np.ndarray, angles: np.ndarray, margin: int) -> np.ndarray:
    """Return how strongly each upright view asks for a roll, to make its rows' masses those of the rest."""
    from scipy.ndimage import gaussian_filter1d

    rows, across = slice(margin + 3, y.shape[1] - margin - 3), np.arange(y.shape[2], dtype=np.float32) - y.shape[2] / 2
    masses, levers = y.sum(axis=2, dtype=float), (y @ across).astype(float)
    # Slopes are compared, which a change of the beam does not touch.
    left, lever = (gaussian_filter1d(lines, 1.5, order=order)[:, rows] for lines, order in ((masses, 1), (levers, 2)))
    shift = gaussian_filter1d(masses.mean(axis=0), 1.5, order=2)[rows]
    left, lever = (lines - lines.mean(axis=0) for lines in (left, lever))
    # A view's own noise would hold the roll where it is, so the lever is that of its neighbours.
    ranked = np.pad(lever[order := np.argsort(angles)], ((1, 1), (0, 0)), "reflect")
    lever[order] = (ranked[2:] + ranked[:-2]) / 2
    return (left * (lever - np.outer(lever @ shift / (shift @ shift + 1e-30), shift))).sum(axis=1)


def sideways(y: np.ndarray, geometry: Any, down: np.ndarray) -> np.ndarray:
    """Return how far right of the axis each view's centroid lies. `down` has been taken out already."""
    margin = min(int(np.ceil(np.abs(down).max())), (y.shape[1] - 1) // 2)
    return _centroids(y[:, margin : y.shape[1] - margin]) - upright.pivot(geometry)[1]


def by_neighbours(y: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return how far down and right each view lies of the first. That holds the turning of the object's details too."""
    order = np.argsort(center.unwrapped(angles), kind="stable")
    steps = np.zeros((len(y), 2))
    for k, (view, before) in enumerate(zip(order[1:], order, strict=False), 1):
        steps[k] = _offset(y[view], y[before])
    return np.cumsum(steps, axis=0)[np.argsort(order)]


def _offset(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """Return how far down and right one frame lies of another."""
    down = 0.0
    for _ in range(2):
        level = _moved(a.T, np.full(a.shape[1], down)).T
        right = float(_lag(level[None], b[None], a.shape[1] // 4)[0])
        if len(a) < _FEW_ROWS:
            break
        down = float(_lag(_moved(a, np.full(len(a), right)).T[None], b.T[None], len(a) // 4)[0])
    return down, right


def inconsistency(y: np.ndarray, angles: np.ndarray) -> tuple[float, float]:
    """Return how much the mass in each row changes between views, and how far the centroid is from a sine."""
    waves = np.c_[np.ones(len(y)), np.cos(angles), np.sin(angles)]
    right = _centroids(y).clip(0, y.shape[2])
    profiles = np.diff(y.sum(axis=2, dtype=float), prepend=y[:, :1].sum(axis=2))
    return float(profiles.var(axis=0).sum()), float(np.var(right - waves @ np.linalg.lstsq(waves, right)[0]))
