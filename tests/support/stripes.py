"""Seeded sinograms of random objects, and stripes to spoil them with. The rays are built here."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

import tomogpu as tg

OBJECTS = "rod", "tube", "shells", "ellipse", "texture", "wires", "wide"
SCANS = "half", "full", "fan", "offset"
STRIPES = "sharp", "gains", "broad", "partial", "changing", "mixed", "soft partial"


def _scattered(random, count, within, sizes, values):
    radius, turn = within * np.sqrt(random.random(count)), random.uniform(0, 2 * np.pi, count)
    places = zip(radius * np.cos(turn), radius * np.sin(turn), random.uniform(*sizes, count), strict=True)
    return [(random.choice(values), x, y, r, r * random.uniform(0.6, 1), random.uniform(0, 3)) for x, y, r in places]


def shapes_of(kind, random):
    """Return ellipses as (value, x, y, a, b, turn), in units of the object's radius. Round ones are well centred."""
    x, y = random.choice([0, 0, 0.003, 0.015]) * random.standard_normal(2)

    def disc(value, r):
        return value, x, y, r, r, 0

    inclusions = _scattered(random, random.integers(3, 12), 0.65, (0.04, 0.22), (-0.7, 0.5, 1.5))
    if kind == "tube":
        inner, wall = 1 - random.uniform(0.02, 0.12), random.uniform(1, 4)
        return [disc(wall, 1), disc(random.choice([0, 0.5]) - wall, inner), *inclusions[: random.integers(5)]]
    if kind == "shells":
        return [disc(1, 1), *(disc(random.uniform(-0.4, 1), r) for r in random.uniform(0.05, 0.9, 3)), *inclusions[:2]]
    if kind == "ellipse":
        return [(1, *random.uniform(-0.07, 0.07, 2), 0.95, random.uniform(0.7, 0.9), random.uniform(0, 3)), *inclusions]
    if kind == "texture":
        return [disc(1, 1), *_scattered(random, 150, 0.9, (0.015, 0.06), (-0.8, 1))]
    if kind == "wires":
        return [disc(1, 1), *_scattered(random, 8, 0.85, (0.01, 0.025), (6, 15))]
    return [disc(1, 1), *inclusions]


def projected(shapes, radius, angles, across, source=np.inf):
    """Return the line integrals ``(view, column)`` at places `across` the axis. A value of 1 gives 2 at most."""
    lean = np.arctan(across / source)
    turn, reach = angles[:, None] - lean, across * np.cos(lean) / radius
    cos, sin, y = np.cos(turn), np.sin(turn), 0.0
    for value, right, up, a, b, own in shapes:
        width = b * b + (a * a - b * b) * (cos * np.cos(own) + sin * np.sin(own)) ** 2
        y = y + 2 * value * a * b / width * np.sqrt(np.maximum(width - (reach - right * cos - up * sin) ** 2, 0))
    return y


class Sound(NamedTuple):
    """A scan without stripes, and the image that it should give."""

    y: np.ndarray
    beam: tg.Geometry
    truth: np.ndarray
    inside: np.ndarray

    def image(self, y):
        return tg.fbp(tg.Projector(self.beam, tg.Grid(self.truth.shape)), y)[self.inside]

    def error(self, y):
        return np.sqrt(np.mean((self.image(y) - self.truth[self.inside]) ** 2))

    def left(self, spoiled, mended):
        """Return the share of the stripes' error in the image that stays, with what the mending itself adds."""
        return np.linalg.norm(self.image(mended - self.y)) / np.linalg.norm(self.image(spoiled - self.y))


