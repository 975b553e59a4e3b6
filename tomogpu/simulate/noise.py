"""Noise on line integrals. Each function returns a new float32 NumPy array of the same shape."""

from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.common.messages import warn


def poisson_noise(y: Any, photons: float, *, scale: float = 1.0, seed: Seed = 0) -> np.ndarray:
    """Count ``Poisson(photons * exp(-y / scale))`` in each pixel, at least 1, and log them back.

    `y` holds line integrals, with any axes.
    `photons` is the count without an object. With ``scale=y.max()``, the densest ray is weakened by a
    factor of e, whatever the unit of `y`.
    """
    photons, scale = checks.positive("photons", photons), checks.positive("scale", scale)
    expected = photons * np.exp(-checks.frozen_array("y", y) / scale)
    if np.quantile(expected, 0.1) < 0.1:
        warn(
            "photons-starved",
            "scale",
            f"a tenth of the rays or more get no photons through; scale down y, or pass scale={np.max(y):g}",
        )
    return (-scale * np.log(np.maximum(np.random.default_rng(seed).poisson(expected), 1) / photons)).astype(np.float32)


def gaussian_noise(y: Any, level: float, *, seed: Seed = 0) -> np.ndarray:
    """Add white Gaussian noise whose norm is `level` times that of `y`, which may have any axes and unit."""
    clean = checks.frozen_array("y", y)
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    size = checks.between("level", level, 0) * np.linalg.norm(clean)
    return (clean + noise * size / np.linalg.norm(noise)).astype(np.float32)


def salt_and_pepper_noise(y: Any, share: float, *, seed: Seed = 0) -> np.ndarray:
    """Set a `share` of the pixels, from 0 to 1, to the lowest or the highest value of `y`, of any axes and unit."""
    clean, share = checks.frozen_array("y", y), checks.between("share", share, 0, 1)
    draw = np.random.default_rng(seed).random(clean.shape)
    return np.select([draw < share / 2, draw < share], [clean.min(), clean.max()], clean).astype(np.float32)
