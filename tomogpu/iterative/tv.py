"""Total variation, by a primal-dual method that takes one subset of the views at a time."""

import math
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.backends.base import Variation
from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.common.messages import warn
from tomogpu.iterative.noise import noise_level, sample_rows
from tomogpu.iterative.order import Subsets
from tomogpu.iterative.sart import split
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, Problem, Solver, System, invert_sums
from tomogpu.operators.checked import binding_of
from tomogpu.operators.matrix import take_views
from tomogpu.operators.projector import needs
from tomogpu.operators.protocol import Operator

# A few views get a subset each. More get a few subsets, as each costs several passes over the volume.
_FEW_VIEWS, _SUBSETS = 16, 6
# The share of the contrast by which TV moves a voxel in one step, and TV's share of the stable dual step.
_PACE = 0.015
_TV_SHARE = 0.3
# The default weight, in units of the noise's pull at one voxel.
_NOISE_TO_WEIGHT = 1.5
# A detector row with this share of the mean row's squared line integrals counts half as air.
_AIR = 0.02


def default_subsets(A: Operator, seed: Seed, subsets: int | None = None) -> Subsets:
    """Return subsets in a random order: by default as many as repay their own steps."""
    views = A.projection_shape[0]
    default = 1 if not binding_of(A).matrix.cheap_subsets else views if views <= _FEW_VIEWS else _SUBSETS
    return Subsets(A, default if subsets is None else subsets, "random", seed)


