"""Each view's shift and the axis's angle, by matching the views to reprojections, from coarse pixels to fine ones.

A reconstruction soaks up much of a misalignment, so to reconstruct and to match in turn takes very many rounds. Here
every step of the reconstruction first takes out of its misfit what shifts and a roll would explain.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tomogpu import backends
from tomogpu.backends import Array, Backend
from tomogpu.calibrate import moments
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.geometry.beams import ParallelBeam, default_grid, with_views, without_roll
from tomogpu.iterative.system import invert_sums
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import Projector
from tomogpu.preprocess.center import unwrapped
from tomogpu.preprocess.detector import bin_factors, binned_geometry
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.reference import binned
from tomogpu.preprocess.upright import moves_of, pivot, turning

# The finest copy has at most so many samples, and the coarsest is at most this wide.
_SAMPLES, _COARSEST = 2**25, 48
# The axis of a tilt series is looked for within so many degrees.
_WIDEST = 50
# The rounds on the finest copy and on the others; in each the views are moved once, after so many steps.
_FINE_ROUNDS, _ROUNDS, _STEPS = 3, 5, 8


class Alignment(NamedTuple):
    """How far down and right each view lies, in pixels; the roll; and what is known of them."""

    shifts: np.ndarray
    roll: float
    shift_error: float
    roll_error: float
    confined: bool
    """Whether the object stays within the detector's width. If not, slow drifts cannot be told from its shape."""


