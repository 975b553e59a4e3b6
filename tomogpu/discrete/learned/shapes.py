"""A wide family of drawn parts: a body with holes or inclusions, which within one part are mostly of one kind."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage
import scipy.spatial
from PIL import Image, ImageDraw

Random = np.random.Generator
Figure = Callable[[Random], list[np.ndarray]]
"""Draws polygons, as complex numbers, whose union is one hole about 1 in radius."""
_AROUND = np.exp(2j * np.pi * np.arange(72) / 72)


def log_uniform(random: Random, low: float, high: float) -> float:
    """Return a number whose logarithm is uniform."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _wobbly(random: Random, size: float, decay: float) -> np.ndarray:
    orders = np.arange(2, 8)
    factors = size * (2 / orders) ** decay * (random.normal(size=6) + 1j * random.normal(size=6))
    return _AROUND * np.exp((_AROUND[:, None] ** orders @ factors).real)


def _oval(random: Random) -> list[np.ndarray]:
    return [_wobbly(random, random.uniform(0, 0.05), 1.5)]


def _blob(random: Random) -> list[np.ndarray]:
    return [_wobbly(random, random.uniform(0.05, 0.2), random.uniform(0.5, 1.5))]


def _polygon(random: Random) -> list[np.ndarray]:
    count, unrest = random.integers(3, 7), random.uniform(0, 0.25)
    turns = np.arange(count) + 0.5 + random.uniform(-unrest, unrest, count)
    return [1.2 * np.exp(2j * np.pi * turns / count) * (1 + random.uniform(-unrest, unrest, count))]


def _bar(random: Random) -> list[np.ndarray]:
    """Four corners, with sides that bulge or sag."""
    box = np.array([1 + 1j, 1j, -1 + 1j, -1, -1 - 1j, -1j, 1 - 1j, 1]) * np.tile([1, random.uniform(0.8, 1.08)], 4)
    return [0.85 * box + random.uniform(0, 0.12) * (random.normal(size=8) + 1j * random.normal(size=8))]


def _band(line: np.ndarray, widths: np.ndarray) -> list[np.ndarray]:
    side = 1j * np.gradient(line) / np.abs(np.gradient(line)) * widths
    return [np.r_[line + side, (line - side)[::-1]], *(line[k] + widths[k] * _AROUND[::6] for k in (0, -1))]


def _star(random: Random) -> list[np.ndarray]:
    """Arms from one point: an L, a Y, a cross."""
    count, width, arms = random.choice([2, 3, 4, 4, 4, 5]), random.uniform(0.18, 0.45), []
    for turn in np.arange(count) + 0.5 + random.normal(0, 0.08, count):
        line = np.linspace(0, random.uniform(0.9, 1.3), 4) * np.exp(2j * np.pi * turn / max(count, 3))
        arms += _band(line, width * np.linspace(1.2, random.uniform(0.6, 1.1), 4))
    return arms


def _stroke(random: Random) -> list[np.ndarray]:
    along = np.linspace(-1, 1, 24)
    heading = random.uniform(0, 2.2) * np.sin(random.uniform(0.5, 5) * along + random.uniform(0, 2 * np.pi))
    line = np.cumsum(np.exp(1j * heading)) * random.uniform(0.1, 0.2)
    return _band(line - line.mean(), random.uniform(0.12, 0.4) * (1 + random.normal(0, 0.2) * along).clip(0.4))


_FIGURES: tuple[Figure, ...] = (_oval, _blob, _polygon, _bar, _star, _stroke)


def _filled(polygons: list[np.ndarray], width: int, margin: int = 0) -> np.ndarray:
    canvas = ImageDraw.Draw(image := Image.new("L", (width, width)))
    for polygon in polygons:
        canvas.polygon(points := polygon.astype(complex).view(float).tolist(), fill=1)
        if margin:
            canvas.line(points + points[:2], fill=1, width=2 * margin)
    return np.asarray(image) > 0


def field(random: Random, width: int, waves: float) -> np.ndarray:
    """Return a smooth random image of unit variance, with about so many hills across."""
    knots = random.normal(size=(int(2 * waves) + 2,) * 2).astype(np.float32)
    smooth = np.asarray(Image.fromarray(knots).resize((width, width), Image.Resampling.LANCZOS))
    return smooth / smooth.std()


def _scattered(random: Random, room: np.ndarray) -> np.ndarray:
    """Return numbered holes that keep clear of each other."""
    width, holes, taken = len(room), np.zeros(room.shape, np.uint8), ~room
    figures = [_FIGURES[k] for k in random.integers(len(_FIGURES), size=1 if random.random() < 0.8 else 4)]
    size, stretch = width * (0.11 - 0.08 * random.random() ** 1.2), log_uniform(random, 1, 1.7)
    turn, scatter = random.uniform(0, np.pi), random.choice([0.1, 0.25, 3.0])
    variety, wall = random.uniform(0.05, 0.35), max(round(width * log_uniform(random, 0.008, 0.05)), 1)
    wanted, places = random.integers(2, 30), np.argwhere(room) @ [1j, 1]
    for place in random.choice(places, 150):
        if taken[int(place.imag), int(place.real)]:
            continue
        long, scale = stretch * np.exp(random.normal(0, 0.08)), size * np.exp(random.normal(0, variety))
        scale *= np.exp(1j * random.normal(turn, scatter))
        figure = figures[random.integers(len(figures))](random)
        polygons = [place + scale * (long * p.real + 1j * p.imag / long) for p in figure]
        if not ((hole := _filled(polygons, width)) & taken).any():
            holes[hole], taken = holes.max() + 1, taken | _filled(polygons, width, wall)
        if holes.max() == wanted:
            break
    return holes