def _through_matter(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give the rays of each detector row the weight of those that cross matter; a row of air gets the whole scan's.

    Photon weights are by far the largest in air, where they say nothing of how well the object is known.
    """
    matter = rows**2
    roots = (matter * np.sqrt(weights)).sum(axis=1, keepdims=True)
    masses = matter.sum(axis=1, keepdims=True)
    overall = roots.sum() / masses.sum()
    air = _AIR * masses.mean()
    return (weights > 0) * ((roots + air * overall) / (masses + air)) ** 2


class Scales:
    """The sizes, read from the data, that make the defaults independent of all units.

    They are those of the whole grid, or with `of_object` those of the object in it. Only weights tell the two apart.
    """

    def __init__(self, system: System, of_object: bool = False, noise: float | None = None) -> None:
        backend, sides = system.A.backend, system.A.voxel_size
        weights = 1.0 if system.weights is None else sample_rows(backend, system.weights)
        rows, lengths = sample_rows(backend, system.y), sample_rows(backend, system.A.row_sums())
        rows = np.where(np.asarray(weights) > 0, rows, 0)
        if of_object and system.weights is not None and rows.any():
            weights = _through_matter(np.asarray(weights), rows)
        long = lengths >= lengths.max() / 2
        self.contrast = float(np.quantile(np.abs(rows[long]) / lengths[long], 0.99)) if lengths.any() else 0.0
        """A typical attenuation: the mean along the densest long rays."""
        self.contrast = self.contrast or float(np.abs(rows).max() / max(lengths.max(), min(sides))) or 1.0
        side, unknowns = min(sides[1:]), max(math.prod(system.A.x_shape), 1)
        voxel = side * self.contrast * math.sqrt(np.mean(weights))
        live = rows if system.weights is None else (rows * np.sqrt(weights))[np.asarray(weights) > 0][None]
        # Even clean data differ from the projection of any grid, the more so the more rays a voxel must meet.
        self.mismatch = 0.6 * voxel * min(1, system.y.size / unknowns)
        self.noise = noise or max(noise_level(live, 1.5 * voxel), self.mismatch)
        """The noise of the weighted data."""
        self.cover = float(np.mean(lengths * weights)) * system.y.size / unknowns
        """A typical column sum of the weighted matrix."""
        self.back_projected_noise = self.noise * math.sqrt(self.cover * side) or self.contrast * side**2
        """How strongly that noise pulls at one voxel."""


def _share_a_layout(parts: list[System]) -> bool:
    """Say whether several subsets can all project one volume in their kernels' layout."""
    volumes = (part.A.laid_out() for part in parts)
    layouts = {None if volume is None else (volume.padded.shape, volume.strides) for volume in volumes}
    return len(parts) > 1 and len(layouts) == 1 and None not in layouts and len(parts[0].x) > 1


class TotalVariation(Solver):
    """Minimises ``‖A x - y‖² / 2 + weight * TV(x)`` by stochastic PDHG (Chambolle and others, 2018).

    Each step renews the dual variables of one subset and of the gradient, then moves the image by all of
    them. Unlike ordered subsets it has no limit cycle: its fixed points are the minima.
    """

    carried = ("system", "_orders", "pull", "_push", "_field", "_targets")

    def __init__(
        self,
        system: System,
        free: Array | None,
        subsets: Subsets,
        scales: Scales,
        weight: float,
        isotropic: bool = True,
    ) -> None:
        super().__init__(system)
        backend, x = self.backend, system.x
        self._parts, self._orders = split(system, subsets), subsets.orders
        self._views = subsets.views
        self._free, self._isotropic, self.weight = free, isotropic, weight
        self._laid = _share_a_layout(self._parts)
        if self._laid and free is not None:
            self._free = np.moveaxis(np.moveaxis(free, 0, -1).copy(), -1, 0)
        self.pull, self._push = self._zeros(), self._zeros()
        """Minus the gradient of the data term. Adding to it adds a linear term to the cost."""
        self._field = self._zeros(2 + (len(x) > 1))
        sides = np.array(system.A.voxel_size)
        self._axes = sides[-len(self._field) :].min() / sides
        # The field is kept in units of `_unit`, so that its squares stay within float32.
        self._unit = max(weight, 0.1 * scales.back_projected_noise)

        # The image's step moves it by a share of its contrast; the dual steps take what stability leaves.
        self._step = _PACE * scales.contrast / self._unit
        self._field_step = _TV_SHARE / (4 * np.sum(self._axes[-len(self._field) :] ** 2) * self._step * self._unit)
        densest = max(float(part.A.column_sums().max()) for part in self._parts)
        gain = (1 - _TV_SHARE) / (self._step * len(self._parts) * (densest or float(sides.min())))
        self._rates, self._inverse_weights, self._targets = [], [], []
        for part in self._parts:
            steps, weights = (
                gain * invert_sums(backend, part.A.row_sums()),
                1.0 if part.weights is None else part.weights,
            )
            self._rates.append(steps * weights / (steps + weights))
            self._inverse_weights.append(None if part.weights is None else (weights > 0) / (weights + (weights == 0)))
            # The data, plus the subset's dual variable over its weight.
            self._targets.append(part.y.copy())

    def _zeros(self, *count: int) -> Array:
        """Return a volume, or so many of them, whose axes lie in the order of the one that is projected."""
        nz, *plane = self.system.x.shape
        if self._laid:
            return np.moveaxis(np.zeros((*count, *plane, nz), np.float32), -1, -3)
        return self.backend.xp.zeros((*count, nz, *plane), np.float32)

    def shift_data(self, change: Array) -> None:
        """Add `change` to the data, and go on from the present state."""
        for target, views in zip(self._targets, self._views, strict=True):
            target += take_views(self.backend, change, views)

    def step(self) -> None:
        backend, system, first = self.backend, self.system, self._parts[0].A
        x = first.laid_out().load(system.x) if self._laid else system.x
        change = first.laid_out() if self._laid else backend.xp.empty_like(x)
        numbers = len(self._parts), self._step, system.low, system.high
        steps, limit = self._field_step * self._axes, self.weight / self._unit
        settings = Variation(steps, limit, bool(self._isotropic), self._unit * self._axes, numbers)
        move = backend.tv_step(x, self._field, (self._push, self.pull, change), settings, self._free)
        for k in next(self._orders):
            A = self._parts[k].A
            r = A.forward(x)
            backend.residual(r, self._targets[k], self._rates[k])
            backend.descend(self._targets[k], r, self._inverse_weights[k], -1.0, -math.inf, math.inf)
            A.adjoint(r, change)
            move()
        if self._laid:
            x.store(system.x)


def default_strength(scales: Scales) -> float:
    """Return the strength that suits the data's noise."""
    return _NOISE_TO_WEIGHT * scales.back_projected_noise


def default_solver(
    problem: Problem, strength: float | None, seed: Seed, subsets: int | None = None, isotropic: bool = True
) -> TotalVariation:
    """Return TV for a problem that is not compact, with the default for any setting that is None."""
    scales, parts = Scales(problem.system, of_object=True), default_subsets(problem.operator, seed, subsets)
    strength = default_strength(scales) if strength is None else checks.between("strength", strength, 0)
    return TotalVariation(problem.system, problem.free, parts, scales, strength, isotropic)


@needs(8, 4, any_operator=True, any_model=True)
def tv(
    A: Operator,
    y: Any,
    iterations: int = 100,
    *,
    strength: float | None = None,
    isotropic: bool = True,
    subsets: int | None = None,
    seed: Seed = 0,
    x0: Any = None,
    bounds: Bounds = None,
    mask: Any = None,
    weights: Any = None,
    tolerance: float | None = None,
    patience: int | None = None,
    reference: Any = None,
    callback: Callback = None,
    progress: bool = False,
) -> Any:
    """Minimise ``‖A x - y‖² / 2 + strength * TV(x)``: for few views or much noise, and objects of flat regions.

    TV sums, over the voxels, the size of the differences to the next voxel along each axis. Where a
    voxel's sides differ, a difference counts by the shortest side over its own.

    Parameters
    ----------
    A, y, iterations, x0, bounds, mask, weights, tolerance, patience, reference, callback, progress
        As for `sirt`. ``bounds=(0, None)`` helps much when views are few.
    strength
        The factor on TV, a length. The default follows from the noise found in `y`.
    isotropic
        Take the differences' Euclidean length; otherwise their absolute sum, which favours edges
        along the axes.
    subsets, seed
        The number of subsets of the views, by default 6, or one each for up to 16 views; and
        the seed of their random order.
        One subset gives the deterministic method of Chambolle and Pock, which needs many more passes.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    if len(A.volume_shape) > 3:
        raise ValueError(f"tv needs a volume of at most three axes, not {A.volume_shape}")
    if binding_of(A).matrix.is_shapeless:
        text = "the unknowns are one flat vector, so tv smooths along that alone; pass x0=np.zeros(shape) for an image"
        warn("unknowns-flat", None, text)
    loop = Loop("TV", iterations, callback, progress, tolerance, patience, reference)
    problem = Problem(A, y, x0, bounds, mask, weights, compact=False)
    return loop.run(problem, default_solver(problem, strength, seed, subsets, isotropic))
