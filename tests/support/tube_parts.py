"""Seeded random parts with inclusions and pores, projected exactly and measured under a tube. Lengths are mm."""

from typing import NamedTuple

import numpy as np

import tomogpu as tg
from tests.support.cases import turn
from tomogpu.simulate import Ellipsoid, Tube, project_exactly, rasterize

# The body, what lies in it besides pores, and the tube
FAMILIES = {
    "casting": ("Al", [], Tube(110, {"Al": 0.5})),
    "connector": ("nylon", ["Cu"], Tube(150, {"Cu": 0.5})),
    "insert": ("Al", ["Fe"], Tube(160, {"Al": 2})),
    "core": ("quartz", ["water"], Tube(80, {"Al": 1})),
    "assembly": ("nylon", ["Al", "Ti"], Tube(120, {"Cu": 0.2})),
}
FIELD = 20


class Part(NamedTuple):
    A: tg.Projector
    y: np.ndarray
    shares: np.ndarray
    """Of each material in each voxel, from air to the densest."""
    levels: np.ndarray
    """Of thin layers."""

    def wrong(self, labels):
        """Mark the labels whose material fills less than a quarter of the voxel."""
        return np.take_along_axis(self.shares, np.asarray(labels)[None].astype(int), 0)[0] < 0.25

    def error(self, labels):
        """Return the wrong labels, as a share of the part."""
        return self.wrong(labels).sum() / np.sum(self.shares[0] < 0.5)

    def inside(self, label):
        """Mark a material's voxels that are two or more from its edge."""
        from scipy.ndimage import binary_erosion

        return binary_erosion(self.shares[label] > 0.99, iterations=2)

    def scan(self):
        return tg.Scan(projections=self.y, geometry=self.A.geometry, logged=True, center_known=True)


def _places(random, count, axes, smallest):
    placed = []
    while len(placed) < count:
        at, radius = random.uniform(-6, 6, axes), random.uniform(min(smallest, 1.2), 1.3)
        if np.linalg.norm(at) + radius < 6.8 and all(np.linalg.norm(at - p) > radius + r + 0.4 for p, r in placed):
            placed.append((at, radius))
    return placed


def part(family, seed=0, size=96, views=40, photons=3e4, scatter=0.0, axes=2, backend="cpu"):
    body, others, tube = FAMILIES[family] if isinstance(family, str) else family
    random = np.random.default_rng(seed)
    inclusions = ["air", *others] * 3
    shapes = {"air": [], body: [Ellipsoid(1, (0.3, -0.2, 0)[:axes], (8, 7.3, 7.6)[:axes])]} | {m: [] for m in others}
    for material, (at, radius) in zip(
        inclusions, _places(random, len(inclusions), axes, 3 * FIELD / size), strict=True
    ):
        shapes[material].append(Ellipsoid(1, tuple(at), radius))
        shapes[body].append(Ellipsoid(-1, tuple(at), radius))
    del shapes["air"]
    return measured(shapes, tube, seed, size, views, photons, scatter, axes, backend)


def measured(shapes, tube, seed=0, size=96, views=40, photons=3e4, scatter=0.0, axes=2, backend="cpu"):
    """Return the part that has these shapes of each material."""
    kind, detector = (tg.FanBeam, size) if axes == 2 else (tg.ConeBeam, (size, size))
    beam = kind(turn(views), detector, source_axis=120, source_detector=360, pixel_size=3 * FIELD / size)
    A = tg.Projector(beam, backend=backend)
    paths = {material: project_exactly(own, beam).clip(0) for material, own in shapes.items()}
    materials = sorted(shapes, key=tube.attenuation)
    solid = [rasterize(shapes[material], A.grid, samples=3) for material in materials]
    y = tube.measure(paths, photons, scatter=scatter, blur=0.4, seed=seed)
    return Part(A, y, np.stack([1 - sum(solid), *solid]), np.array([0, *map(tube.attenuation, materials)]))
