"""Matching views to the projections of their own reconstruction, from coarse pixels to fine ones.

A reconstruction soaks up much of a misalignment, so to reconstruct and to match in turn takes very many rounds. Here
every step of the reconstruction first takes out of its misfit what shifts and a roll would explain.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.calibrate.moments import Borders
from tomogpu.geometry.beams import ConeBeam, default_grid, without_roll
from tomogpu.geometry.grid import Grid
from tomogpu.iterative.system import invert_sums
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import Projector
from tomogpu.preprocess.detector import bin_factors, binned_geometry
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.upright import moves_of, pivot, turning

# The coarsest copy is at most this wide.
_COARSEST = 48
# The rounds on the finest copy and on the others; in each the views are moved once, after so many steps.
_FINE_ROUNDS, _ROUNDS, _STEPS = 3, 5, 8
# On the coarsest copy they go on while the roll changes by more than this.
_MOST_ROUNDS, _STILL = 20, np.deg2rad(0.015)
# However little noise there is, the matching may be wrong by so many pixels across the detector.
_OWN_ERROR = 0.06
# The steps in which a reconstruction takes shape. Views that are moved before that follow what it still lacks.
_SETTLING = 24
# A misalignment shows between these two blurs, in pixels. Below them noise prevails, and above them hardening and haze.
_EDGES = 0.8, 2.5
# A grid is so much wider for an object that the views do not show whole, and so much taller for a long one in a cone.
_WIDER = 1.5
_TALLER = 1.3


class Match(NamedTuple):
    """How far down and right each view lies, in pixels; the roll; and their standard errors."""

    shifts: np.ndarray
    roll: float
    shift_error: float
    roll_error: float


class _Copy(NamedTuple):
    y: Array
    geometry: Any
    scale: np.ndarray
    """Its pixels' height and width, in those of the finest copy."""


def _grid(geometry: Any, seen: Borders) -> Grid:
    """Return a grid that holds the matter in the way of all rays, or enough to stand in for it."""
    grid = default_grid(geometry)
    rows, columns = (1, *geometry.detector_shape)[-2:]
    reach = max(geometry.center + 0.5, columns - 0.5 - geometry.center)
    wide = columns if seen.beside else 2 * math.ceil(reach * (1 if seen.whole else _WIDER))
    tall = rows * (_TALLER if isinstance(geometry, ConeBeam) and not seen.around else 1)
    tall += abs(vars(geometry).get("pitch", 0)) * np.ptp(geometry.angles) / (2 * np.pi) / grid.voxel_size[0]
    return replace(grid, shape=(round(tall), wide, wide)[-len(grid.shape) :])