def sound(seed, thing, scan, columns=256, views=360, photons=None, blur=0.0, fringes=0.0):
    """The detector's `blur` is a deviation in columns. `fringes` is the square of the length over which they reach."""
    random = np.random.default_rng([seed, OBJECTS.index(thing), (*SCANS, "short").index(scan)])
    shapes, strength = shapes_of(thing, random), random.choice([0.15, 0.4, 0.8])
    center = (0.2 if scan == "offset" else 0.5) * columns + random.uniform(-6, 6)
    field = columns - 1 - center if scan == "offset" else min(center, columns - 1 - center)
    radius = field * (1.5 if thing == "wide" else random.uniform(0.7, 0.92))
    angles = np.arange(views) * {"half": 1, "short": 0.6}.get(scan, 2) * np.pi / views
    source = 2.0 * columns if scan == "fan" else np.inf
    across = np.arange(columns) - center
    fine = strength * projected(shapes, radius, angles, (across[:, None] + np.arange(-1, 2) / 3).ravel(), source)
    fine = scipy.ndimage.gaussian_filter1d(fine, 3 * blur) if blur else fine
    y = fine.reshape(views, columns, 3).mean(axis=2)
    y -= fringes * scipy.ndimage.correlate1d(y, [1, -2, 1], mode="nearest")
    if (photons := photons or random.choice([1e4, 5e4, 1e6])) < np.inf:
        y = -np.log(np.maximum(random.poisson(photons * np.exp(-y)), 1) / photons)
    beam = tg.ParallelBeam(angles, columns, center=center)
    if scan == "fan":
        beam = tg.FanBeam(angles, columns, center=center, source_axis=source, source_detector=2 * source, pixel_size=2)

    size = 2 * int(field)
    at = (np.arange(2 * size) - size + 0.5) / 2 / radius
    truth = np.zeros((2 * size, 2 * size))
    for value, right, up, a, b, own in shapes:
        point = (at - right + 1j * (-at[:, None] - up)).astype(np.complex64) * np.complex64(np.exp(-1j * own))
        truth += value * ((point.real / a) ** 2 + (point.imag / b) ** 2 < 1)
    truth = truth.reshape(size, 2, size, 2).mean(axis=(1, 3)) * strength / radius
    inside = np.hypot(*(np.indices(truth.shape) - (size - 1) / 2)) < field - 3
    return Sound(y.astype(np.float32), beam, truth, inside)


def striped(seed, kind, y):
    """Return a sinogram with stripes of one kind."""
    random = np.random.default_rng([seed, STRIPES.index(kind), 7])
    if kind == "mixed":
        return striped(seed, "changing", striped(seed, "partial", striped(seed, "broad", striped(seed, "gains", y))))
    views, columns = y.shape
    if kind == "gains":
        gains = scipy.ndimage.gaussian_filter1d(random.standard_normal(columns), random.choice([0.1, 0.1, 0.8]))
        return (y + random.uniform(0.005, 0.03) * gains).astype(np.float32)
    y, time, u = y.copy(), np.arange(views)[:, None] / views, np.arange(columns)
    for _ in range(random.integers(4, 14) if kind == "sharp" else random.integers(2, 6)):
        at = random.integers(8, columns - 8)
        shape = (u >= at) & (u < at + random.integers(1, 4))
        course = random.choice([-1, 1]) * random.uniform(0.03, 0.12)
        if kind == "broad":
            bump = np.exp(-0.5 * ((u - at) / random.uniform(1.5, 5)) ** 2)
            shape = bump if random.random() < 0.65 else np.abs(u - at) < random.uniform(3, 8)
        elif kind.endswith("partial"):
            if kind == "soft partial":
                shape = np.exp(-0.5 * ((u - at) / random.uniform(1.5, 5)) ** 2)
            length = random.uniform(0.2, 0.7)
            start = np.clip(random.uniform(-0.1, 1.1 - length), 0, 1 - length)
            course = course * ((time >= start) & (time < start + length))
        elif kind == "changing":
            wave = np.sin(2 * np.pi * (random.uniform(0.5, 3) * time + random.random()))
            course = course * [2 * time, 0.5 + wave, wave, 0.3 + y / y.max()][random.integers(4)]
        y += course * shape
    return y
