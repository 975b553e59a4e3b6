"""A smooth convex surface, fitted slice by slice to the tangents of the shadows, and the response that it gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tomogpu.backends.arrays import in_parts
from tomogpu.discrete.pyramid import Tier
from tomogpu.discrete.tangents import Tangents, tangents
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import Grid
from tomogpu.iterative.noise import noise_level, sample_rows
from tomogpu.physics.fitting import Fit
from tomogpu.physics.response import Response

Model = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From factors and normals to a support function and its slopes by the factors."""
KINDS = (None, "smooth")
# The support function has so many harmonics, and is evaluated at these normals.
_HARMONICS, _AROUND = np.arange(1, 9), np.linspace(-np.pi, np.pi, 240, endpoint=False)
# A circle is tried, an ellipse, and free shapes whose second harmonic is about these shares of the radius. Each kind
# must beat the one before by so many nats.
_OVALITIES, _SIMPLER = (0.01, 0.03, 0.1, 0.3), 2.0
# What no number of views averages out of an edge's place: in pixels, and as a share of the radius. That error stays
# alike over this angle.
_FLOOR, _ROUGH, _ALIKE = 0.05, 0.001, np.deg2rad(8)
# Tangents this many standard deviations from the fit contradict it; so does a curvature beyond the radius over this.
_TOO_FAR, _SHARPEST = 2.5, 0.08
# The solid rim, as a share of the radius and in voxels at least.
_RIM, _THINNEST = 0.02, 1.3
# The surface is fixed where its doubt spans fewer voxels than this, or less than this share of the radius.
_SURE, _SURE_SHARE = 3, 0.11


class ContradictedError(Exception):
    """The scan shows that the object is not solid at a smooth convex surface."""


class Section(NamedTuple):
    """A slice's outline: its distance from `middle` along `_AROUND`, at least, likeliest and at most."""

    middle: np.ndarray
    radii: np.ndarray


def _terms(normals: np.ndarray) -> np.ndarray:
    turns = np.outer(normals, _HARMONICS)
    return np.c_[np.ones(len(normals)), np.stack([np.cos(turns), np.sin(turns)], axis=2).reshape(len(normals), -1)]


class _Fit(NamedTuple):
    cost: float
    misfit: float
    middle: np.ndarray
    support: np.ndarray
    """About the middle, along `_AROUND`."""
    doubt: np.ndarray


def _fitted(
    model: Model, start: np.ndarray, sizes: np.ndarray, normal: np.ndarray, reach: np.ndarray, weights: np.ndarray
) -> _Fit:
    """Fit a model whose factors lie within about `sizes` of `start`. The cost is minus the log of its evidence."""
    moves = np.zeros(len(start))
    for _ in range(6):
        values, slopes = model(start + moves * sizes, normal)
        stiffness = (slopes * sizes).T @ (slopes * sizes * weights[:, None]) + np.eye(len(sizes))
        moves += np.linalg.solve(stiffness, (slopes * sizes).T @ (weights * (reach - values)) - moves)
    factors = start + moves * sizes
    misfit, (support, slopes) = weights @ (model(factors, normal)[0] - reach) ** 2, model(factors, _AROUND)
    doubt = np.sqrt(np.einsum("ij,jk,ik->i", slopes * sizes, np.linalg.inv(stiffness), slopes * sizes))
    cost = (misfit + moves @ moves + np.linalg.slogdet(stiffness)[1]) / 2
    return _Fit(cost, misfit, factors[1:3], support - slopes[:, 1:3] @ factors[1:3], doubt)


