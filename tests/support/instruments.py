"""Scans of seeded random ellipsoids by imperfect instruments. The rays are built here, not by the beams under test."""

import numpy as np
import scipy.ndimage

import tomogpu as tg
from tomogpu.simulate import Ellipsoid, project_exactly


def ellipsoids(seed, size, height=None, rod=False):
    """Return a body with inclusions and holes, whose thickest ray attenuates by about 1."""
    random, unit = np.random.default_rng(seed), np.array([size, size, height or size]) / 2
    radii, middle = random.uniform(0.5, 0.66, 3) * unit, random.uniform(-0.06, 0.06, 3) * unit
    shapes = [Ellipsoid(1.2 / size, middle, radii * (1, 1, 20 if rod else 1.15), random.uniform(0, 3))]
    for _ in range(14):
        at = middle + random.uniform(-0.45, 0.45, 3) * radii * (1, 1, 3 if rod else 1.3)
        value = random.choice([-0.5, 1, 2]) / size
        shapes.append(Ellipsoid(value, at, random.uniform(0.04, 0.16, 3) * unit, random.uniform(0, 3)))
    return shapes


def vectors(angles, shape, center=None, roll=0.0, tilt=0.0, shifts=0.0, distance=None):
    """Return the beam, with pixels of 1 at the axis. A cone's source is at `distance`, and magnifies twice."""
    zero, (rows, columns), pixel = 0 * angles, shape, 2 if distance else 1
    right, level = np.c_[np.cos(angles), np.sin(angles), zero], np.c_[-np.sin(angles), np.cos(angles), zero]
    ray = np.cos(tilt) * level + (0, 0, np.sin(tilt))
    up = np.cross(right, ray)
    across, down = np.cos(roll) * right + np.sin(roll) * up, np.sin(roll) * right - np.cos(roll) * up
    off = np.array([0, 0 if center is None else center - (columns - 1) / 2]) + shifts + np.zeros((len(angles), 2))
    middle = ray * (distance or 0) - pixel * (off[:, :1] * down + off[:, 1:] * across)
    origin = {"source": -distance * ray} if distance else {"direction": ray}
    return tg.VectorBeam((rows, columns), detector=middle, column_step=pixel * across, row_step=pixel * down, **origin)


def scan(shapes, angles, shape, photons=1e4, seed=0, respond=None, **pose):
    """Return counts with their flat, and a geometry that knows only the angles and the distances."""
    y = project_exactly(shapes, vectors(angles, shape, **pose))
    counts = photons * (np.exp(-y) if respond is None else respond(y))
    beam = tg.ParallelBeam(angles, shape)
    if far := pose.get("distance"):
        beam = tg.ConeBeam(angles, shape, source_axis=far, source_detector=2 * far, pixel_size=2)
    counts = np.random.default_rng(seed).poisson(counts).astype(np.float32)
    return tg.Scan(projections=counts, geometry=beam, flats=np.full((1, *shape), photons), center_known=False)


def shaken(seed, views, most):
    """Return a jitter and a drift of up to `most` pixels, down and right."""
    random = np.random.default_rng([seed, 2])
    drift = np.cumsum(random.standard_normal((views, 2)), axis=0)
    return most * (0.6 * random.uniform(-1, 1, (views, 2)) + 0.4 * drift / np.abs(drift).max(axis=0))


def shift_error(found, true, angles, roll=0.0):
    """Return the RMS of the difference that no shift of the object explains."""
    down, right = ((found - true) @ [[np.cos(roll), np.sin(roll)], [-np.sin(roll), np.cos(roll)]]).T
    waves = np.c_[np.cos(angles), np.sin(angles)]
    return np.sqrt(np.mean((right - waves @ np.linalg.lstsq(waves, right)[0]) ** 2) + down.var())


def two_energies(y):
    return 0.5 * np.exp(-0.7 * y) + 0.5 * np.exp(-2.2 * y)


def propagated_sphere(radius, size, pixel, energy, distance, delta, beta, magnification=1.0):
    """Return the intensity behind a sphere by Fresnel's integral, and its thickness. Lengths are µm, at the object."""
    wavelength, fine = 1.23984198e-3 / energy, 4
    at = (np.arange(fine * size) - (fine * size - 1) / 2) * pixel / fine
    # A surface that is a little rough keeps the wave's steepest part from aliasing.
    thickness = 2 * np.sqrt(np.maximum(radius**2 - at**2 - at[:, None] ** 2, 0))
    thickness = scipy.ndimage.gaussian_filter(thickness, 1.5)
    wave, f = np.exp(-2 * np.pi / wavelength * (beta + 1j * delta) * thickness), np.fft.fftfreq(len(at), pixel / fine)
    spread = np.exp(-1j * np.pi * wavelength * distance / magnification * (f**2 + f[:, None] ** 2))
    intensity = np.abs(np.fft.ifft2(np.fft.fft2(wave) * spread)) ** 2
    return tuple(image.reshape(size, fine, size, fine).mean(axis=(1, 3)) for image in (intensity, thickness))
