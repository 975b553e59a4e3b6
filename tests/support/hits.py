"""Seeded scans of a rod with small details, and stray hits to spoil them with. The rays are built here."""

import numpy as np

DETAILS = "grains", "pores", "cracks"


def rod(seed, detail, views=120, shape=(12, 96), arc=np.pi, photons=3e4):
    """Return noisy line integrals of a centred rod, and the part of them that its details add."""
    random = np.random.default_rng([seed, DETAILS.index(detail)])
    angles = np.arange(views)[:, None, None] * arc / views
    z = np.arange(shape[0])[:, None]
    u = (np.arange(3 * shape[1]) - 1) / 3 - (shape[1] - 1) / 2
    radius = 0.42 * shape[1]
    added = np.zeros((views, shape[0], len(u)))
    for k in range(5):
        away, turn, height = 0.7 * radius * k / 4, random.uniform(0, 7), random.uniform(0, shape[0] - 1)
        across = u - away * np.cos(angles - turn)
        if detail == "cracks":  # flat, and leaning a little
            own = angles - random.uniform(0, 3)
            width = np.hypot(0.3 * radius * np.sin(own), 0.7 * np.cos(own))
            across = across - random.uniform(-0.5, 0.5) * (z - height)
            added -= 0.42 * radius / width**2 * np.sqrt(np.maximum(width**2 - across**2, 0))
        else:
            chord = 2 * np.sqrt(np.maximum(random.uniform(1, 2) ** 2 - across**2 - (z - height) ** 2, 0))
            added += chord * (random.uniform(5, 30) if detail == "grains" else -1)
    parts = 2 * np.sqrt(np.maximum(radius**2 - u**2, 0)) + added, added
    y, added = (0.7 / radius * part.reshape(views, *shape, 3).mean(axis=3) for part in parts)
    return (-np.log(random.poisson(photons * np.exp(-y)) / photons)).astype(np.float32), added


def hit(seed, y, share=0.001):
    """Return the views with bright spots of up to 3 by 3 pixels, one for this share of the pixels."""
    random = np.random.default_rng([seed, 5])
    y = y.copy()
    for view, row, column in random.integers(y.shape, size=(round(share * y.size), 3)):
        high, wide = random.choice([1, 1, 2, 3], 2)
        y[view, row : row + high, column : column + wide] -= random.uniform(0.2, 2)
    return y