def _cells(random: Random, room: np.ndarray) -> np.ndarray:
    """Return the numbered cells of a foam, with walls between them."""
    width, holes, count = len(room), np.zeros(room.shape, np.uint8), random.integers(4, 24)
    points, turn = np.argwhere(room), np.exp(1j * random.uniform(0, np.pi))
    places = ((points @ [1j, 1] * turn).view(float).reshape(-1, 2)) * [1, log_uniform(random, 1, 2.2)]
    seeds, some = random.choice(places, count), random.choice(places, 600)
    for _ in range(random.integers(4)):  # each seed moves to the middle of its cell
        nearest = scipy.spatial.distance.cdist(some, seeds).argmin(axis=1)
        seeds = np.array([some[nearest == k].mean(axis=0) if k in nearest else seeds[k] for k in range(count)])
    holes[room] = 1 + scipy.spatial.distance.cdist(places, seeds).argmin(axis=1)
    depth = scipy.ndimage.distance_transform_edt(holes == scipy.ndimage.grey_erosion(holes, 3))
    depth = np.minimum(depth, scipy.ndimage.distance_transform_edt(holes == scipy.ndimage.grey_dilation(holes, 3)))
    walls = width * log_uniform(random, 0.006, 0.04) * np.exp(random.normal(0, 0.2, count + 1))
    return holes * (depth > walls[holes]) * (random.random(count + 1) < random.uniform(0.7, 1.5))[holes]


def _sponge(random: Random, room: np.ndarray) -> np.ndarray:
    return scipy.ndimage.label(room & (field(random, len(room), random.uniform(2, 8)) > random.uniform(0.2, 1.3)))[0]


def _body(random: Random, width: int, convex: bool) -> np.ndarray:
    middle = (width - 1) / 2 * (1 + 1j)
    if not convex and random.random() < 0.25:
        return _scattered(random, _filled([middle + 0.48 * width * _AROUND], width)) > 0
    if convex:
        polygons, long = [_wobbly(random, 0.015 * random.random() ** 2, 2)], 1 + 0.3 * random.random() ** 10
    else:
        polygons, long = _FIGURES[random.integers(len(_FIGURES) - 1)](random), log_uniform(random, 1, 1.3)
    polygons = [long * p.real + 1j * p.imag / long for p in polygons]
    share = 0.97 - 0.4 * random.random() ** 3.5
    scale = share * width / 2 / np.abs(np.concatenate(polygons)).max() * np.exp(2j * np.pi * random.random())
    middle += min(0.98 - share, 0.12) * width / 2 * random.random() * np.exp(2j * np.pi * random.random())
    return _filled([middle + scale * p for p in polygons], width)


def drawn(random: Random, width: int, count: int, convex: bool) -> np.ndarray:
    """Return the labels of a part of `count` materials. If `convex`, it is solid at a smooth convex surface."""
    body, own = _body(random, width, convex), random.integers(1, count)
    room = scipy.ndimage.distance_transform_edt(body) > max(width * log_uniform(random, 0.02, 0.08), 2)
    if room.sum() < 20:
        return body * np.uint8(own)
    holes = (_scattered, _cells, _sponge)[random.choice(3, p=[0.72, 0.2, 0.08])](random, room)
    rounding = width * log_uniform(random, 0.003, 0.016)
    kept = scipy.ndimage.gaussian_filter((holes > 0).astype(np.float32), rounding) > random.uniform(0.5, 0.62)
    fillings = random.choice(np.delete(np.arange(count), own), int(holes.max()) + 1)
    return np.where(kept & (holes > 0), fillings[holes], body * own).astype(np.uint8)


def flawed(random: Random, labels: np.ndarray, count: int) -> np.ndarray:
    """Return labels with a few voids, inclusions or cracks, so that a prior does not learn that there are none."""
    width, places, labels = len(labels), np.argwhere(labels) @ [1j, 1], labels.copy()
    for place in random.choice(places, random.integers(1, 4)) if len(places) else ():
        if random.random() < 0.6:
            polygons = [width * log_uniform(random, 0.008, 0.045) * p for p in _blob(random)]
        else:
            line = np.cumsum(np.exp(1j * np.cumsum(random.normal(0, 0.15, 12)))) * width * random.uniform(0.006, 0.03)
            polygons = _band(line - line.mean(), np.full(12, width * log_uniform(random, 0.002, 0.01)))
        turn, filling = np.exp(2j * np.pi * random.random()), random.integers(count) * (random.random() < 1 / 3)
        labels[_filled([place + turn * p for p in polygons], width) & (labels > 0)] = filling
    return labels
