"""What the air beside the object shows: views without beam, a beam that changes, and an offset."""

import numpy as np

from tomogpu.preprocess.reference import binned

# As shares of the usual level: a view below the first has no beam, nor has one below the second if it shows nothing.
_NO_BEAM, _FAINT = 0.1, 0.6


def _sudden(odd: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Keep those runs of `odd` views that begin or end with a jump. A thick part of the object darkens them slowly."""
    edges = np.flatnonzero(np.diff(odd, prepend=False, append=False))
    for first, stop in zip(edges[::2], edges[1::2], strict=True):
        pairs = [(own, other) for own, other in ((first, first - 1), (stop - 1, stop)) if 0 <= other < len(odd)]
        odd[first:stop] = any(levels[own] < _FAINT * levels[other] for own, other in pairs)
    return odd


def without_beam(transmission: np.ndarray) -> np.ndarray:
    """Return which views of a sinogram of transmissions had no beam, or no sample."""
    from scipy.ndimage import uniform_filter1d

    smooth = uniform_filter1d(transmission, max(transmission.shape[1] // 16, 1), axis=1)
    levels, contrasts = smooth.max(axis=1), np.ptp(smooth, axis=1)
    usual = np.quantile(levels, 0.9)
    blank = contrasts < 0.1 * np.median(contrasts[levels >= usual])
    empty = _sudden(blank & (levels > 0.9 * usual), contrasts ** (1 / 3))
    return empty | _sudden((levels < _NO_BEAM * usual) | ((levels < _FAINT * usual) & blank), levels)


def unlike_the_rest(sinogram: np.ndarray) -> np.ndarray:
    """Return which views of line integrals are empty, or are the logarithm of noise."""
    sizes, spans = np.abs(sinogram).mean(axis=1), np.ptp(sinogram, axis=1)
    empty = (spans == 0) & (np.quantile(spans, 0.9) > 0)
    return empty | _sudden(sizes > 3 * np.median(sizes[~empty]), 1 / np.maximum(sizes, 1e-30))


def air_levels(sinogram: np.ndarray) -> tuple[np.ndarray, float, int] | None:
    """Return each view's line integral in air, its noise, and at how many edges air is seen; None if at none.

    Air is level along the row. An object that reaches the edge gives it a slope.
    """
    views, width = len(sinogram), max(sinogram.shape[1] // 40, 2)
    if sinogram.shape[1] < 24:
        return None
    edges = sinogram[:, : 2 * width], sinogram[:, : -2 * width - 1 : -1]
    lowest, contrast = min(map(np.median, edges)), np.median(np.ptp(sinogram, axis=1))
    pattern = np.median(np.abs(np.diff(sinogram.mean(axis=0), 4))) / 5.6  # what the mean of all views has of noise
    thinnest = binned(sinogram, (1, 2 * width)).min(axis=1)
    found, noises = [], []
    for edge in edges:
        # Differences along the row remove the beam's flicker, and those between views the detector's pattern.
        noise = np.median(np.abs(np.diff(np.diff(edge[:, : width + 1]), min(views - 1, 2), axis=0))) / 2.34
        noise /= np.sqrt(width)
        steps = edge[:, width:].mean(axis=1) - edge[:, :width].mean(axis=1)
        level = np.abs(steps - np.median(steps)) <= 6 * noise + 0.001 * contrast
        level &= edge.mean(axis=1) <= thinnest + 8 * max(noise, pattern) + 0.03 * contrast
        even = abs(np.median(steps)) <= 0.004 * contrast + 4 * pattern / np.sqrt(width)
        even = even and np.median(edge) <= lowest + 0.05 * contrast
        if even and level.mean() > 0.7:
            found.append(np.where(level, edge.mean(axis=1), np.nan))
            noises.append(noise / np.sqrt(2))
    if not found:
        return None
    seen = np.isfinite(found).any(axis=0)
    both = np.array(found)[:, seen]
    # Matter only adds, so where the two edges disagree the lower one is air.
    agreed = np.nanmax(both, axis=0) - np.nanmin(both, axis=0) <= 6 * max(noises) + 2 * np.ptp(
        np.nanmedian(both, axis=1)
    )
    values = np.where(agreed, np.nanmean(both, axis=0), np.nanmin(both, axis=0))
    levels, means = np.interp(np.arange(views), np.flatnonzero(seen), values), sinogram.mean(axis=1)
    # A change of the beam shows in the whole view, and a level part of the object that passes one edge does not.
    if len(found) == 1 and np.var(means - levels) > means.var() + 0.5 * levels.var() > means.var() + 9 * noises[0] ** 2:
        return None
    return levels, float(max(noises)), len(found)


def steadied(levels: np.ndarray, noise: float) -> np.ndarray:
    """Return the levels without their noise, unless they change from view to view by more than that."""
    from scipy.ndimage import gaussian_filter1d

    width = min(max(len(levels) // 20, 1), 20)
    smooth = gaussian_filter1d(np.pad(levels, width, "reflect", reflect_type="odd"), width / 4)[width:-width]
    return np.where(np.abs(levels - smooth) > 3 * noise, levels, smooth)
