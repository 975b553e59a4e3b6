"""Seeded scans as instruments take them, sound or with a fault, projected exactly, with their right image."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import tomogpu as tg
from tomogpu.geometry.beams import with_angles
from tomogpu.geometry.vectors import shifted
from tomogpu.simulate import Ellipsoid

# Each fault, and the codes of the warnings that name it.
FAULTS = {
    "range": {"angles-misfit"},
    "stall": {"stage-stalled"},
    "jump": {"sample-moved"},
    "drift": {"sample-moved"},
    "shaking": {"sample-moved"},
    "fan": {"beam-misfit"},
    "direction": {"angles-reversed"},
    "centre": {"center-misfit"},
    "saturation": {"references-saturated"},
    "disorder": {"scan-inconsistent"},
    "collapse": {"scan-inconsistent"},
}


class Ordinary(NamedTuple):
    scan: tg.Scan
    settings: dict
    beam: tg.Geometry
    y: np.ndarray
    """The line integrals, with their noise."""
    truth: np.ndarray
    """The middle slice."""
    radius: float
    field: str
    unknown_beam: bool
    """It has counts, and neither flats nor air to tell the open beam by."""
    tube: bool
    about: str

    def alarms(self, codes):
        """Return those of a sound scan's warnings that are not simply true."""
        true = {"flats-missing"} if self.unknown_beam else set()
        return (
            set(codes)
            - true
            - ({"hardening-uncorrected", "scatter-uncorrected", "metal-streaks"} if self.tube else set())
        )


class Outcome(NamedTuple):
    warnings: dict[str, str]
    """By their codes."""
    error: float
    """That of the middle slice against the image of the true line integrals, both smoothed."""
    error_beyond_beam: float
    """What is left of it with the best open beam, which adds one number to every line integral."""
    true_error: float
    """That against the object itself, near it, and wherever the image has put it."""


def some_object(random, radius):
    """A body with inclusions and holes, a pipe with or without a filling, a texture, or loose grains."""
    kind = random.choice(["body", "body", "body", "pipe", "texture", "grains"])
    sides = radius * np.r_[random.uniform(0.6, 1, 2), 2]
    place, turn = (*random.uniform(-1, 1, 2) * (radius - sides[:2].max()) * 0.7, 0), random.uniform(0, 3)
    shapes = [] if kind == "grains" else [Ellipsoid(1, place, sides, turn)]
    if kind == "pipe":
        shapes.append(Ellipsoid(-random.choice([0.6, 1]), place, sides * random.uniform(0.7, 0.92), turn))
    for _ in range(40 if kind == "texture" else random.integers(2, 8)):
        reach, turn = random.uniform(0.1, 0.8 if kind == "grains" else 0.5) * radius, random.uniform(0, 7)
        value = random.uniform(2, 5) if kind == "grains" else random.choice([0.5 if kind == "pipe" else -0.7, 1, 2])
        size = radius * random.uniform(*((0.02, 0.06) if kind == "texture" else (0.08, 0.2)), 3)
        place = reach * np.cos(turn), reach * np.sin(turn), random.uniform(-2, 2)
        shapes.append(Ellipsoid(value, place, size + np.array([0, 0, 3]), random.uniform(0, 3)))
    return kind, shapes


def under_a_tube(y, random):
    """Return the readings under two energies and a haze."""
    soft = random.uniform(1.5, 4)
    passed = 0.5 * np.exp(-2 * y * soft / (1 + soft)) + 0.5 * np.exp(-2 * y / (1 + soft))
    return -np.log(passed + random.uniform(0, 0.03) * (1 - passed).mean(axis=(1, 2), keepdims=True))


