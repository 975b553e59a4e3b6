"""SART: the update of SIRT, applied for one view or one subset at a time."""

from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu._operators import take_views
from tomogpu.backends import Array
from tomogpu.iterative.order import Order, Seed, Subsets
from tomogpu.iterative.sirt import ray_scale, relaxation_factor, voxel_scale
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, Problem, Solver, System
from tomogpu.projector import Projector, needs

# Column sums are a volume per subset. Beyond this many values in all, they are computed anew each time.
_KEPT_SUMS = 2**26


def split(system: System, subsets: Subsets) -> list[System]:
    """Return one system per subset. They share the unknowns."""
    backend = system.A.backend

    def take(data: Array | None, views: np.ndarray) -> Array:
        return None if data is None else take_views(backend, data, views)

    return [
        replace(
            system, A=system.A.subset(views), y=take(system.y, views), weights=take(system.weights, views)
        )
        for views in subsets.views
    ]


class Sart(Solver):
    """One pass over the subsets per step."""

    def __init__(self, system: System, subsets: Subsets, relaxation: float = 1.0) -> None:
        super().__init__(system)
        self._parts, self._orders, self._relaxation = split(system, subsets), subsets.orders, relaxation
        self._rays = [ray_scale(part) for part in self._parts]
        keep = system.x.size * len(self._parts) <= _KEPT_SUMS
        self._voxels = [voxel_scale(part) for part in self._parts] if keep else None
        xp = self.backend.xp
        self._g, self._scale = xp.empty_like(system.x), None if keep else xp.empty_like(system.x)
        self._r = xp.empty((max(map(len, subsets.views)), *system.y.shape[1:]), np.float32)

    def step(self) -> None:
        for k in next(self._orders):
            part = self._parts[k]
            r = part.A.forward(part.x, self._r[: len(part.y)])
            self.backend.residual(r, part.y, self._rays[k])
            part.A.adjoint(r, self._g)
            scale = self._voxels[k] if self._voxels else voxel_scale(part, self._scale)
            self.backend.descend(part.x, self._g, scale, self._relaxation, part.low, part.high)


@needs(4, 2)
def sart(
    A: Projector,
    y: Any,
    iterations: int = 10,
    *,
    subsets: int | None = None,
    order: Order = "golden",
    relaxation: float = 1.0,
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
        As for `sirt`. One iteration visits every view once.
    subsets
        The number of subsets, each with views from all round. The default is one per view.
    order
        ``"golden"`` (golden-angle steps), ``"strided"`` (a fixed stride through the angles),
        ``"sequential"`` (as stored), ``"random"`` (anew in each pass), or the indices of the views
        or subsets.
    relaxation
        A factor on each update, between 0 and 2. Lower it for noisy data.
    seed
        For the random order.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    loop = Loop("SART", iterations, callback, progress, tolerance, patience, reference)
    relaxation, problem = relaxation_factor(relaxation), Problem(A, y, x0, bounds, mask, weights)
    return loop.run(problem, Sart(problem.system, Subsets(A, subsets, order, seed), relaxation))
