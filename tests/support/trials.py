"""Small groups of scans that each strain `segment` in one way, and the losses by which its results are compared."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np

import tomogpu as tg
from tests.support.cases import turn
from tests.support.objects import random_scan
from tests.support.tube_parts import part
from tomogpu.simulate import Ellipsoid, Tube, poisson_noise, project_exactly, rasterize


class Case(NamedTuple):
    A: tg.Projector
    y: np.ndarray
    shares: np.ndarray
    levels: np.ndarray


def grey(seed, size=64, axes=2):
    A, y, labels, levels = random_scan(seed, size, axes)
    return Case(A, y, np.array([labels == k for k in range(len(levels))], float), levels)


def disc(seed, degrees, photons=1e6, tube=None, views=40, size=80, radius=34):
    """Return a disc of aluminium with holes, as seen over an arc. Without a `tube`, the beam has one energy."""
    random = np.random.default_rng(seed)
    A = tg.Projector(tg.ParallelBeam(turn(views, np.deg2rad(degrees)), size, pixel_size=10 / radius))
    around = random.uniform(0, 6) + turn(5)
    holes = [Ellipsoid(-1, (5.8 * np.cos(a), 5.8 * np.sin(a)), tuple(random.uniform(1, 2.8, 2))) for a in around]
    shapes = [Ellipsoid(1, (0, 0), 10), *holes]
    paths = project_exactly(shapes, A.geometry).clip(0)
    y = tube.measure({"Al": paths}, photons, seed=seed) if tube else poisson_noise(paths / 10, photons, seed=seed)
    solid = rasterize(shapes, A.grid, samples=3)
    return Case(A, y, np.array([1 - solid, solid]), np.array([0, tube.attenuation("Al") if tube else 0.1]))


def struck(case):
    """Return a scan in which one reading in a hundred is far off."""
    hit = np.random.default_rng(0).random(case.y.shape) < 0.01
    return case._replace(y=np.where(hit, case.y / 2, case.y))


def stacked(case, count=10):
    beam = case.A.geometry
    A = tg.Projector(tg.ParallelBeam(beam.angles, (count, case.y.shape[-1]), pixel_size=case.A.grid.voxel_size[-1]))
    return Case(A, case.y[:, None].repeat(count, 1), case.shares[:, None].repeat(count, 1), case.levels)


# A case for each seed, the seeds, and whether the levels are given
GROUPS = {
    "pins": (lambda seed: part("connector", seed, 64, 31, scatter=0.02), 3, False),
    "assemblies": (lambda seed: part("assembly", seed, 64, 17, 5e3), 3, False),
    "cores": (lambda seed: part("core", seed, 64, 31, 2e3, 0.02), 3, False),
    "hazy castings": (lambda seed: part("casting", seed, 64, 31, scatter=0.05), 2, False),
    "struck castings": (lambda seed: struck(part("casting", seed, 64, 61)), 2, False),
    "grey objects": (grey, 6, False),
    "grey volumes": (lambda seed: grey(seed, 32, 3), 3, True),
    "short arcs": (lambda seed: disc(seed, 35), 3, False),
    "short arcs of a tube": (lambda seed: disc(seed, 50, 1e5, Tube(80, {"Al": 1})), 2, False),
    "given short arcs": (lambda seed: disc(seed, 30), 4, True),
    "noisy discs": (lambda seed: disc(seed, 180, 100, views=12), 4, False),
    "large noisy discs": (lambda seed: disc(seed, 180, 40, views=16, size=160, radius=70), 4, True),
    "stacks of short arcs": (lambda seed: stacked(disc(seed, 40, views=20, size=48, radius=20)), 2, True),
    "small discs": (lambda seed: disc(seed, 90, size=240, radius=14), 2, False),
}


@cache
def cases(group):
    make, count, _ = GROUPS[group]
    return [make(seed) for seed in range(count)]


def losses(group, **options):
    """Return the means over a group of what is lost. Each has a floor, below which a change does not count."""
    rows = []
    for A, y, shares, levels in cases(group):
        with warnings.catch_warnings(action="ignore"):
            found = tg.segment(A, y, levels if GROUPS[group][2] else len(levels), 20, **options)
        wrong = np.take_along_axis(shares, found.labels[None].astype(int), 0)[0] < 0.25
        sure = 1 if found.confidence is None else found.confidence
        rows.append(
            {
                "labels": wrong.sum() / np.sum(shares[0] < 0.5) + 0.001,
                "levels": np.abs(np.log(found.levels[1:] / levels[1:])).mean() + 0.01,
                "surprise": -np.log(np.where(wrong, 1 - sure, sure) + 1e-3).mean() + 0.002,
            }
        )
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}