class _Level:
    """One binned copy of the views, with its reconstruction."""

    def __init__(self, backend: Backend, copy: _Copy, seen: Borders, bound: bool, coarser: "_Level | None") -> None:
        self._backend = backend
        self._y = backend.asarray(copy.y)
        self._geometry = copy.geometry
        upright = without_roll(copy.geometry)
        self._A = A = binding_of(Projector(upright, _grid(upright, seen), backend=backend.name)).matrix
        self._rows = invert_sums(backend, A.row_sums())
        self._columns = invert_sums(backend, A.column_sums())
        self._low = 0.0 if bound else -math.inf
        self.x = backend.xp.zeros(A.x_shape, np.float32)
        if coarser:
            x = coarser.x
            for axis, size in enumerate(A.x_shape):
                index = (np.arange(size) - (size - 1) / 2) / 2 + (x.shape[axis] - 1) / 2
                x = backend.xp.take(x, backend.asarray(index.round().clip(0, x.shape[axis] - 1), np.int64), axis=axis)
            self.x = backend.asarray(backend.blur(x, 0.8))
        self._before, self._count = self.x.copy(), 0

    def _slopes(self, y: Array, with_roll: bool) -> list[Array]:
        """Return how the upright views change as they are sampled further down, further right, and rolled."""
        backend, xp, geometry = self._backend, self._backend.xp, self._geometry
        smooth, slopes = backend.blur(y, (0, 0.7, 0.7)), [xp.zeros_like(y), xp.zeros_like(y)]
        slopes[0][:, 1:-1], slopes[1][..., 1:-1] = smooth[:, 2:] - smooth[:, :-2], smooth[..., 2:] - smooth[..., :-2]
        slopes = [slope * np.float32(0.5) for slope in slopes]
        if with_roll:
            speeds = np.tensordot(
                turning(geometry, np.pi / 2), np.indices(y.shape[1:]) - pivot(geometry)[:, None, None], 1
            )
            slopes.append(slopes[0] * backend.asarray(speeds[0]) + slopes[1] * backend.asarray(speeds[1]))
        return slopes

    def _upright(self, shifts: np.ndarray, roll: float) -> tuple[Array, Array]:
        """Return the views with their shifts and their roll undone, and 1 where they are known."""
        moves = self._backend.asarray(moves_of(self._geometry, roll, shifts))
        seen = np.ones(self._y.shape, np.float32)
        for axis, reach in enumerate(shifts.T):  # what comes from beyond the detector is not known
            places = np.arange(size := seen.shape[1 + axis]) + reach[:, None]
            seen *= np.expand_dims((places > -0.6) & (places < size - 0.4), 2 - axis)
        return kernels_of(self._backend).moved(self._y, moves, 0), self._backend.asarray(seen)

    def _misfit_ahead(self, y: Array) -> Array:
        """Begin a step of Nesterov's method, and return the misfit where its momentum leads."""
        self._count += 1
        count = self._count
        self._backend.combine(self._before, (1 - count) / (count + 2), (2 * count + 1) / (count + 2), self.x)
        misfit = self._A.forward(self._before)
        self._backend.residual(misfit, y, None)
        return misfit

    def _descend(self, weighted: Array) -> None:
        """End the step."""
        self._backend.descend(self._before, self._A.adjoint(weighted), self._columns, 1.0, self._low, math.inf)
        self._before, self.x = self.x, self._before

    def settle(self, shifts: np.ndarray, roll: float) -> float:
        """Improve the reconstruction alone, and return the mean square of what it misses of the views' edges."""
        backend = self._backend
        y, seen = self._upright(shifts, roll)
        for _ in range(_SETTLING):
            misfit = self._misfit_ahead(y) * seen
            self._descend(misfit * self._rows)
        fine, broad = (backend.blur(misfit, (0, width, width)) for width in _EDGES)
        known = float(backend.dot(seen, seen))
        return float(backend.dot(fine - broad, fine - broad)) / known if known else math.inf

    def round(self, shifts: np.ndarray, roll: float, with_roll: bool) -> Match:
        """Improve the reconstruction, and return better shifts and a better roll."""
        backend = self._backend
        views = len(shifts)
        y, seen = self._upright(shifts, roll)
        weights = self._rows * seen
        slopes = self._slopes(y, with_roll)

        def sums(a: Array, b: Array) -> np.ndarray:
            return backend.to_host((a * b).reshape(views, -1).sum(axis=1)).astype(float)

        gram = np.array([[sums(a * weights, b) for b in slopes] for a in slopes]).transpose(2, 0, 1)
        inverse = np.linalg.inv(gram[:, :2, :2] + 1e-4 * np.trace(gram[:, :2, :2].mean(axis=0)) * np.eye(2) + 1e-30)
        # The part of a roll that shifts can stand in for, and how much is left to tell it by.
        alike = (inverse @ gram[:, :2, 2:]).sum(axis=2)
        own = gram[:, 2, 2] - (alike * gram[:, :2, 2]).sum(axis=1) if with_roll else np.zeros(views)
        turns = with_roll and own.sum() > 0.01 * gram[:, 2, 2].sum()
        for _ in range(_STEPS):
            misfit = self._misfit_ahead(y)
            weighted = misfit * weights
            pulls = np.array([sums(weighted, slope) for slope in slopes]).T
            torques = pulls[:, 2] - (alike * pulls[:, :2]).sum(axis=1) if turns else np.zeros(views)
            turn = -torques.sum() / own.sum() if turns else 0.0
            steps = -(inverse @ pulls[:, :2, None])[..., 0] - alike * turn
            for slope, step in zip(slopes, (*steps.T, np.full(views, turn)), strict=False):
                misfit += slope * backend.asarray(step[:, None, None])
            misfit *= weights
            self._descend(misfit)
        noise = sums(misfit, misfit / (weights + (weights == 0))).sum() / misfit.size
        shift_error = math.sqrt(4 * noise * np.median(inverse[:, 1, 1]) + np.mean(steps**2))
        scatter = np.linalg.norm(torques + turn * own) / own.sum() if turns else math.inf
        roll_error = math.hypot(scatter, 2 * turn, _OWN_ERROR / max(y.shape[1:]))
        moved = shifts + steps.clip(-1, 1) @ turning(self._geometry, roll).T
        return Match(moved, float(roll + turn), shift_error, roll_error)


class Matching:
    """Copies of the views `y`, each with pixels twice as large as the next one's."""

    def __init__(self, backend: Backend, y: Array, geometry: Any, seen: Borders) -> None:
        self._backend = backend
        self._seen = seen
        self._copies = [_Copy(y, geometry, np.ones(2))]
        while (finer := self._copies[0]).y.shape[2] > _COARSEST:
            step = bin_factors(finer.geometry.detector_shape, 2)
            binned = kernels_of(backend).binned(finer.y, step)
            self._copies.insert(0, _Copy(binned, binned_geometry(finer.geometry, 2), finer.scale * step))

    def _levels(self, with_roll: bool = False) -> Iterator[tuple[_Level, np.ndarray]]:
        """Yield each level with its scale. It starts from what has been made of the one before."""
        # What stands in for matter beyond the grid may be negative. In an offset scan, a bound would feign a roll.
        bound = self._seen.beside if with_roll else self._seen.whole
        level = None
        for copy in self._copies:
            level = _Level(self._backend, copy, self._seen, bound, level)
            yield level, copy.scale

    def improved(self, shifts: np.ndarray, roll: float, with_roll: bool) -> Match:
        """Return the best shifts near these, and `with_roll` the best roll."""
        for depth, (level, scale) in enumerate(self._levels(with_roll)):
            if depth == 0:
                level.settle(shifts / scale, roll)
            rounds = _FINE_ROUNDS if 0 < depth == len(self._copies) - 1 else _ROUNDS
            for k in range(_MOST_ROUNDS if depth == 0 else rounds):
                found = level.round(shifts / scale, roll, with_roll and k > 0)
                turned = abs(found.roll - roll)
                shifts = found.shifts * scale
                roll = found.roll
                if k + 1 >= rounds and turned < _STILL:
                    break
        return found

    def misfits(self, shifts: np.ndarray, roll: float) -> Iterator[float]:
        """Yield how much a reconstruction misses of the views if they lie so, from coarse pixels to fine ones."""
        for level, scale in self._levels():
            yield level.settle(shifts / scale, roll)
