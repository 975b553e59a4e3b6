"""Seeded scans of every kind that need no correction, with the object that they show."""

import itertools
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize

import tomogpu as tg
from tests.support.instruments import vectors
from tomogpu.simulate import Ellipsoid, project_exactly, rasterize

# Each kind's arc in degrees, and whether its beam is a cone.
KINDS = {
    "half": (180, False),
    "full": (360, False),
    "fan": (360, False),
    "cone": (360, True),
    "short": (215, True),
    "offset": (360, False),
    "offset cone": (360, True),
    "wide": (180, False),
    "wide cone": (360, True),
    "helix": (900, True),
    "tilt": (360, False),
    "few": (180, False),
    "fringes": (180, False),
    "tilt series": (130, False),
}
BODIES = "inclusions", "texture", "tube", "grains"
# In micrometres: the pixels have the side 1.
_OPTICS = {"phase": 200, "energy": 20, "distance": 1e4}


class Sound(NamedTuple):
    scan: tg.Scan
    settings: dict
    """What a user would pass for it."""
    truth: np.ndarray
    judged: np.ndarray
    """The voxels that all views, or their opposite ones, see."""
    center: float
    about: str


def _body(random, body, radius, height):
    """Return shapes within `radius` of the axis. Their details lie within `height` of the middle plane."""
    middle = random.uniform(-0.06, 0.06, 2) * radius * random.integers(2)
    sides = 0.92 * radius * np.array([1, random.uniform(0.7, 1) if body != "tube" else 1])
    shapes = [] if body == "grains" else [Ellipsoid(1, middle, sides, random.uniform(0, 3))]
    if body == "tube":
        shapes.append(Ellipsoid(-random.uniform(0.6, 1), middle, sides * random.uniform(0.75, 0.9)))
    for _ in range(4 if body == "texture" else random.integers(6, 20)):
        turn = random.uniform(0, 7)
        reach = np.sqrt(random.random()) * (0.75 if body == "grains" else 0.5) * radius
        place = reach * np.cos(turn), reach * np.sin(turn), random.uniform(-height, height)
        value = random.choice([-0.7, 1, 2]) if body in ("inclusions", "texture") else random.uniform(1, 2)
        shapes.append(Ellipsoid(value, place, 1.5 + radius * random.uniform(0.02, 0.14, 3), random.uniform(0, 3)))
    return shapes


def _texture(random, radius, shape):
    """Return voxels whose density varies at random, within a rod."""
    field = scipy.ndimage.gaussian_filter(random.standard_normal(shape), random.uniform(1.2, 3))
    away = np.hypot(*(np.indices(shape[1:]) - (shape[1] - 1) / 2))
    return (0.25 * field / field.std() * np.clip((0.6 * radius - away) / 3, 0, 1)).astype(np.float32)


def _with_fringes(y):
    """Return what is measured at a distance behind one material. `y` has columns of half a pixel."""
    wavelength = 1.23984198e-3 / _OPTICS["energy"]
    padded = np.pad(scipy.ndimage.gaussian_filter1d(y, 2, axis=2), ((0, 0), (8, 8), (16, 16)), "edge")
    squares = np.fft.fftfreq(padded.shape[1])[:, None] ** 2 + np.fft.fftfreq(padded.shape[2], 0.5) ** 2
    spread = np.exp(-1j * np.pi * wavelength * _OPTICS["distance"] * squares)
    wave = np.fft.ifft2(np.fft.fft2(np.exp(-padded / 2 * (1 + 1j * _OPTICS["phase"]))) * spread)
    return -np.log(np.abs(wave[:, 8:-8, 16:-16]) ** 2)