def _harmonic(factors: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    terms = _terms(normals)[:, : len(factors)]
    return terms @ factors, terms


def _elliptic(factors: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An ellipse's support function about its middle is the root of the harmonics 0 and 2."""
    terms, even = _terms(normals)[:, :5], np.array([True, False, False, True, True])
    root = np.sqrt(np.maximum(terms @ (factors * even), 1e-3 * abs(factors[0])))
    return root + terms @ (factors * ~even), np.where(even, terms / (2 * root[:, None]), terms)


def _section(normal: np.ndarray, reach: np.ndarray, scatter: float, pixel: float) -> Section | None:
    """Return the simplest outline that these tangents allow; None if they allow no smooth one."""
    if len(normal) < 6:
        return None
    circle, orders = np.linalg.lstsq(_terms(normal)[:, :3], reach)[0], _HARMONICS[1:].repeat(2)
    radius, group = abs(circle[0]) + pixel, np.unique(np.floor(normal / _ALIKE), return_inverse=True)[1]
    floor, free = np.hypot(_FLOOR * pixel, _ROUGH * radius), np.full(3, 3 * radius)
    data = normal, reach, 1 / (scatter**2 + np.bincount(group)[group] * floor**2)
    squares = np.array([6, 3 / radius, 3 / radius, 0.3, 0.3]) * radius**2
    fits = [
        _fitted(_harmonic, circle, free, *data),
        _fitted(_elliptic, np.r_[radius**2, circle[1:], 0, 0], squares, *data),
    ]
    for ovality in _OVALITIES:
        sizes = np.r_[free, ovality * radius * (3 / (orders**2 - 1)) ** 1.3]
        fits.append(_fitted(_harmonic, np.r_[circle, 0 * orders], sizes, *data))
    best = fits[int(np.argmin([fit.cost + _SIMPLER * min(k, 2) for k, fit in enumerate(fits)]))]
    bend = best.support + np.diff(np.r_[best.support[-1], best.support, best.support[0]], 2) / np.diff(_AROUND[:2]) ** 2
    too_far = best.misfit > _TOO_FAR**2 * data[2].sum() * (scatter**2 + (floor + 0.15 * pixel) ** 2)
    if too_far or np.interp(normal, _AROUND, bend).min() < _SHARPEST * radius:
        return None
    facing = np.maximum(np.cos(_AROUND[:, None] - _AROUND), 1e-9)
    radii = [(np.maximum(best.support + k * best.doubt, 1e-3 * pixel) / facing).min(axis=1) for k in (-2.5, 0, 2.5)]
    return Section(best.middle, np.array(radii))


def _known(radii: np.ndarray) -> np.ndarray:
    """Say in which directions a section, in voxels, is known well enough to be fixed."""
    return np.ptp(radii, axis=0) < max(_SURE, _SURE_SHARE * radii[1].mean())


def _heights(found: Tangents) -> np.ndarray:
    """Return the height at which each tangent passes the object's middle."""
    middle, flat = np.linalg.lstsq(_terms(found.normal)[:, :3], found.reach)[0][1:], found.direction[:, :2]
    along = ((middle - found.point[:, :2]) * flat).sum(axis=1) / (flat**2).sum(axis=1)
    return found.point[:, 2] + along * found.direction[:, 2]


@dataclass
class Outline:
    """The sections at these `heights`. One that is None, as at an end face in a cone beam, leaves its slice free."""

    heights: np.ndarray
    sections: list[Section | None]

    @classmethod
    def of(cls, tier: Tier) -> "Outline":
        """Fit the surface to the scan of the finest tier."""
        poses, system = poses_of(tier.projector.geometry), tier.system
        found = tangents(system.A.backend.to_host(system.y), poses)
        if found.cut > len(found.normal) // 2 or len(found.normal) < 6:
            raise ContradictedError("too few of its shadows' edges lie on the detector")
        heights, (tall, pixel) = tier.grid.coordinates()[0].ravel(), poses.pixel_at_axis()
        own, reach = _heights(found), 0.51 * max(tall, tier.grid.voxel_size[0]) if poses.rows > 1 else np.inf
        near = [np.flatnonzero(np.abs(own - z) <= reach) for z in heights]
        sections = [_section(found.normal[k], found.reach[k], found.scatter * pixel, pixel) for k in near]
        shown, fitted = sum(len(k) >= 6 for k in near), sum(section is not None for section in sections)
        if fitted <= shown * 2 / 3:
            raise ContradictedError("its shadows' edges follow no smooth convex outline")
        return cls(heights, sections)

    def is_sure(self, grid: Grid) -> bool:
        """Say whether the surface is known all round, well enough for a grid."""
        radii = [section.radii / max(grid.voxel_size[1:]) for section in self.sections if section]
        return bool(np.median([_known(some).all() for some in radii]))

    def _drawn(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Return the voxels that the surface fixes, and the share of each voxel that lies within it."""
        (z, y, x), side = grid.coordinates(), max(grid.voxel_size[1:])
        fixed, body = np.zeros(grid.shape, bool), np.zeros(grid.shape, np.float32)
        for k, height in enumerate(z.ravel()):
            near = np.abs(self.heights - height)
            own = [self.sections[j] for j in np.flatnonzero(near <= max(0.5 * grid.voxel_size[0], near.min()))]
            if len(parts := [section for section in own if section]) < len(own):
                continue
            middle, radii = (np.mean(values, axis=0) for values in zip(*parts, strict=True))
            right, up = x[0] - middle[0], y[0] - middle[1]
            turn, distance = np.arctan2(up, right), np.hypot(up, right)
            least, depth, most = ((np.interp(turn, _AROUND, r, period=2 * np.pi) - distance) / side for r in radii)
            rim = (depth < max(_RIM * radii[1].mean() / side, _THINNEST)) & (
                (np.interp(turn, _AROUND, _known(radii / side), period=2 * np.pi) > 0.5) | (least > 0.5)
            )
            fixed[k], body[k] = (most < -0.5) | rim, np.clip(depth + 0.5, 0, 1)
        return fixed, body

    def bound(self, tier: Tier, surface: int) -> Tier:
        """Return the tier with nothing outside the surface, and a rim of the label `surface` inside it."""
        backend, (fixed, body) = tier.system.A.backend, self._drawn(tier.grid)
        A = tier.system.A
        free, body = A.placed(backend.asarray(~fixed, bool), A.x_shape), A.placed(backend.asarray(body), A.x_shape)
        if tier.free is not None:
            free, body = free & tier.free, body * tier.free
        return replace(tier, free=free, body=body, surface=surface)


def envelope(tier: Tier, response: Response) -> Response | None:
    """Return the response of a bound tier's one material; None if too few rays tell it.

    No ray meets more matter than its chord through the surface, and some meet just that.
    """
    tier = tier.in_one_piece() if in_parts(tier.body) else tier
    readings, rays = tier.readings, tier.readings.some
    unknown = tier.free & (tier.body.max(axis=(1, 2), keepdims=True) == 0)
    chords, blind = (readings.sampled(tier.system.A.forward(x.astype(np.float32))) for x in (tier.body, unknown))
    if np.count_nonzero(chords[blind == 0]) < 50:
        return None
    noise = noise_level(sample_rows(readings.backend, tier.system.y), 0)
    solid = chords < 0.55 * chords.max()
    for _ in range(20):
        response = Fit(rays._replace(weights=solid * (blind == 0) / (noise**2 or 1e-12)), chords[None], searching=True)(
            response
        )
        lacking = np.maximum(response.readings(np, [chords], rays.spread) - rays.y - 2 * noise, 0)
        solid = 1 / (1 + (lacking / (0.003 * rays.y.max() + noise)) ** 2) ** 2
    return response