class _Level:
    """One binned copy of the views, with its reconstruction."""

    def __init__(
        self, backend: Backend, y: Array, geometry: Any, seen: moments.Borders, coarser: "_Level | None"
    ) -> None:
        self._backend, self._y, self._geometry = backend, y, geometry
        upright = without_roll(geometry)
        grid = default_grid(upright)
        wide = grid.shape[-1] if seen.beside else 2 * (3 * grid.shape[-1] // 4)
        tall = [round(n * (1.3 if hasattr(geometry, "center_row") and not seen.around else 1)) for n in grid.shape[:-2]]
        grid = replace(grid, shape=(*tall, wide, wide))
        self._A = A = binding_of(Projector(upright, grid, backend=backend.name)).matrix
        self._rows, self._columns = invert_sums(backend, A.row_sums()), invert_sums(backend, A.column_sums())
        self._low, self.x = 0.0 if seen.beside else -math.inf, backend.xp.zeros(A.x_shape, np.float32)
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

    def round(self, shifts: np.ndarray, roll: float, with_roll: bool) -> tuple[np.ndarray, float, float, float]:
        """Improve the reconstruction, and return better shifts and a better roll, with their standard errors."""
        backend, A, views = self._backend, self._A, len(shifts)
        moves = backend.asarray(moves_of(self._geometry, roll, shifts))
        y, seen = kernels_of(backend).moved(self._y, moves, 0), np.ones(self._y.shape, np.float32)
        for axis, reach in enumerate(shifts.T):  # what comes from beyond the detector is not known
            places = np.arange(size := y.shape[1 + axis]) + reach[:, None]
            seen *= np.expand_dims((places > -0.6) & (places < size - 0.4), 2 - axis)
        weights, slopes = self._rows * backend.asarray(seen), self._slopes(y, with_roll)

        def sums(a: Array, b: Array) -> np.ndarray:
            return backend.to_host((a * b).reshape(views, -1).sum(axis=1)).astype(float)

        gram = np.array([[sums(a * weights, b) for b in slopes] for a in slopes]).transpose(2, 0, 1)
        inverse = np.linalg.inv(gram[:, :2, :2] + 1e-4 * np.trace(gram[:, :2, :2].mean(axis=0)) * np.eye(2) + 1e-30)
        # The part of a roll that shifts can stand in for, and how much is left to tell it by.
        alike = (inverse @ gram[:, :2, 2:]).sum(axis=2)
        own = gram[:, 2, 2] - (alike * gram[:, :2, 2]).sum(axis=1) if with_roll else np.zeros(views)
        turns = with_roll and own.sum() > 0.01 * gram[:, 2, 2].sum()
        for _ in range(_STEPS):
            ahead, self._count = self._before, self._count + 1
            backend.combine(
                ahead, (1 - self._count) / (self._count + 2), (2 * self._count + 1) / (self._count + 2), self.x
            )
            misfit = A.forward(ahead)
            backend.residual(misfit, y, None)
            weighted = misfit * weights
            pulls = np.array([sums(weighted, slope) for slope in slopes]).T
            torques = pulls[:, 2] - (alike * pulls[:, :2]).sum(axis=1) if turns else np.zeros(views)
            turn = -torques.sum() / own.sum() if turns else 0.0
            steps = -(inverse @ pulls[:, :2, None])[..., 0] - alike * turn
            for slope, step in zip(slopes, (*steps.T, np.full(views, turn)), strict=False):
                misfit += slope * backend.asarray(step[:, None, None])
            misfit *= weights
            backend.descend(ahead, A.adjoint(misfit), self._columns, 1.0, self._low, math.inf)
            self._before, self.x = self.x, ahead
        noise = sums(misfit, misfit / (weights + (weights == 0))).sum() / misfit.size
        shift_error = math.sqrt(4 * noise * np.median(inverse[:, 1, 1]) + np.mean(steps**2))
        roll_error = math.hypot(np.linalg.norm(torques + turn * own) / own.sum(), 2 * turn) if turns else math.inf
        return shifts + steps.clip(-1, 1) @ turning(self._geometry, roll).T, roll + turn, shift_error, roll_error


def read_binned(reader: Reader, geometry: Any, used: np.ndarray, widest: int) -> tuple[np.ndarray, Any, np.ndarray]:
    """Return the `used` views in pixels large enough, their geometry, and the factors along rows and columns."""
    shape, factor = geometry.detector_shape, 1
    while max(shape) > widest * factor or len(used) * math.prod(-(-n // factor) for n in shape) > _SAMPLES:
        factor *= 2
    factors = bin_factors(shape, factor := min(factor, shape[-1]))
    parts = np.array_split(used, min(len(used) * math.prod(shape) // 2**22 + 1, len(used)))
    y = np.concatenate([binned(reader.read(part, slice(None)), factors) for part in parts])
    return y, binned_geometry(with_views(geometry, used), factor), np.array(factors)


class _Views:
    """The `used` views, binned, with a first alignment by their moments."""

    def __init__(self, reader: Reader, geometry: Any, used: np.ndarray, backend: Backend) -> None:
        widest = max(geometry.detector_shape)
        y, self.beam, self.factors = read_binned(reader, geometry, used, -(-widest // 2) if widest > 96 else widest)
        self.seen, self._backend = moments.borders(y), backend
        self._host = y = y - self.seen.air[:, None, None]
        self.data, self.shifts, self.roll = backend.asarray(y), np.zeros((len(y), 2)), getattr(self.beam, "roll", 0.0)
        self.keeps_masses = self.seen.beside and isinstance(self.beam, ParallelBeam) and not self.beam.tilt

    def _upright(self, roll: float, shifts: np.ndarray) -> np.ndarray:
        moves = self._backend.asarray(moves_of(self.beam, roll, shifts))
        return self._backend.to_host(kernels_of(self._backend).moved(self.data, moves, 0))

    def guess_roll(self) -> None:
        """Look for the axis at any angle within `_WIDEST` of the stated one, in a few views."""
        some = np.ascontiguousarray(self._host[:: -(-len(self._host) // 16)])
        cpu = kernels_of(backends.select("cpu"))
        rolls = self.roll + np.deg2rad(np.arange(-_WIDEST, _WIDEST + 1, 2))
        margin = 0 if self.seen.around else some.shape[1] // 5
        turned = (cpu.moved(some, moves_of(self.beam, roll, np.zeros((len(some), 2))), 0) for roll in rolls)
        costs = np.array([moments.unlikeness(y, slice(margin, some.shape[1] - margin)) for y in turned])
        self.roll = float(rolls[costs.argmin()]) if costs.min() < 0.7 * costs[len(rolls) // 2] else self.roll

    def shift(self) -> None:
        """Set the shifts."""
        turn, own = turning(self.beam, self.roll).T, np.zeros_like(self.shifts)
        own[:, 0] = moments.heights(self._upright(self.roll, own))
        cut = own[:, 0] * (not self.seen.around)
        own[:, 1] = moments.sideways(self._upright(self.roll, own @ turn), self.beam, cut, self.seen.beside)
        self.shifts = own @ turn

    def settle_roll(self) -> float:
        """Move the roll to where each row's mass is the same in all views, and return its error."""
        rows, columns = self._host.shape[1:]
        reach, error = 1.5 / columns, math.inf
        for _ in range(4):
            margin = np.abs(self.shifts[:, 0]).max() + abs(math.sin(self.roll)) * columns / 2 + 1
            if (margin := 0 if self.seen.around else math.ceil(margin)) > rows / 2 - 6:
                break
            less, more = (
                moments.torques(self._upright(self.roll + r, self.shifts), self.beam.angles, margin)
                for r in (-reach, reach)
            )
            slopes = (more - less) / (2 * reach)
            if slopes.sum() <= 3 * slopes.std() * math.sqrt(len(slopes)):
                return math.inf
            step = -(less + more).sum() / 2 / slopes.sum()
            self.roll += float(np.clip(step, -4 * reach, 4 * reach))
            error = math.hypot(np.linalg.norm((less + more) / 2 + step * slopes) / slopes.sum(), step / 4)
            if abs(step) < error / 2:
                break
        return error


def roll_of_views(reader: Reader, geometry: Any, used: np.ndarray, backend: Backend) -> tuple[float, float]:
    """Return the roll that all views of a steady scan show together, near the geometry's, and its error."""
    if not (views := _Views(reader, geometry, used, backend)).keeps_masses:
        found = _matched(views, True, backend)
        return found.roll, found.roll_error
    error = views.settle_roll()
    return views.roll, error


def _matched(views: _Views, with_roll: bool, backend: Backend) -> Alignment:
    shifts, roll = views.shifts, views.roll
    copies = [(views.data, views.beam, np.ones(2))]
    level = None
    while copies[0][0].shape[2] > _COARSEST:
        finer, own, scale = copies[0]
        step = bin_factors(own.detector_shape, 2)
        copies.insert(0, (kernels_of(backend).binned(finer, step), binned_geometry(own, 2), scale * step))
    for data, own, scale in copies:
        level = _Level(backend, backend.asarray(data), own, views.seen, level)
        for k in range(_FINE_ROUNDS if own is views.beam and len(copies) > 1 else _ROUNDS):
            moved, roll, shift_error, roll_error = level.round(shifts / scale, roll, with_roll and k > 0)
            shifts = moved * scale
    return Alignment(
        shifts * views.factors, float(roll), shift_error * float(views.factors[1]), roll_error, views.seen.beside
    )


def align(reader: Reader, geometry: Any, used: np.ndarray, with_roll: bool, backend: Backend) -> Alignment:
    """Align the `used` views. Their shifts hold whatever the geometry's centre is off by."""
    views, error = _Views(reader, geometry, used, backend), math.inf
    with_roll = with_roll and hasattr(geometry, "roll") and views.data.shape[1] >= 16
    if with_roll and views.keeps_masses:
        views.guess_roll()
    views.shift()
    # On a short arc, a reconstruction takes up a roll almost wholly. The rows' masses still show it.
    if with_roll and views.keeps_masses:
        stated, error = views.roll, views.settle_roll()
        views.roll = views.roll if error < math.inf else stated
        views.shift()
    found = _matched(views, with_roll and error == math.inf and np.ptp(unwrapped(views.beam.angles)) > 2.6, backend)
    return found._replace(roll_error=min(error, found.roll_error))
