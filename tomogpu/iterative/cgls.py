"""Conjugate gradients on the least-squares problem, with an optional Tikhonov term."""

from dataclasses import replace
from typing import Any

from tomogpu.backends import Array, Scalar
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, Problem, Solver, System, spread_weights
from tomogpu.operators.padded import Padded
from tomogpu.operators.projector import needs
from tomogpu.operators.protocol import Operator


class Cgls(Solver):
    """Minimises ``‖A x - y‖²`` (weighted) ``+ Σ penalty (x - prior)²``, with `scale` as a preconditioner.

    With bounds, voxels that press against one are held there, a step that leaves them is clipped,
    and the line search is repeated along the clipped step.
    """

    carried = ("system", "_r", "_p", "_gamma", "_unit")

    def __init__(
        self, system: System, penalty: Array | None = None, prior: Array | None = None, scale: Array | None = None
    ) -> None:
        super().__init__(system)
        self._system = system
        self._penalty, self._prior, self._scale = penalty, prior, scale
        xp = self.backend.xp
        self._r = system.A.forward(system.x)
        self.backend.residual(self._r, system.y, None)
        self._q, self._s, self._direction = xp.empty_like(system.y), system.A.zeros(), system.A.zeros()
        self._gamma: Scalar = 0.0
        # A direction as small as the gradient could underflow when projected, so it is kept near 1.
        self._unit: Scalar = 1.0

    @property
    def _p(self) -> Array:
        """The direction as it is saved."""
        return self._direction

    def residual(self) -> float:
        return self._system.size(self._r)

    def _weighted(self, projections: Array) -> Array:
        return projections if self._system.weights is None else projections * self._system.weights

    def _curvature(self, p: Array, q: Array) -> Scalar:
        """Return the cost's second-order term along `p`, whose projection is `q`."""
        value = self.backend.dot(q, self._weighted(q))
        return value if self._penalty is None else value + self.backend.dot(p, p * self._penalty)

    def _free(self, direction: Array) -> Array:
        system = self._system
        return ((system.x > system.low) | (direction > 0)) & ((system.x < system.high) | (direction < 0))

    def step(self) -> None:
        system, backend, s, p, q = self._system, self.backend, self._s, self._direction, self._q
        system.A.adjoint(self._weighted(self._r), s)
        if self._penalty is not None:
            s -= self._penalty * (system.x if self._prior is None else system.x - self._prior)
        if system.bounded:
            free = self._free(s)
            s *= free
            p *= free
        scaled = s if self._scale is None else s * self._scale
        gamma = backend.dot(s, scaled)
        unit = backend.ratio(1.0, backend.xp.sqrt(gamma))
        backend.combine(p, backend.ratio(gamma * unit, self._gamma * self._unit), unit, scaled)
        self._gamma, self._unit = gamma, unit
        system.A.forward(p, q)
        # The exact line search equals CG's own step, and stays safe once rounding has spoiled conjugacy.
        alpha = backend.ratio(backend.dot(p, s), self._curvature(p, q))
        if system.bounded:
            alpha = self._clip(alpha)
        backend.combine(system.x, 1.0, alpha, p)
        backend.combine(self._r, 1.0, -alpha, q)
        if system.bounded:
            backend.xp.clip(system.x, system.low, system.high, out=system.x)

    def _clip(self, alpha: Scalar) -> Scalar:
        """Bend the direction to stay within the bounds; return the best step along the bent one."""
        system, backend, p = self._system, self.backend, self._direction
        target = system.x.copy()
        backend.combine(target, 1.0, alpha, p)
        backend.xp.clip(target, system.low, system.high, out=target)
        target -= system.x
        backend.combine(p, 0.0, backend.ratio(1.0, alpha), target)
        system.A.forward(p, self._q)
        best = backend.ratio(backend.dot(p, self._s), self._curvature(p, self._q))
        return backend.xp.clip(backend.ratio(best, alpha), 0.0, 1.0) * alpha


class LaidCgls(Cgls):
    """The same without bounds or a penalty, on volumes that stay in the kernels' layout until someone asks for them."""

    def __init__(self, system: System, laid: Any) -> None:
        self._matrix, self._laid, self._ahead = Padded(system.A, laid), laid.load(system.x), False
        super().__init__(replace(system, A=self._matrix, x=laid.padded))
        self._plain = system

    @property
    def system(self) -> System:
        """The plain system, with its present unknowns. The next step starts from what they are by then."""
        if self._ahead:
            self._laid.store(self._plain.x)
            self._ahead = False
        return self._plain

    @system.setter
    def system(self, system: System) -> None:
        self._plain = system

    @property
    def _p(self) -> Array:
        return self._matrix.voxels(self._direction)

    def step(self) -> None:
        if not self._ahead:
            self._laid.load(self._plain.x)
            self._ahead = True
        super().step()


@needs(4, 3, any_operator=True, any_model=True)
def cgls(
    A: Operator,
    y: Any,
    iterations: int = 20,
    *,
    tikhonov: Any = None,
    prior: Any = None,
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
    """Minimise ``‖A x - y‖² + ‖tikhonov (x - prior)‖²`` by conjugate gradients.

    Without the second term, the number of iterations is what holds noise back.

    Parameters
    ----------
    A, y, iterations, x0, bounds, mask, weights, tolerance, patience, reference, callback, progress
        As for `sirt`. With bounds, an iteration costs one more forward projection.
    tikhonov
        The weight of the pull towards `prior`: one number or one per voxel. It is a length, like
        ``A.norm()``, of which a hundredth is a mild value.
    prior
        The image to pull towards. The default is 0.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    loop = Loop("CGLS", iterations, callback, progress, tolerance, patience, reference)
    problem, penalty = Problem(A, y, x0, bounds, mask, weights), None
    if tikhonov is not None:
        pull = spread_weights(A, "tikhonov", tikhonov, A.volume_shape).reshape(problem.binding.matrix.x_shape)
        penalty = problem.unknowns(pull * pull)
    if prior is not None:
        if penalty is None:
            raise ValueError("prior has no effect without a weight; give tikhonov too")
        prior = problem.unknowns(problem.binding.volume("prior", prior))
    system = problem.system
    laid = system.A.laid_out() if penalty is None and not system.bounded else None
    return loop.run(problem, Cgls(system, penalty, prior) if laid is None else LaidCgls(system, laid))
