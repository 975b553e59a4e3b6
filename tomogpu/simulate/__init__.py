"""Phantoms, their projections, noise, and an X-ray tube."""

from tomogpu.simulate.ellipsoids import Ellipsoid, project_exactly, rasterize
from tomogpu.simulate.materials import MATERIALS
from tomogpu.simulate.noise import gaussian_noise, poisson_noise, salt_and_pepper_noise
from tomogpu.simulate.phantoms import PHANTOMS, phantom, project_finely, shepp_logan
from tomogpu.simulate.tube import Tube

__all__ = [
    "MATERIALS",
    "PHANTOMS",
    "Ellipsoid",
    "Tube",
    "gaussian_noise",
    "phantom",
    "poisson_noise",
    "project_exactly",
    "project_finely",
    "rasterize",
    "salt_and_pepper_noise",
    "shepp_logan",
]
