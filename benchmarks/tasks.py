"""Work on arrays, which we and the peers do alike."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import tomogpu as tg
from benchmarks import checks
from benchmarks.problems import Problem
from benchmarks.race import Entrant, Entry
from benchmarks.truth import Truth, truth_of

Method = Callable[[tg.Projector, Any], Any]
_AS_THE_REFERENCE = checks.Limits(2e-3, 1e-3)


class Task(NamedTuple):
    kind: str
    """``"forward"``, ``"adjoint"``, ``"fbp"``, or the name of an iterative method."""
    problem: Problem
    backend: str
    passes: int = 0
    on_device: bool = False
    """Whether the arrays lie on the GPU. Otherwise NumPy's go in and come out."""

    @property
    def gpu(self) -> bool:
        return self.backend == "cuda"

    def given(self, truth: Truth) -> Any:
        """Return the volume to project, or else the projections."""
        array = truth.volume if self.kind == "forward" else truth.projections
        if not self.on_device:
            return array
        import cupy

        return cupy.asarray(array)

    def check(self, truth: Truth, result: Any) -> float:
        problem = self.problem
        if self.kind == "forward":
            return checks.projections(problem, truth, result)
        if self.kind == "adjoint":
            return checks.adjoint(problem, truth, result)
        limits = checks.STREAKED if problem.views < min(problem.size / 2, 60) else checks.CLOSE
        return checks.volume(problem, truth, result, checks.UNCONVERGED if self.passes else limits)

    @property
    def method(self) -> Method:
        """Ours, as it is by default."""
        if self.passes:
            return partial(getattr(tg, self.kind), iterations=self.passes)
        return {"forward": tg.Projector.forward, "adjoint": tg.Projector.adjoint, "fbp": tg.fbp}[self.kind]

    @property
    def step(self) -> str:
        if self.passes:
            return f"{self.kind.upper()}, {self.passes} passes"
        return {"fbp": "FDK" if self.problem.kind == "cone" else "FBP"}.get(self.kind, self.kind.capitalize())

    @property
    def place(self) -> str:
        return ", on the device" if self.on_device else ", NumPy in and out" if self.gpu else ""

    def __str__(self) -> str:
        return f"{self.step}: {self.problem}{self.place}"

    @property
    def facts(self) -> dict[str, Any]:
        return {"updates": self.problem.updates * max(2 * self.passes, 1), "size": self.problem.size}


def _like_the_reference(task: Task, method: Method, model: str) -> None:
    """The blobs cannot show a fault of a percent, but the NumPy reference can, on a small twin of the problem."""
    twin = task.problem.twin
    given = task._replace(on_device=False).given(Truth(twin))
    found, expected = (
        method(tg.Projector(twin.beam, twin.grid, backend=backend, model=model), given)
        for backend in (task.backend, "numpy")
    )
    checks.compared(found, expected, _AS_THE_REFERENCE, "the NumPy reference's")


def ours(task: Task, name: str = "tomogpu", method: Method | None = None, model: str = "joseph", **facts: Any) -> Entry:
    """Return our side of a task."""
    method = method or task.method
    problem = task.problem

    def ready(folder: Path) -> Entrant:
        truth = truth_of(problem)
        A = tg.Projector(problem.beam, problem.grid, backend=task.backend, model=model)

        def check(result: Any) -> float:
            _like_the_reference(task, method, model)
            return task.check(truth, result)

        return Entrant(partial(method, A, task.given(truth)), check)

    return Entry(name, ready, facts=task.facts | facts)