def sound(kind, seed, moves=None, roll=0.0, shape=None, photons=None):
    """Return a scan. A faulty one has a `roll`, or `moves` by one of `MOTIONS`."""
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    body = BODIES[(seed + list(KINDS).index(kind)) % len(BODIES)]
    arc, is_cone = KINDS[kind]
    rows, columns = shape or (int(random.integers(16, 25)), int(random.integers(52, 72)))
    rows = 2 if kind == "fan" else rows
    views = int(random.integers(14, 30) if kind == "few" else random.uniform(0.9, 1.4) * columns * (arc / 180) ** 0.7)
    angles = np.deg2rad(random.choice([0, -90, 17]) + np.arange(views) * arc / views) * random.choice([1, -1])

    center = (columns - 1) / 2 + random.uniform(-0.05, 0.05) * columns
    field = min(center, columns - 1 - center)
    size = columns
    if "offset" in kind:
        short = random.uniform(0.08, 0.25) * columns
        center = random.choice([short, columns - 1 - short])
        field = columns - 1 - short
        size = 2 * int(field)
    radius = field * (random.uniform(1.25, 2) if "wide" in kind else random.uniform(0.6, 0.88))
    distance = random.uniform(5, 9) * field if is_cone or kind == "fan" else None
    cone = {"source_axis": distance, "source_detector": 2 * distance, "pixel_size": 2} if distance else {}
    pose = {}
    if kind == "helix":
        pose["pitch"] = random.choice([1, -1]) * random.uniform(0.4, 1) * rows
        angles -= angles.mean()
    if kind == "tilt":
        pose["tilt"] = random.choice([1, -1]) * random.uniform(0.15, 0.45)
    make = tg.FanBeam if kind == "fan" else tg.ConeBeam if is_cone else tg.ParallelBeam
    beam = make(angles, (rows, columns), **cone, **pose)

    grid = replace(tg.Projector(beam).grid, shape=(tg.Projector(beam).grid.shape[0], size, size))
    height = rows / 2 + 1.2 * abs(pose.get("pitch", 0))
    shapes = _body(random, body, radius, height)
    if kind == "tilt":  # a plate
        shapes = [
            replace(s, center=(*s.center[:2], 0), radii=(*s.radii[:2], 5)) if len(s.radii) < 3 else s for s in shapes
        ]
    truth = rasterize(shapes, grid, samples=2)
    shifts = 0.0 if moves is None else moves(np.random.default_rng([seed, 99]), views)
    if kind == "fan":
        shifts = np.zeros((views, 2)) + shifts * np.array([0, 1])
    rays = vectors(angles, (1 if kind == "fan" else rows, columns), center, roll, pose.get("tilt", 0), shifts, distance)
    rise = np.outer(angles * pose.get("pitch", 0) / (2 * np.pi), (0, 0, 1))
    origin = {"source": rays.source + rise} if distance else {"direction": rays.direction}
    steps = {"column_step": rays.column_step / 2, "row_step": rays.row_step}
    fine = tg.VectorBeam((rays.detector_shape[0], 2 * columns), detector=rays.detector + rise, **steps, **origin)
    y = project_exactly(shapes, fine)
    if kind == "fan":
        truth = rasterize(shapes, replace(grid, shape=(1, size, size)), samples=2).repeat(rows, axis=0)
    if body == "texture" and kind != "tilt":
        more = 2 * int(height)
        wide = size + 2 * int(max(0.6 * radius - size / 2 + 2, 0))
        voxels = _texture(random, radius, (len(truth) + 2 * more, wide, wide))
        voxels[:] = voxels[more] if kind == "fan" else voxels
        y += tg.Projector(fine, tg.Grid(voxels.shape), backend="cpu")(voxels)
        margin = (wide - size) // 2
        truth += voxels[more:-more, margin : margin + size, margin : margin + size]
    y = np.broadcast_to(y, (views, rows, 2 * columns))

    scale = (random.uniform(0.08, 0.2) if kind == "fringes" else random.uniform(0.4, 2)) / y.max()
    y = _with_fringes(scale * y) if kind == "fringes" else scale * y
    photons = photons or 10 ** random.uniform(3.5, 5)
    counts = random.poisson(photons * np.exp(-y.reshape(views, rows, columns, 2).mean(axis=3)))
    flats = random.poisson(photons, (20, rows, columns))
    scan = tg.Scan(
        projections=counts.astype("f4"), flats=flats.astype("f4"), geometry=beam, center_known=False, unit="um"
    )
    settings = {"size": size} | (_OPTICS if kind == "fringes" else {})
    if arc < 180:
        settings["center"] = center
    if "wide" in kind:
        settings["pad"] = int(radius - field)
    judged = np.broadcast_to(np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < 0.9 * field, truth.shape).copy()
    if is_cone:
        judged[:3] = judged[-3:] = False
    about = f"{kind} {seed}: {body} {counts.shape}, {photons:.0f} photons, centre {center:.1f}, radius {radius:.0f}"
    return Sound(scan, settings, scale * truth, judged, center, about)


def tried(case, **settings):
    """Return the volume, and the warnings' codes."""
    events = []
    with warnings.catch_warnings(action="ignore"):
        volume = tg.reconstruct(case.scan, on_event=events.append, **case.settings | settings)
    return volume, [event.code for event in events if event.kind == "warning"]


def miss(case, volume):
    """Return the volume's error, over the object's attenuation."""
    return float(np.linalg.norm((volume - case.truth)[case.judged]) / np.linalg.norm(case.truth[case.judged]))


def blur(case, volume):
    """Return that error once the volume is moved, as a whole, to where it fits best."""
    spectrum = np.fft.fftn(volume)

    def moved(by):
        return miss(case, np.fft.ifftn(scipy.ndimage.fourier_shift(spectrum, by)).real)

    likeness = np.fft.fftshift(np.fft.ifftn(np.fft.fftn(case.truth) * spectrum.conj()).real[0])
    start = 0, *(np.unravel_index(likeness.argmax(), likeness.shape) - np.array(likeness.shape) // 2)
    options = {"initial_simplex": start + np.eye(4, 3, -1) / 2, "xatol": 0.03, "fatol": 1e-3}
    return scipy.optimize.minimize(moved, start, method="Nelder-Mead", options=options).fun


def _jump(random, views):
    return np.outer(np.arange(views) > random.uniform(0.25, 0.75) * views, _way(random))


def _drift(random, views):
    return np.outer(np.linspace(0, 1, views) ** random.uniform(0.6, 2), 1.5 * _way(random))


def _shake(random, views):
    return random.standard_normal((views, 2)) * _way(random) / 3


def _way(random):
    return random.choice([1, -1], 2) * random.uniform((0, 2), (2, 5))


# How far down and right a sample that moves may lie in each view. It keeps its mean place.
MOTIONS = {
    name: lambda random, views, motion=motion: (moves := motion(random, views)) - moves.mean(axis=0)
    for name, motion in (("jump", _jump), ("drift", _drift), ("shake", _shake))
}


CORRECTIONS = {
    "align": True,
    "roll": "auto",
    "follow_beam": True,
    "rings": True,
    "outliers": True,
    "hardening": "auto",
    "scatter": "auto",
    "metal": True,
    "pad": "auto",
}
CHOICES = [names for count in (1, 2) for names in itertools.combinations(CORRECTIONS, count)]


def harm(case, plain, names):
    """Return the error with some corrections, over that of the `plain` volume."""
    volume = tried(case, **{name: CORRECTIONS[name] for name in names})[0]
    return miss(case, volume) / miss(case, plain)
