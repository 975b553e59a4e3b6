"""The loop around every iterative method: progress, the callback, and when to stop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from tomogpu.backends import Array, Backend
from tomogpu.common import checks, messages
from tomogpu.iterative import checkpoint
from tomogpu.iterative.system import Problem, Solver

Callback = Callable[[int, Any, float], Any] | None


def asks_to_stop(answer: Any) -> bool:
    """Only True stops a run, so a callback may return whatever its last call did."""
    return getattr(answer, "dtype", type(answer)) == bool and getattr(answer, "ndim", 0) == 0 and bool(answer)  # noqa: E721


@dataclass
class _Best:
    x: Array
    error: float = math.inf
    iteration: int = 0
    carried = ("x", "error", "iteration")


@dataclass
class Loop:
    """How long a method runs, and who watches it."""

    name: str
    iterations: int
    callback: Callback = None
    progress: bool = False
    tolerance: float | None = None
    patience: int | None = None
    reference: Any = None

    def __post_init__(self) -> None:
        self.iterations = checks.count("iterations", self.iterations, least=0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of (iteration, image, residual), not {self.callback!r}")
        if self.tolerance is not None:
            self.tolerance = checks.between("tolerance", self.tolerance, 0)
        if self.patience is not None:
            self.patience = checks.count("patience", self.patience)
        elif self.reference is not None:
            raise ValueError("reference only judges the iterates for patience; give patience too")

    def passes(self, backend: Backend, **parts: Any) -> Iterator[int]:
        """Yield each iteration's number, with a bar, and with checkpoints of the `parts`."""
        shown = 0
        with messages.bar(self.name, self.iterations, "pass", self.progress) as advance:
            for iteration in checkpoint.passes(backend, self.iterations, **parts):
                yield iteration
                advance(iteration - shown)
                shown = iteration

    def run(self, problem: Problem, solver: Solver) -> Any:
        """Iterate, and return the image as the caller gets it."""
        system, backend = problem.system, solver.backend
        goal = None if self.tolerance is None else self.tolerance * system.size(system.y)
        reference = self.reference
        if reference is not None:
            reference = problem.unknowns(problem.binding.volume("reference", reference))
        watched = self.callback is not None or goal is not None or (self.patience and reference is None)
        best = _Best(system.x.copy() if self.patience else None)

        for iteration in self.passes(backend, solver=solver, best=best):
            solver.step()
            residual = solver.residual() if watched else math.inf
            stop = goal is not None and residual <= goal
            if self.callback is not None:
                stop |= asks_to_stop(self.callback(iteration, problem.image(solver.system.x.copy()), residual))
            if self.patience:
                error = residual
                if reference is not None:
                    difference = solver.system.x - reference
                    error = float(backend.dot(difference, difference))
                if error < best.error:
                    best.x[...], best.error, best.iteration = solver.system.x, error, iteration
                stop |= iteration - best.iteration >= self.patience
            if stop:
                break
        return self.finished(problem, best.x if best.iteration else solver.system.x)

    def finished(self, problem: Problem, x: Array) -> Any:
        """Return the last unknowns as the caller's image, if they are finite."""
        if not math.isfinite(problem.binding.backend.dot(x, x)):
            raise FloatingPointError(
                f"{self.name} overflowed float32 into NaN or infinity; scale the data or the lengths nearer to 1"
            )
        return problem.image(x)
