"""ART: Kaczmarz's method, one ray at a time."""

from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.common.messages import warn
from tomogpu.geometry.rays import main_axis
from tomogpu.iterative.order import Order, Orders, spread_out, views_by_angle
from tomogpu.iterative.sirt import ray_shares, relaxation_factor
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, Problem, Solver
from tomogpu.operators.projector import Projector, needs

_WEIGHTINGS = ("linear", "length", "binary")


class Art(Solver):
    """Sweeps on the host, whatever the backend. The problem must not be compact."""

    carried = ("system", "_orders")

    def __init__(self, problem: Problem, weighting: str, relaxation: float, order: Order, seed: Seed) -> None:
        super().__init__(problem.system)
        system, to_host = problem.system, self.backend.to_host
        self._sampling = sampling = problem.binding.matrix.sampling
        self._model = _WEIGHTINGS.index(checks.choice("weighting", weighting, _WEIGHTINGS))
        if weighting != "linear" and sampling.rays.kind != "planar":
            raise ValueError(f'weighting={weighting!r} is for images and stacks; this beam needs "linear"')
        if self.backend.xp is not np:
            warn(
                "method-on-cpu",
                "method",
                "ART takes one ray at a time, so it runs on the CPU; sart is its like for a GPU",
            )
        self._orders = Orders(order, views_by_angle(problem.operator), seed)
        pixels = np.prod(system.y.shape[1:])
        self._pixels = np.arange(pixels) if isinstance(order, str) and order == "sequential" else spread_out(pixels)
        self._y, self._relaxation = to_host(system.y), relaxation_factor(relaxation)
        self._free = np.empty(0, bool) if problem.free is None else to_host(problem.free).ravel()
        self._weights = None if system.weights is None else to_host(ray_shares(system))
        rows = np.arange(sampling.rows)[None]
        mix = sampling.mix and sampling.mix[0]
        self._mix = (mix.index, mix.weight) if mix else (rows, np.ones(rows.shape, np.float32))

    def _rays(self, view: int) -> Array:
        """Return ``(row, column, 6)``: a point on each ray of a view, and its direction."""
        rays = self._sampling.rays
        table = np.empty((*rays.poses.shape[1:], 6))
        table[..., :3], table[..., 3:] = (part[0] for part in rays.poses.subset([view]).lines())
        if rays.kind == "planar":
            table[..., 0] = np.arange(len(table))[:, None]
        return table

    def step(self) -> None:
        from tomogpu.backends.cpu.kaczmarz import sweep

        system, sides = self.system, np.array(self._sampling.rays.voxel_size)
        x = self.backend.to_host(system.x)
        row = np.zeros(x.size, np.float32)
        for view in next(self._orders):
            rays, y = self._rays(view), self._y[view].copy()
            rates = self._relaxation * (np.ones_like(y) if self._weights is None else self._weights[view])
            beam = self._pixels, rays, main_axis(rays[..., 3:]), self._mix, sides, self._model
            sweep(x, self._free, y, rates, *beam, (system.low, system.high), row)
        system.x[...] = self.backend.asarray(x)


@needs(3, 1)
def art(
    A: Projector,
    y: Any,
    iterations: int = 10,
    *,
    weighting: str = "linear",
    relaxation: float = 0.5,
    order: Order = "golden",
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
    """Reconstruct by ART (Gordon, Bender and Herman 1970): satisfy one ray's equation at a time.

    It is sequential by nature, so it runs on one core of the CPU on every backend, and warns on ``cuda``.

    Parameters
    ----------
    A, y, iterations, x0, bounds, mask, tolerance, patience, reference, callback, progress
        As for `sirt`. Residuals are the projector's, whatever the weighting.
    weighting
        A pixel's part in a ray. ``"linear"`` is the projector's own model. In images and stacks,
        ``"length"`` is the length of their intersection, and ``"binary"`` is the same for every pixel
        that the ray meets, scaled to the ray's length.
    relaxation
        A factor on each update, between 0 and 2. Lower it for noisy data. Rays that clip less than
        a hundredth of a voxel are damped further.
    order, seed
        The order of the views, as for `sart`. Within a view, successive rays lie far apart, unless the
        order is ``"sequential"``.
    weights
        Scale each ray's update, as for `sart`.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    loop = Loop("ART", iterations, callback, progress, tolerance, patience, reference)
    problem = Problem(A, y, x0, bounds, mask, weights, compact=False)
    return loop.run(problem, Art(problem, weighting, relaxation, order, seed))
