"""Beams as per-view vectors, moved about and cut into modules."""

import numpy as np

import tomogpu as tg
from tomogpu.geometry.beams import poses_of


def vectors_of(beam):
    """Return the keywords of a VectorBeam with a beam's rays."""
    poses, size = poses_of(beam), len(beam.detector_shape) + 1
    named = {"direction" if poses.parallel else "source": poses.source, "detector": poses.middle}
    named |= {"column_step": poses.column_step} | ({"row_step": poses.row_step} if size == 3 else {})
    return {name: values[:, :size].copy() for name, values in named.items()}


def moved(beam, shift=(0, 0, 0), turn=None, scale=1.0):
    """Return a beam as vectors: turned by a matrix, scaled, and then shifted."""
    size = len(beam.detector_shape) + 1
    turn = np.eye(3) if turn is None else turn
    named = {name: scale * values @ turn[:size, :size].T for name, values in vectors_of(beam).items()}
    for name in {"source", "detector"} & set(named):
        named[name] += np.asarray(shift)[:size]
    return tg.VectorBeam(beam.detector_shape, **named)


def in_modules(beam, shape, places):
    """Return views of a smaller `shape`, whose middles lie at (row, column) `places` of a beam's detector."""
    named = {name: np.repeat(values, len(places), axis=0) for name, values in vectors_of(beam).items()}
    rows, columns = np.tile(places, (len(named["detector"]) // len(places), 1)).T[..., None]
    named["detector"] += columns * named["column_step"] + rows * named.get("row_step", 0)
    return tg.VectorBeam(shape, **named)


def random_beam(random, columns=32, plain=False):
    """Return one of our beams that vectors can describe. A `plain` one has no roll, tilt or pitch."""
    kind = random.choice(["parallel", "stack", "fan", "cone", "cone"])
    short = random.random() < 0.5
    arc = (np.pi if kind in ("parallel", "stack") else 4.1) if short else 2 * np.pi
    views, rows = int(random.integers(50, 80)), int(random.integers(6, 14))
    angles = random.uniform(-7, 7) + random.choice([-1, 1]) * arc * np.arange(views) / views
    more = {"center": (columns - 1) / 2 + random.uniform(-2, 2), "pixel_size": random.uniform(0.1, 3)}
    if kind in ("fan", "cone"):
        more["source_detector"] = columns * more["pixel_size"] * random.uniform(2.5, 5)
        more["source_axis"] = more["source_detector"] / random.uniform(1, 6)
    if kind == "cone":
        more["center_row"] = (rows - 1) / 2 + random.uniform(-3, 3)
    if kind in ("stack", "cone") and not plain:
        more["roll"] = random.choice([0, random.uniform(-0.1, 0.1)])
        if not short and random.random() < 0.4:
            more["tilt"] = random.uniform(-0.8, 0.8)
        elif kind == "cone" and random.random() < 0.5:
            pixel = more["pixel_size"] * more["source_axis"] / more["source_detector"]
            more["pitch"] = random.choice([-1, 1]) * random.uniform(0.3, 1) * rows * pixel
            angles = angles[0] + np.sign(angles[1] - angles[0]) * np.arange(3 * views) * 6.1 / views
    made = {"fan": tg.FanBeam, "cone": tg.ConeBeam}.get(kind, tg.ParallelBeam)
    return made(angles, columns if kind in ("parallel", "fan") else (rows, columns), **more)
