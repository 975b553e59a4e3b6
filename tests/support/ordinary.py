"""Seeded scans as instruments take them, projected exactly, with the image that they should give."""

import warnings
from typing import NamedTuple

import numpy as np

import tomogpu as tg
from tomogpu.simulate import Ellipsoid


class Ordinary(NamedTuple):
    scan: tg.Scan
    settings: dict
    beam: tg.Geometry
    y: np.ndarray
    """The line integrals, with their noise."""
    clean: bool
    """Nothing about it deserves a warning."""
    unknown_beam: bool
    """It has counts, and neither flats nor air to tell the open beam by."""
    about: str


class Outcome(NamedTuple):
    messages: list[str]
    """The warnings."""
    error: float
    """That of the middle slice against the image of the true line integrals, both smoothed."""
    error_beyond_beam: float
    """What is left of it with the best open beam, which adds one number to every line integral."""


def some_object(random, radius):
    """A body with inclusions and holes, or loose grains; its densest ray is about 1."""
    body = random.random() < 0.75
    sides = radius * np.r_[random.uniform(0.6, 1, 2), 2]
    shapes = [
        Ellipsoid(1, (*random.uniform(-1, 1, 2) * (radius - sides[:2].max()) * 0.7, 0), sides, random.uniform(0, 3))
    ] * body
    for _ in range(random.integers(2, 8)):
        reach, turn = random.uniform(0.1, 0.4 if body else 0.8) * radius, random.uniform(0, 7)
        value = random.choice([-0.7, 1, 2]) if body else random.uniform(2, 5)
        place = reach * np.cos(turn), reach * np.sin(turn), random.uniform(-2, 2)
        shapes.append(Ellipsoid(value, place, radius * random.uniform(0.08, 0.2, 3) + (0, 0, 3), random.uniform(0, 3)))
    return shapes


def ordinary(seed):
    random = np.random.default_rng(seed)
    columns, rows, views = int(random.integers(64, 200)), int(random.choice([1, 4, 20])), int(random.integers(90, 260))
    kind, field = random.choice(["parallel", "parallel", "cone"]), random.choice(["whole"] * 6 + ["half", "wide"])
    arc = 360 if field == "half" else random.choice([180, 180, 360] if kind == "parallel" else [360, 360, 230])
    angles = np.deg2rad(
        random.choice([0, -90, random.uniform(0, 360)]) + np.linspace(0, arc, views, endpoint=random.random() < 0.3)
    )
    angles = random.choice([1, -1]) * (angles % (2 * np.pi) if random.random() < 0.3 else angles)
    center = (columns - 1) / 2 + random.uniform(-0.08, 0.08) * columns
    radius = min(center, columns - 1 - center) * (
        random.uniform(1.2, 1.8) if field == "wide" else random.uniform(0.3, 0.88)
    )
    if field == "half":
        center = random.uniform(0.05, 0.25) * columns
        radius, center = random.uniform(0.6, 0.85) * (columns - center), random.choice([center, columns - 1 - center])
    pose = {"source_axis": 3.0 * columns, "source_detector": 6.0 * columns, "pixel_size": 2.0} if kind == "cone" else {}
    beam = (tg.ConeBeam if pose else tg.ParallelBeam)(angles, (rows, columns), center=center, **pose)
    y = tg.simulate.project_exactly(some_object(random, radius), beam)
    y *= random.uniform(0.2, 2.5) / y.max()

    photons, form = 10 ** random.uniform(3, 4.7), random.choice(["flats", "flats", "counts", "transmission", "logged"])
    gain = 1 + (form == "flats") * (0.03 * random.standard_normal(y.shape[1:]) - 0.3 * np.linspace(-1, 1, columns) ** 2)
    counts, more = np.maximum(random.poisson(photons * gain * np.exp(-y)), 1), {"logged": None}
    if form == "flats":
        flats = random.poisson(photons * gain, (20, *gain.shape)) + 100
        more = {"flats": flats.astype(np.uint16), "darks": np.full((2, *gain.shape), 100, np.uint16), "logged": False}
    data = {"flats": (counts + 100).astype("u2"), "counts": counts.astype("u2"), "transmission": counts / photons}
    scan = tg.Scan(projections=data.get(form, -np.log(counts / photons)), center_known=False, **more)
    about = (
        f"{seed}: {kind} {field} {arc}° {form} {y.shape} peak {y.max():.2f}, {photons:.0f} photons, radius {radius:.0f}"
    )
    return Ordinary(
        scan,
        {"angles": angles, **pose},
        beam,
        -np.log(counts / photons / gain),
        clean=field == "whole",
        unknown_beam=field == "wide" and form == "counts",
        about=about,
    )


def outcome(case: Ordinary) -> Outcome:
    """Reconstruct the middle slice, and compare it with the right one."""
    from scipy.ndimage import gaussian_filter

    rows, columns = case.beam.detector_shape
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = tg.reconstruct(case.scan, slices=slice(rows // 2, rows // 2 + 1), **case.settings)[0]
    A = tg.Projector(case.beam)
    right = tg.fbp(A, case.y)[rows // 2]
    seen = np.hypot(*(np.indices(found.shape) - (columns - 1) / 2)) < 0.4 * columns
    difference = gaussian_filter(found - right, 1.5)[seen]
    offset = gaussian_filter(tg.fbp(A, case.y + 1)[rows // 2] - right, 1.5)[seen]
    left = difference - offset * (offset @ difference) / (offset @ offset)
    size = np.linalg.norm(right[seen])
    messages = [str(warning.message) for warning in caught]
    return Outcome(messages, np.linalg.norm(difference) / size, np.linalg.norm(left) / size)
