"""Test objects. Each fills the grid that it is given, so that a finer grid shows the same object."""

import itertools
from collections.abc import Callable

import numpy as np

from tomogpu.common import checks
from tomogpu.geometry import Grid
from tomogpu.geometry.grid import checked_grid
from tomogpu.operators.projector import Projector, checked, derived
from tomogpu.simulate.ellipsoids import Ellipsoid, rasterize

# Shepp and Logan's head with Toft's contrasts, and a third dimension: value, centre, radii, degrees.
_HEAD = (
    (1.0, (0, 0, 0), (0.69, 0.92, 0.81), 0),
    (-0.8, (0, -0.0184, 0), (0.6624, 0.874, 0.78), 0),
    (-0.2, (0.22, 0, 0), (0.11, 0.31, 0.22), -18),
    (-0.2, (-0.22, 0, 0), (0.16, 0.41, 0.28), 18),
    (0.1, (0, 0.35, -0.15), (0.21, 0.25, 0.41), 0),
    (0.1, (0, 0.1, 0.25), (0.046, 0.046, 0.05), 0),
    (0.1, (0, -0.1, 0.25), (0.046, 0.046, 0.05), 0),
    (0.1, (-0.08, -0.605, 0), (0.046, 0.023, 0.05), 0),
    (0.1, (0, -0.606, 0), (0.023, 0.023, 0.02), 0),
    (0.1, (0.06, -0.605, 0), (0.023, 0.046, 0.02), 0),
)


def _half_width(grid: Grid) -> float:
    return min(n * side for n, side in zip(grid.shape[-2:], grid.voxel_size[-2:], strict=True)) / 2


def shepp_logan(grid: Grid) -> list[Ellipsoid]:
    """Return the Shepp-Logan head, with values from 0 to 1, as wide as the grid and at its middle.

    A volume gets ellipsoids; one that is less tall than wide shows their middle part.
    """
    axes, size, middle = len(grid.shape), _half_width(grid), np.array(grid.offset[::-1])
    return [
        Ellipsoid(value, middle + size * np.array(center[:axes]), size * np.array(radii[:axes]), np.deg2rad(angle))
        for value, center, radii, angle in _HEAD
    ]


def _unit_coordinates(grid: Grid) -> list[np.ndarray]:
    """Return x, y and z, from -1 to 1 across the grid's width. z is 0 in an image."""
    axes = [(at - middle) / _half_width(grid) for at, middle in zip(grid.coordinates(), grid.offset, strict=True)]
    return [*axes[::-1], np.zeros(1)][:3]


def _head(grid: Grid, seed: int) -> np.ndarray:
    return np.round(rasterize(shepp_logan(grid), grid), 5) + 0.0


def _square(grid: Grid, seed: int) -> np.ndarray:
    x, y, z = map(np.abs, _unit_coordinates(grid))
    return (x < 0.4) & (y < 0.4) & (z < 0.4)


def _blob(grid: Grid, seed: int) -> np.ndarray:
    x, y, z = _unit_coordinates(grid)
    phases, around = np.random.default_rng(seed).uniform(0, 2 * np.pi, 3), np.arctan2(y, x)
    rim = 0.68 + sum(a * np.cos(n * around + p) for a, n, p in zip((0.08, 0.07, 0.04), (2, 3, 5), phases, strict=True))
    return ((x * x + y * y) / rim**2 + (z / 0.7) ** 2 < 1) & ((x - 0.15) ** 2 + (y + 0.1) ** 2 + z * z > 0.1**2)


def _block(grid: Grid, seed: int) -> np.ndarray:
    x, y, z = _unit_coordinates(grid)
    block = (np.abs(0.98 * x + 0.2 * y) < 0.68) & (np.abs(0.98 * y - 0.2 * x) < 0.58) & (np.abs(z) < 0.6)
    for n, (a, b) in enumerate(itertools.product((-0.4, 0, 0.38), (-0.24, 0.25))):
        block = block & ((x - a + 0.2 * b) ** 2 + (y - b - 0.2 * a) ** 2 > (0.05 + 0.021 * n) ** 2)
    return block


