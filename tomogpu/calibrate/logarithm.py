"""Whether views without a flat field are intensities or line integrals.

No one sign tells in every scan, so each casts a vote: above 0 for intensities, and below for line integrals.
"""

import numpy as np

from tomogpu.preprocess import reference, shadows

SURE = 1.0
"""A sum of votes of this size settles it."""
# No logarithm of a measured transmission is larger, and hardly a count is smaller.
_LARGEST_LOGARITHM = 30
# An edge may read 0 or 1 by chance, so that alone settles nothing.
_GLIMPSE = 0.8


def lit_pixels(values: np.ndarray) -> np.ndarray:
    """Return intensities, ``(view, row, column)``, without the shadows at their borders."""
    brightest = values.max(axis=0)
    return values[:, shadows.lit_part(np.median(brightest, axis=1)), shadows.lit_part(np.median(brightest, axis=0))]


def _moving_edge(values: np.ndarray, noise: float) -> float:
    """Where the object comes by only now and then, it darkens intensities, and raises line integrals."""
    above, below = values.max(axis=0) - np.median(values, axis=0), np.median(values, axis=0) - values.min(axis=0)
    moving = above + below > max(8 * noise, 0.02 * np.ptp(values))
    signs = [
        (below - above)[row, at] / (below + above)[row, at]
        for row, columns in enumerate(map(np.flatnonzero, moving))
        for at in (columns[[0, -1]] if len(columns) else ())
        if 0 < at < values.shape[2] - 1
    ]
    return float(np.mean(signs)) if signs else 0.0


def _constant_sum(values: np.ndarray) -> float:
    """Line integrals keep their sum from view to view, if the detector sees the whole object."""
    if values.min() <= 0:
        return 0.0

    def unrest(y: np.ndarray) -> float:
        change = y - y.mean(axis=0)
        return float(change.sum(axis=2).std() / (np.sqrt((change**2).sum(axis=2).mean()) or 1)) + 0.02

    return float(np.clip(np.log(unrest(values) / unrest(np.log(values))), -1, 1))


def _glimpsed_air(values: np.ndarray, noise: float) -> float:
    """An object that is wider than the detector may still let air by, at an edge and in a few views."""
    edges = values[..., [0, -1]].mean(axis=1)
    slack = 0.01 + 3 * noise
    at_one = abs(edges.max() - 1) < slack and values.max() < 1 + 2 * slack
    at_zero = abs(edges.min()) < slack * min(np.ptp(values), 1)
    return _GLIMPSE * (float(at_one) - float(at_zero))


def vote(values: np.ndarray, whole_numbers: bool) -> float:
    """Return the sum of the votes on some views, ``(view, row, column)``."""
    large = np.quantile(values, 0.99) > _LARGEST_LOGARITHM
    # A black border looks like the air of line integrals, but those do not jump from there to a transmission's air.
    lit = lit_pixels(values)
    values = lit if large or np.abs(np.median(lit[..., [0, -1]], axis=(0, 1)) - 1).min() < 0.05 else values
    blocks = reference.binned(values.astype(float), (max(values.shape[1] // 8, 1), max(values.shape[2] // 128, 1)))
    (low, high), edge = np.quantile(blocks, (0.005, 0.995)), max(blocks.shape[2] // 40, 1)
    sides = np.array([np.median(blocks[..., :edge]), np.median(blocks[..., -edge:])])
    noise = float(np.median(np.abs(np.diff(blocks, 2)))) / 1.65 if blocks.shape[2] > 2 else 0.0
    span = high - low
    middle = np.median(blocks[..., blocks.shape[2] // 4 : -(blocks.shape[2] // 4) or None], axis=0).mean()
    if not span or np.mean(blocks < 0) > 0.3:
        return 0.0 if large and not span else -2 * SURE
    votes = [
        (1.0 if whole_numbers else 0.7) if large else -1.2 * (high > 1.3 + 3 * noise and not whole_numbers),
        -1.5 * (np.abs(sides).min() < max(0.01 * span, noise)),  # air at 0
        1.5 * (abs(sides.max() - 1) < 0.03 and high < 1.03 + 3 * noise),  # air at 1
        np.clip(4 * (sides - middle) / span, -1, 1).mean(),
        _glimpsed_air(blocks, noise),
        _moving_edge(blocks, noise),
        _constant_sum(blocks),
    ]
    return float(sum(votes))
