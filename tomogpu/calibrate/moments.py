"""A first alignment of the views, from sums along their rows and columns.

As an object turns, its mass stays at its height, and its centroid follows a sine. That is exact in a parallel beam if
the object stays within the detector's width. Otherwise each view is matched to its neighbour.
"""

from typing import Any, NamedTuple

import numpy as np

from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess import center, upright


class Borders(NamedTuple):
    """Whether there is air beside the object in all views, and whether above and below it too; and what air reads."""

    beside: bool
    around: bool
    air: np.ndarray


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
    return Borders(beside, beside and y.shape[1] > 4 and clear(y[:, 0], y[:, -1]), air)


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
    if y.shape[1] < 8:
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


def sideways(y: np.ndarray, geometry: Any, down: np.ndarray, beside: bool) -> np.ndarray:
    """Return how far right each view lies, apart from a shift of the object. `down` has been taken out already."""
    angles = geometry.angles
    if beside:
        margin = min(int(np.ceil(np.abs(down).max())), (y.shape[1] - 1) // 2)
        right = _centroids(y[:, margin : y.shape[1] - margin]) - upright.pivot(geometry)[1]
    else:
        order = np.argsort(angles)
        right = np.zeros(len(y))
        right[order[1:]] = np.cumsum(_lag(y[order[1:]], y[order[:-1]], y.shape[2] // 4))
        right -= right.mean()
    waves = np.c_[np.cos(angles), np.sin(angles)]
    # A short arc cannot tell the centre from a shift of the object, so there the stated centre is kept.
    terms = np.c_[waves, np.ones(len(y))] if np.ptp(center.unwrapped(angles)) > np.deg2rad(150) else waves
    return right - waves @ np.linalg.lstsq(terms, right)[0][:2]


def inconsistency(y: np.ndarray, angles: np.ndarray) -> tuple[float, float]:
    """Return how much the mass in each row changes between views, and how far the centroid is from a sine."""
    waves = np.c_[np.ones(len(y)), np.cos(angles), np.sin(angles)]
    right = _centroids(y).clip(0, y.shape[2])
    profiles = np.diff(y.sum(axis=2, dtype=float), prepend=y[:, :1].sum(axis=2))
    return float(profiles.var(axis=0).sum()), float(np.var(right - waves @ np.linalg.lstsq(waves, right)[0]))
