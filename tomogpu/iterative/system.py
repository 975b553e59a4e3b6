"""The linear system that a solver works on, made from a caller's arguments."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomogpu.backends import Array, Backend, arrays
from tomogpu.common import checks
from tomogpu.iterative.outside import check_outside
from tomogpu.operators.checked import binding_of
from tomogpu.operators.matrix import Matrix
from tomogpu.operators.projector import Projector
from tomogpu.operators.protocol import Operator

Bounds = tuple[float | None, float | None] | None


@dataclass
class System:
    """``A x ≈ y`` with weights on the rays and bounds on x. Solvers change `x` in place."""

    A: Matrix
    x: Array
    y: Array
    weights: Array | None = None
    low: float = -math.inf
    high: float = math.inf
    carried = ("x",)

    @property
    def bounded(self) -> bool:
        """Whether x has a bound."""
        return (self.low, self.high) != (-math.inf, math.inf)

    def size(self, projections: Array) -> float:
        """Return the weighted norm of `projections`."""
        weighted = projections if self.weights is None else projections * self.weights
        return math.sqrt(float(self.A.backend.dot(projections, weighted)))


class Solver(ABC):
    """One pass over the data at a time."""

    carried: tuple[str, ...] = ("system",)

    def __init__(self, system: System) -> None:
        self.system, self.backend = system, system.A.backend

    @abstractmethod
    def step(self) -> None:
        """Improve ``system.x`` by one iteration."""

    def projection(self) -> Array:
        """Return ``A x`` for the present x."""
        return self.system.A.forward(self.system.x)

    def residual(self) -> float:
        """Return the weighted norm of ``y - A x``."""
        return self.system.size(self.system.y - self.projection())


def invert_sums(backend: Backend, sums: Array) -> Array:
    """Replace row or column sums by their inverses.

    A ray or voxel that is barely touched has a sum that is mostly rounding error, so sums count as
    at least a small share of the largest.
    """
    xp = backend.xp
    if sums.size:
        largest = sums.max()
        xp.maximum(sums, largest * np.float32(1e-4) + (largest == 0), out=sums)
    return xp.divide(np.float32(1), sums, out=sums)


def limits(bounds: Bounds) -> tuple[float, float]:
    """Return the lower and the upper bound, infinite where none is given."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be (low, high), each a number or None, not {bounds!r}") from None
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(f"bounds must be (low, high) with low <= high, not {bounds!r}")
    return low, high


def spread_weights(A: Operator, name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return weights that are not negative, broadcast to `shape`."""
    backend = binding_of(A).backend
    given = backend.asarray(arrays.as_array(backend, name, value))
    try:
        weights = backend.asarray(backend.xp.broadcast_to(given, shape))
    except ValueError:
        raise ValueError(f"{name} has shape {given.shape}, which does not broadcast to {shape}") from None
    arrays.check_finite(backend, name, weights, "index")
    if (least := float(weights.min())) < 0:
        raise ValueError(f"{name} must not be negative, but holds {least:g}")
    return weights


class Problem:
    """A caller's arguments, checked.

    With a mask, the system's unknowns are the free voxels alone; unless `compact` is off, and the
    solver minds `free` itself.
    """

    def __init__(
        self,
        A: Operator,
        y: Any,
        x0: Any = None,
        bounds: Bounds = None,
        mask: Any = None,
        weights: Any = None,
        compact: bool = True,
    ) -> None:
        self.operator, self.binding, self._given = A, binding_of(A), y
        xp, whole = self.binding.backend.xp, self.binding.matrix
        data, (low, high), free = self.binding.projections("y", y), limits(bounds), self.binding.free(mask)
        if weights is not None:
            weights = spread_weights(A, "weights", weights, A.projection_shape).reshape(data.shape)
        if isinstance(A, Projector):
            check_outside(A, data, weights)
        if x0 is None or isinstance(x0, int | float | np.number):
            start = xp.full(whole.x_shape, 0.0 if x0 is None else checks.number("x0", x0), np.float32)
        else:
            start = self.binding.volume("x0", x0).copy()

        self.voxels: Array | None = None
        self.system = System(whole, start, data, weights, low, high)
        self.free = free
        if free is not None and compact:
            self.voxels, self._fixed = xp.flatnonzero(free), start
            self.system.A, self.system.x = whole.restrict(self.voxels), self.unknowns(start)
            if x0 is not None:
                self.system.y = data - whole.forward(self.binding.masked(start * ~free))
        if self.system.bounded:
            clipped = xp.clip(self.system.x, low, high)
            self.system.x = clipped if compact or free is None else xp.where(free, clipped, start)

    def unknowns(self, volume: Array) -> Array:
        """Return the part of a volume that the system solves for."""
        return volume if self.voxels is None else self.binding.backend.xp.take(volume, self.voxels)

    def volume(self, x: Array) -> Array:
        """Return the whole volume for the unknowns `x`; it is `x` itself if there is no mask."""
        if self.voxels is None:
            return x
        volume = self._fixed.copy()
        volume.ravel()[self.voxels] = x
        return volume

    def image(self, x: Array) -> Any:
        """Return the whole volume as the caller gets it."""
        return self.binding.image(self.volume(x), self._given)


def solve(solver: Solver, iterations: int) -> Any:
    """Run a solver, and return its unknowns."""
    for _ in range(iterations):
        solver.step()
    return solver.system.x
