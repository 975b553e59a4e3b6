"""Seeded random objects of a few materials, and their scans. They are projected from a finer grid."""

import numpy as np
import scipy.ndimage

import tomogpu as tg


def _shape(random, at, middle, radius):
    """Return a turned ellipsoid or box, with a wavy surface."""
    turned = np.tensordot(
        np.linalg.qr(random.standard_normal((len(at),) * 2))[0], at - middle.reshape(-1, *[1] * len(at)), 1
    )
    power, stretch = random.choice([2, 2, 5]), random.uniform(0.7, 1.3, len(at))
    size = sum(np.abs(axis / (radius * s)) ** power for axis, s in zip(turned, stretch, strict=True)) ** (1 / power)
    return size < 1 + 0.08 * np.sin(4 * turned[0] / radius) * np.cos(3 * turned[1] / radius)


def random_object(seed, size, axes=2):
    """Return labels on a grid twice as fine, and 2 to 4 levels. The object may be small, and a material rare."""
    random = np.random.default_rng(seed)
    at, count = np.array(np.meshgrid(*[np.linspace(-1, 1, 2 * size, dtype="f4")] * axes, indexing="ij")), 2 + seed % 3
    levels = np.r_[0, np.cumsum(random.uniform(0.5, 1.5, count - 1))] * 10 ** random.uniform(-3, 0)
    radius = random.choice([0.3, 0.5, 0.62, 0.62])
    middle, (host, *others) = random.uniform(-1, 1, axes) * (0.66 - radius), 1 + random.permutation(count - 1)
    labels = (body := _shape(random, at, middle, radius)).astype(np.uint8) * np.uint8(host)
    for label in [0, *others]:
        rare = label and random.random() < 0.4
        for _ in range(1 if rare else random.integers(2, 5)):
            own = (0.065 if axes == 2 else 0.17) if rare else radius * random.uniform(0.15, 0.3)
            labels[_shape(random, at, middle + radius * random.uniform(-0.55, 0.55, axes), own) & body] = label
    return labels, levels


def random_scan(seed, size, axes=2, backend="cpu"):
    """Return a projector, noisy projections, the true labels and their levels."""
    random, (fine, levels) = np.random.default_rng([seed, 1]), random_object(seed, size, axes)
    views, arc = [(8, 180), (14, 180), (24, 180), (30, 110)][random.integers(4)]
    angles = np.deg2rad(np.arange(views) * arc / views + random.uniform(0, 180))
    beam = tg.ParallelBeam(angles, size)
    if axes == 3:
        beam = tg.ConeBeam(angles, (size, size), source_axis=4 * size, source_detector=6 * size, pixel_size=1.5)
    y = tg.Projector(beam, tg.Grid(fine.shape, voxel_size=0.5)).forward(levels[fine])
    y = tg.simulate.poisson_noise(y, random.choice([300, 1000, 1000, 10000]), scale=y.max(), seed=seed)
    shares = [
        scipy.ndimage.uniform_filter((fine == k).astype("f4"), 2)[(np.s_[1::2],) * axes] for k in range(len(levels))
    ]
    return tg.Projector(beam, backend=backend), y, np.argmax(shares, axis=0), levels


def thresholded_tv(A, y, levels):
    """Return the labels of `tv`, which is told the true levels."""
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, tg.tv(A, y, bounds=(0, levels[-1])))
