"""Gradient steps on all views at once: SIRT and Landweber."""

from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.common import checks
from tomogpu.iterative.fused import Fused, sweeps_of
from tomogpu.iterative.order import Orders
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, Problem, Solver, System, invert_sums
from tomogpu.operators.projector import needs
from tomogpu.operators.protocol import Operator

# A voxel's sum of weights counts as at least this share of the largest.
_FAINTEST = 1e-7


def relaxation_factor(value: float) -> float:
    """Return a relaxation for which the methods converge."""
    if checks.positive("relaxation", value) >= 2:
        raise ValueError(f"relaxation must be below 2, or the method diverges, not {value!r}")
    return float(value)


def ray_scale(system: System, weights: Array | None) -> Array:
    """Return each ray's weight over its length."""
    scale = invert_sums(system.A.backend, system.A.row_sums())
    if weights is not None:
        scale *= weights
    return scale


def voxel_scale(system: System) -> Array:
    """Return the inverse of each voxel's sum over the weighted rays."""
    return invert_sums(system.A.backend, system.A.column_sums(system.weights))


def ray_shares(system: System) -> Array | None:
    """Return each ray's weight as a share, up to 1, of the usual weight in the voxels that it meets.

    A method that takes one view or ray at a time scales its updates by these, which gives each ray its part in SIRT.
    Shares of the largest weight would stall it: under a thick sample, photon counts are a thousandth of those in air.
    """
    if system.weights is None:
        return None
    A, xp = system.A, system.A.backend.xp
    usual = A.column_sums(system.weights)
    if usual.size:
        largest = usual.max()
        xp.maximum(usual, largest * np.float32(_FAINTEST) + (largest == 0), out=usual)
    shares = A.forward(xp.divide(A.column_sums(), usual, out=usual))
    shares *= system.weights
    shares *= invert_sums(A.backend, A.row_sums())
    # No ray counts less than against the largest weight. That also serves an operator with negative entries.
    top = system.weights.max()
    xp.maximum(shares, system.weights / (top + (top == 0)), out=shares)
    return xp.minimum(shares, np.float32(1), out=shares)


class GradientSteps(Solver):
    """``x += step * voxels * Aᵀ (rays * (y - A x))``, within the bounds."""

    def __init__(self, system: System, rays: Array | None, voxels: Array | None, step: float) -> None:
        super().__init__(system)
        self._rays, self._voxels, self._step = rays, voxels, step
        self._r, self._g = self.backend.xp.empty_like(system.y), self.backend.xp.empty_like(system.x)
        self._projected = False

    def projection(self) -> Array:
        if not self._projected:
            self.system.A.forward(self.system.x, self._r)
            self._projected = True
        return self._r

    def step(self) -> None:
        system, r = self.system, self.projection()
        self._projected = False
        self.backend.residual(r, system.y, self._rays)
        system.A.adjoint(r, self._g)
        self.backend.descend(system.x, self._g, self._voxels, self._step, system.low, system.high)


def sirt_solver(system: System, relaxation: float = 1.0) -> Solver:
    """Return SIRT for a system."""
    scales, views, voxels = ray_scale(system, system.weights), np.arange(len(system.y)), voxel_scale(system)
    # Few views do not repay laying the volume out for each projection. Without weights, SIRT is SART with one subset.
    if system.weights is None and voxels.size:
        sweeps = sweeps_of(system, scales, [views], relaxation)._replace(least=1 / float(voxels.max()) / len(views))
        if sweeper := system.A.sweeper(sweeps):
            return Fused(system, sweeper, Orders("sequential", views[:1], 0))
    return GradientSteps(system, scales, voxels, relaxation)


@needs(4, 3, any_operator=True, any_model=True)
def sirt(
    A: Operator,
    y: Any,
    iterations: int = 100,
    *,
    relaxation: float = 1.0,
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
    """Reconstruct by SIRT: ``x += C Aᵀ R (y - A x)``, with the inverse column and row sums C and R.

    A sum counts as at least 1e-4 of the largest, as a smaller one is mostly rounding error.

    The other iterative methods share the parameters from `x0` on.

    Parameters
    ----------
    A
        A `Projector`, or any other `Operator`. Or a sparse matrix or a SciPy ``LinearOperator``: the result then has
        the shape of `x0` or `mask`, and is flat without them.
    y
        Line integrals, ``(view, column)`` or ``(view, row, column)``.
    iterations
        The number of passes over all views.
    relaxation
        A factor on each update, between 0 and 2.
    x0
        The start: an image, or one value. The default is 0.
    bounds
        ``(low, high)`` in attenuation; either may be None.
    mask
        A boolean image. Where it is false, voxels keep the value of `x0`. One slice serves all of a volume.
    weights
        How much each ray counts; broadcast to the shape of `y`. A weight of 0 drops a ray.
    tolerance
        Stop once the residual's norm is at most this share of the data's.
    patience
        Stop after this many iterations without a better iterate, and return the best one.
    reference
        An image. With it, `patience` judges by the distance to it instead of by the residual.
    callback
        Called as ``callback(iteration, image, residual)`` after each iteration, counted from 1,
        with a copy of the image and the weighted norm of ``y - A x``. Returning True stops the run.
    progress
        Show a bar on standard error.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    loop = Loop("SIRT", iterations, callback, progress, tolerance, patience, reference)
    relaxation, problem = relaxation_factor(relaxation), Problem(A, y, x0, bounds, mask, weights)
    return loop.run(problem, sirt_solver(problem.system, relaxation))


@needs(4, 2, any_operator=True, any_model=True)
def landweber(
    A: Operator,
    y: Any,
    iterations: int = 100,
    *,
    relaxation: float = 1.0,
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
    """Reconstruct by plain gradient steps: ``x += relaxation / ‖A‖² * Aᵀ (y - A x)``.

    The parameters and the result, ``(y, x)`` or ``(z, y, x)`` in attenuation per unit of length,
    are those of `sirt`.
    """
    loop = Loop("Landweber", iterations, callback, progress, tolerance, patience, reference)
    relaxation, problem = relaxation_factor(relaxation), Problem(A, y, x0, bounds, mask, weights)
    system = problem.system
    norm = problem.binding.norm() if mask is None and weights is None else system.A.norm(system.weights)
    return loop.run(problem, GradientSteps(system, system.weights, None, relaxation / norm**2 if norm else 0.0))
