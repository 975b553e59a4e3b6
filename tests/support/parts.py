"""A family of simulated parts: a bracket with a deep notch, dense inserts and bores, each placed a little otherwise."""

import numpy as np

import tomogpu as tg

LEVELS = np.array([0, 0.45, 1])


def bracket(seed, size, flaw=None):
    """Return its labels. `flaw` is "void" or "crack", which no sound part has."""
    random = np.random.default_rng(seed)
    at = (np.arange(size) + 0.5) / size * 2 - 1
    z = (at - 1j * at[:, None] - 0.03 * complex(*random.normal(size=2))) * np.exp(0.15j * random.normal())
    z /= random.uniform(0.92, 1.05)

    def near(value):
        return value * (1 + 0.08 * random.normal())

    def box(middle, wide, tall, power=6):
        own = z - middle - 0.015 * complex(*random.normal(size=2))
        return np.abs(own.real / near(wide)) ** power + np.abs(own.imag / near(tall)) ** power < 1

    body = box(0, 0.64, 0.56, 4) & ~box(0.55, 0.42, 0.15) & ~box(-0.75, 0.22, 0.22, 2)
    labels = body.astype(np.uint8)
    for side in (1j, -1j):
        labels[box(0.25 + 0.36 * side, 0.2, 0.055) & body] = 2
        labels[box(-0.3 + 0.36 * side, 0.075, 0.075, 2)] = 0
    ring = np.abs(z + near(0.2))
    labels[ring < near(0.17)] = 2
    labels[ring < near(0.08)] = 0
    if flaw == "void":
        labels[np.abs(z - (-0.06 + random.choice([0.27j, -0.27j]))) < random.uniform(0.025, 0.05)] = 0
    elif flaw == "crack":
        own = (z - (-0.07 + random.choice([0.33j, -0.33j]))) * np.exp(1j * random.uniform(0, np.pi))
        labels[(np.abs(own.real) < 0.012) & (np.abs(own.imag) < 0.13) & (labels == 1)] = 0
    return labels


def bracket_scan(seed, size, photons=1e4, flaw=None, start=-40, views=41, backend="cpu"):
    """Return a projector over 80°, noisy projections from a finer grid, and the true labels."""
    A = tg.Projector(tg.ParallelBeam(np.deg2rad(np.linspace(start, start + 80, views)), size), backend=backend)
    fine = tg.Projector(A.geometry, tg.Grid((3 * size, 3 * size), voxel_size=1 / 3), backend="cpu")
    y = fine.forward(LEVELS[bracket(seed, 3 * size, flaw)])
    return A, tg.simulate.poisson_noise(y, photons, scale=y.max(), seed=seed), bracket(seed, size, flaw)
