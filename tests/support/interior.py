"""Seeded scans of the inside of an object that is up to three times as wide as the field."""

import numpy as np

import tomogpu as tg
from tests.support.cases import distance, turn
from tomogpu.simulate import Ellipsoid

KINDS = ["body", "texture", "pores", "shell", "lobes", "dense wall", "light coat", "pipe"]
COLUMNS = 128


def _rod(value, place, radii, angle=0.0):
    return Ellipsoid(value, (*place, 0), (*np.broadcast_to(radii, 2), 1e4), angle)


def interior(seed, kind=None):
    """Return a scan, the true image, and the object's width over the field's."""
    random = np.random.default_rng(seed)
    kind = kind or KINDS[seed % 5]
    times = random.uniform(1.05, 3)
    radius = times * COLUMNS / 2
    radii = radius * np.array([1, random.choice([1, random.uniform(0.5, 1)])])
    place, angle = random.uniform(-1, 1, 2) * radius * random.choice([0, 0.1]), random.uniform(0, 3)
    outer = {"shell": 2, "dense wall": random.uniform(3, 6), "light coat": random.uniform(0.2, 0.6)}.get(kind, 1)
    core = random.uniform(0.5, 0.8) if kind == "light coat" else random.uniform(0.8, 0.95)
    shapes = [_rod(outer, place, radii, angle), _rod(1 - outer, place, core * radii, angle)]
    if kind == "pipe":
        shapes[1] = _rod(-1, place, core * radii, angle)
    for towards in random.uniform(0, 7, 3 * (kind == "lobes")):
        shapes.append(_rod(1, 0.7 * radius * np.array([np.cos(towards), np.sin(towards)]), 0.3 * radius))
    fine = kind in ("texture", "pores")
    for _ in range(80 if fine else random.integers(3, 12)):
        far, towards = 0.75 * radii[1] * np.sqrt(random.random()), random.uniform(0, 7)
        size = radius * random.uniform(*((0.015, 0.05) if fine else (0.04, 0.15)), 2)
        value = {"pores": -1, "pipe": 1}.get(kind) or random.choice([-0.5, 0.5, 1])
        shapes.append(_rod(value, place + far * np.array([np.cos(towards), np.sin(towards)]), size, towards))

    fan = tg.FanBeam(turn(180), COLUMNS, source_axis=4 * COLUMNS, source_detector=8 * COLUMNS, pixel_size=2)
    beam = fan if random.random() < 0.4 else tg.ParallelBeam(turn(120, np.pi), COLUMNS)
    y = tg.simulate.project_exactly(shapes, beam)
    scale = random.uniform(0.5, 2.5) / y.max()
    y = tg.simulate.poisson_noise(scale * y, 10 ** random.uniform(3.7, 5.3), seed=seed)
    truth = scale * tg.simulate.rasterize(shapes, tg.Grid((COLUMNS, COLUMNS)), samples=1)
    return tg.Scan(projections=y, geometry=beam, logged=True), truth, times


def level_error(x, truth):
    """Return by what share the mean is off, in nine tenths of the field's radius."""
    inside = distance(tg.Grid(truth.shape), (0, 0)) < 0.45 * COLUMNS
    return x[inside].mean() / truth[inside].mean() - 1
