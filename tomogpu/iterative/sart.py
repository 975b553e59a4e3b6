"""SART: the update of SIRT, applied for one view or one subset at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.backends.sweeps import Sweeps
from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.common.machine import spare_memory
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import as_volume
from tomogpu.iterative.fused import Fused, sweeps_of
from tomogpu.iterative.order import Order, Subsets
from tomogpu.iterative.sirt import ray_scale, ray_shares, relaxation_factor
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, Problem, Solver, System
from tomogpu.operators.matrix import take_views
from tomogpu.operators.projector import Projector, checked, needs
from tomogpu.operators.protocol import Operator

# Column sums are a volume per subset. Beyond this many values in all, they are computed anew each time.
KEPT_SUMS = 2**26
Window = Callable[[int], Array]


def part_of(system: System, views: np.ndarray) -> System:
    """Return the system of some views. It shares the unknowns."""
    y, weights = (v if v is None else take_views(system.A.backend, v, views) for v in (system.y, system.weights))
    return replace(system, A=system.A.subset(views), y=y, weights=weights)


def split(system: System, subsets: Subsets) -> list[System]:
    """Return one system per subset."""
    return [part_of(system, views) for views in subsets.views]


class Sart(Solver):
    """One pass over the subsets per step, by any matrix's projections."""

    carried = ("system", "_orders")

    def __init__(self, system: System, subsets: Subsets, sweeps: Sweeps, window: Window | None) -> None:
        super().__init__(system)
        self._parts, self._orders = split(replace(system, weights=sweeps.scales), subsets), subsets.orders
        self._relaxation, self._least, self._window, xp = sweeps.step, sweeps.least, window, self.backend.xp
        keep = system.x.size * len(self._parts) <= min(KEPT_SUMS, spare_memory() // 4)
        self._voxels = [self._voxel_scale(k) for k in range(len(self._parts))] if keep else None
        self._g = xp.empty_like(system.x)
        self._r = xp.empty((sweeps.largest, *system.y.shape[1:]), np.float32)

    def _voxel_scale(self, k: int) -> Array:
        xp, sums = self.backend.xp, self._parts[k].A.column_sums()
        xp.maximum(sums, np.float32(self._least * len(self._parts[k].y)), out=sums)
        return xp.divide(np.float32(1) if self._window is None else self._window(k), sums, out=sums)

    def step(self) -> None:
        for k in next(self._orders):
            part = self._parts[k]
            r = part.A.forward(part.x, self._r[: len(part.y)])
            self.backend.residual(r, part.y, part.weights)
            part.A.adjoint(r, self._g)
            scale = self._voxels[k] if self._voxels else self._voxel_scale(k)
            self.backend.descend(part.x, self._g, scale, self._relaxation, part.low, part.high)


def sart_solver(system: System, subsets: Subsets, relaxation: float = 1.0, window: Window | None = None) -> Solver:
    """Return SART for a system: fused where the backend has the kernels for it."""
    # Within one view a weight would cancel against the column sums, so it scales the update instead.
    scales = ray_scale(system, ray_shares(system))
    sweeps = sweeps_of(system, scales, subsets.views, relaxation)
    if window is None and (sweeper := system.A.sweeper(sweeps)):
        return Fused(system, sweeper, subsets.orders)
    return Sart(system, subsets, sweeps, window)


def _hamming(A: Projector, problem: Problem) -> Window:
    """Return each view's window: 1 in the middle of a ray's chord through the grid's circle, 0.08 at its ends."""
    backend, xp, grid, poses = problem.binding.backend, A.xp, as_volume(A.grid), poses_of(A.geometry)
    radius = max(n * side for n, side in zip(grid.shape[1:], grid.voxel_size[1:], strict=True)) / 2
    y, x = (
        problem.unknowns(backend.asarray(np.broadcast_to((at - middle) / radius, grid.shape)))
        for at, middle in zip(grid.coordinates()[1:], grid.offset[1:], strict=True)
    )
    sources = poses.source[:, :2] if poses.parallel else (poses.source[:, :2] - grid.offset[:0:-1]) / radius

    def window(view: int) -> Array:
        a, b = map(float, sources[view])
        dx, dy = (a, b) if poses.parallel else (x - a, y - b)
        along = (x * dx + y * dy) ** 2 / (dx * dx + dy * dy)
        half_chord = xp.maximum(1 - x * x - y * y + along, 1e-12)
        return 0.54 + 0.46 * xp.cos(np.pi * xp.sqrt(xp.minimum(along / half_chord, 1)))

    return window


@needs(4, 2, any_operator=True)
def sart(
    A: Operator,
    y: Any,
    iterations: int = 10,
    *,
    subsets: int | None = None,
    order: Order = "golden",
    relaxation: float = 1.0,
    window: str | None = None,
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
    """Reconstruct by SART (Andersen and Kak 1984): SIRT's update, one view or subset at a time.

    Parameters
    ----------
    A, y, iterations, x0, bounds, mask, weights, tolerance, patience, reference, callback, progress
        As for `sirt`. One iteration visits every view once, and a weight scales its ray's
        update, as a share of the usual weight in the voxels that it meets.
    subsets
        The number of subsets, each with views from all round. The default is one per view.
    order
        ``"golden"`` (golden-angle steps), ``"strided"`` (a fixed stride through the angles),
        ``"sequential"`` (as stored), ``"random"`` (anew in each pass), or the indices of the views
        or subsets.
    relaxation
        A factor on each update, between 0 and 2. Lower it for noisy data.
    window
        ``"hamming"`` weighs each update along its ray, most in the middle of the chord through the
        circle that the grid holds. It needs one view per subset.
    seed
        For the random order.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    if len(A.projection_shape) < 2:
        raise ValueError("sart goes view by view, so y must have the shape (view, ...), and not be flat")
    loop = Loop("SART", iterations, callback, progress, tolerance, patience, reference)
    relaxation, problem = relaxation_factor(relaxation), Problem(A, y, x0, bounds, mask, weights)
    parts, along = Subsets(A, subsets, order, seed), None
    if checks.choice("window", window, (None, "hamming")):
        if len(parts.views) != A.projection_shape[0]:
            raise ValueError(f"window needs one view per subset, so leave out subsets={subsets}")
        along = _hamming(checked(A), problem)
    return loop.run(problem, sart_solver(problem.system, parts, relaxation, along))