def _measured(fault, random, shapes, beam):
    """Return the line integrals that an instrument with a fault of a random size gives."""
    angles = np.unwrap(beam.angles)
    index = np.arange(len(angles))
    at = random.integers(len(angles) // 6, 5 * len(angles) // 6)
    size = random.choice([-1, 1]) * 10 ** random.uniform(-1, 0)
    if fault == "range":
        factor = random.choice([0.5, 2]) if random.random() < 0.25 else 1 + 0.2 * size
        beam = with_angles(beam, angles[0] + factor * (angles - angles[0]))
    if fault == "stall":
        held = angles[index.clip(at, min(at + int(0.25 * abs(size) * len(angles)), index[-1]))] - angles[at]
        beam = with_angles(beam, angles - held * (1 if size < 0 else np.diff(held, prepend=0) != 0))
    if fault in ("jump", "drift", "shaking"):
        course = {"jump": index >= at, "drift": 2 * index / len(index), "shaking": random.normal(0, 0.4, len(index))}
        way = np.cos(angles + random.uniform(0, 7)) if random.random() < 0.5 else 1
        beam = shifted(beam, np.c_[0 * index, 10 * size * course[fault] * way])
    if fault == "fan":
        near = beam.detector_shape[1] / abs(size)
        pose = {"source_axis": near, "source_detector": 2 * near, "pixel_size": 2.0, "center": beam.center}
        beam = tg.ConeBeam(beam.angles, beam.detector_shape, **pose)
    if fault == "direction" and isinstance(beam, tg.ConeBeam):  # a parallel beam would only give the mirror image
        beam = with_angles(beam, -angles)
    if fault == "disorder":
        beam = with_angles(beam, angles[sorted(index, key=str)])
    y = tg.simulate.project_exactly(shapes, beam)
    if fault == "collapse":
        moved = [replace(shape, center=np.multiply(shape.center, (1 - abs(size), -1, 1))) for shape in shapes[1:]]
        y[at:] = tg.simulate.project_exactly([shapes[0], *moved], beam)[at:]
    return y


def ordinary(seed, fault=None):
    """Return a scan. With a `fault`, all else is as without it."""
    random, chance = np.random.default_rng(seed), np.random.default_rng([seed, 1])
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
    sort, shapes = some_object(random, radius)
    y = tg.simulate.project_exactly(shapes, beam)
    scale = random.uniform(0.2, 2.5) / y.max()
    y = scale * (_measured(fault, chance, shapes, beam) if fault else y)
    tube = random.random() < 0.3
    y = under_a_tube(y, random) if tube else y

    photons, form = 10 ** random.uniform(3, 4.7), random.choice(["flats", "flats", "counts", "transmission", "logged"])
    gain = 1 + (form == "flats") * (0.03 * random.standard_normal(y.shape[1:]) - 0.3 * np.linspace(-1, 1, columns) ** 2)
    counts, more = np.maximum(random.poisson(photons * gain * np.exp(-y)), 1), {"logged": None}
    data = {"flats": (counts + 100).astype("u2"), "counts": counts.astype("u2"), "transmission": counts / photons}
    if form == "flats":
        flats = (random.poisson(photons * gain, (20, *gain.shape)) + 100).astype("u2")
        if fault == "saturation":
            full = int(photons * chance.uniform(0.7, 1))
            flats, data["flats"] = flats.clip(0, full), data["flats"].clip(0, full)
        more = {"flats": flats, "darks": np.full((2, *gain.shape), 100, np.uint16), "logged": False}
    scan = tg.Scan(projections=data.get(form, -np.log(counts / photons)), center_known=False, **more)

    size = 2 * round(1.1 * radius) if field == "half" else columns
    settings = {"angles": angles, "size": size, **pose} | ({"pad": "auto"} if field == "wide" else {})
    if fault == "centre":
        settings["center"] = np.clip(center + chance.choice([-1, 1]) * 10 ** chance.uniform(-0.5, 1), 0, columns - 1)
    plane = tg.Grid((1, size, size), offset=((rows - 1) / 2 - rows // 2, 0, 0))
    about = (
        f"{seed} {fault or 'sound'}: {sort} {kind} {field} {arc}° {form}{' tube' * tube} {y.shape} peak {y.max():.2f}, "
        f"{photons:.0f} photons, radius {radius:.0f}"
    )
    truth = scale * tg.simulate.rasterize(shapes, plane, samples=2)[0]
    unknown_beam = field == "wide" and form == "counts"
    return Ordinary(
        scan, settings, beam, -np.log(counts / photons / gain), truth, radius, field, unknown_beam, tube, about
    )


def told(scan, method="fbp", **settings):
    """Return a run's volume, and the texts of its warnings by their codes."""
    events = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        volume = tg.reconstruct(scan, method, on_event=events.append, **settings)
    return volume, {event.code: event.text for event in events if event.kind == "warning"}


def _true_error(found, truth, near):
    """A drift may only move the image as a whole, which nothing can tell."""
    from scipy.ndimage import shift
    from scipy.optimize import minimize
    from scipy.signal import correlate

    def error(by):
        return np.linalg.norm((found - shift(truth, by, order=1))[near]) / np.linalg.norm(truth[near])

    match = correlate(*(np.diff(x * near, axis=0) for x in (found, truth)), "same")
    start = np.subtract(np.unravel_index(match.argmax(), match.shape), np.array(match.shape) // 2)
    simplex = start + np.array([(0, 0), (0.7, 0), (0, 0.7)])
    return min(
        error((0, 0)),
        minimize(error, start, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 20}).fun,
    )


def outcome(case: Ordinary) -> Outcome:
    """Reconstruct the middle slice, and compare it with the right one."""
    from scipy.ndimage import gaussian_filter

    rows, columns = case.beam.detector_shape
    middle = slice(rows // 2, rows // 2 + 1)
    (found,), warned = told(case.scan, slices=middle, **case.settings)
    rest = {name: case.settings[name] for name in ("size", "pad") if name in case.settings}
    (right,), _ = told(tg.Scan(projections=case.y, geometry=case.beam, logged=True), slices=middle, **rest)
    distance = np.hypot(*(np.indices(found.shape) - (len(found) - 1) / 2))
    seen = distance < 0.4 * columns
    difference = gaussian_filter(found - right, 1.5)[seen]
    A = tg.Projector(case.beam, tg.Grid((rows, *found.shape)))
    offset = gaussian_filter(tg.fbp(A, np.ones_like(case.y))[rows // 2], 1.5)[seen]
    left = difference - offset * (offset @ difference) / (offset @ offset)
    size = np.linalg.norm(right[seen])
    near = distance < min(1.1 * case.radius, 0.42 * len(found))
    return Outcome(
        warned,
        np.linalg.norm(difference) / size,
        np.linalg.norm(left) / size,
        _true_error(found, case.truth, near),
    )