def _grains(grid: Grid, seed: int) -> np.ndarray:
    (x, y, z), random, axes = _unit_coordinates(grid), np.random.default_rng(seed), len(grid.shape)
    image = 0.5 * (x * x + y * y + z * z < 0.85**2)
    placed: list[tuple[np.ndarray, float]] = []
    for _ in range(200):
        center, radius = random.uniform(-0.7, 0.7, 3) * (1, 1, axes == 3), random.uniform(0.1, 0.22)
        turn, slim = random.uniform(0, np.pi), random.uniform(0.55, 1)
        if np.linalg.norm(center) + radius < 0.8 and all(np.linalg.norm(center - c) > radius + r for c, r in placed):
            u, v, w = x - center[0], y - center[1], z - center[2]
            u, v = u * np.cos(turn) + v * np.sin(turn), (v * np.cos(turn) - u * np.sin(turn)) / slim
            image = np.where(u * u + v * v + w * w < radius**2, float(len(placed) % 3 > 0), image)
            placed.append((center, radius))
    return image


def _line_pairs(grid: Grid, seed: int) -> np.ndarray:
    bars = np.concatenate([np.r_[np.tile(np.repeat([1, 0], width), 3), np.zeros(3)] for width in range(1, 6)])[:-8]
    if grid.shape[-1] < len(bars):
        raise ValueError(f"the line pairs need a grid at least {len(bars)} wide, not {grid.shape[-1]}")
    line, first = np.zeros(grid.shape[-1]), (grid.shape[-1] - len(bars)) // 2
    line[first : first + len(bars)] = bars
    _, y, z = map(np.abs, _unit_coordinates(grid))
    return line * (y < 0.4) * (z < 0.4)


_MAKERS: dict[str, Callable[[Grid, int], np.ndarray]] = {
    "shepp-logan": _head,
    "binary-shepp-logan": lambda grid, seed: _head(grid, seed) > 0.05,
    "square": _square,
    "blob": _blob,
    "block": _block,
    "grains": _grains,
    "line-pairs": _line_pairs,
}
PHANTOMS = tuple(_MAKERS)
"""The names that `phantom` takes."""


def phantom(name: str, grid: Grid, *, seed: int = 0) -> np.ndarray:
    """Return a test object on a grid: float32, ``(y, x)`` or ``(z, y, x)``, with values from 0 to 1.

    Parameters
    ----------
    name
        ``"shepp-logan"``; or of two materials ``"binary-shepp-logan"``, ``"square"``, ``"blob"`` (with
        a hole), ``"block"`` (with drilled cylinders), ``"line-pairs"`` (bars 1 to 5 voxels wide); or
        ``"grains"``, with 0, 0.5 and 1.
    grid
        The voxels.
    seed
        Varies the blob and the grains.
    """
    values = _MAKERS[checks.choice("name", name, PHANTOMS)](checked_grid(grid), seed)
    return np.array(np.broadcast_to(values, grid.shape), np.float32)


def project_finely(name: str, A: Projector, *, factor: int = 3, seed: int = 0) -> np.ndarray:
    """Return the projections of a `phantom` on a grid `factor` times finer than the projector's.

    Data that come from the very grid that reconstructs them (the inverse crime) flatter every method.
    The result is float32, ``(view, column)`` or ``(view, row, column)``.
    """
    fine, x = finely(name, checked(A), checks.count("factor", factor), seed)
    return fine.forward(x)


def finely(name: str, A: Projector, factor: int, seed: int) -> tuple[Projector, np.ndarray]:
    """Return the projector of a finer grid, and a phantom on it."""
    grid = A.grid
    fine = Grid(
        [n * factor for n in grid.shape], voxel_size=[side / factor for side in grid.voxel_size], offset=grid.offset
    )
    if name == "line-pairs":  # its bars are counted in voxels
        x = np.kron(phantom(name, grid), np.ones((factor,) * len(grid.shape), np.float32))
    else:
        x = phantom(name, fine, seed=seed)
    return derived(A, grid=fine), x
