"""The loop around a method that is written on an operator's public names: checks, the bar, and checkpoints."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from tomogpu.backends import Array
from tomogpu.iterative.stopping import Callback, Loop, asks_to_stop
from tomogpu.iterative.system import Problem
from tomogpu.operators.protocol import Operator


class State(SimpleNamespace):
    """The image `x`, and whatever else passes from one iteration to the next."""

    @property
    def carried(self) -> tuple[str, ...]:
        """A checkpoint keeps all of it."""
        return tuple(vars(self))


class Iteration:
    """`y` and `start` are the caller's data and first image, as float32 arrays of ``A.xp``."""

    def __init__(
        self, name: str, A: Operator, y: Any, x0: Any, iterations: int, callback: Callback, progress: bool
    ) -> None:
        self._loop, self._problem = Loop(name, iterations, callback, progress), Problem(A, y, x0, compact=False)
        self.backend, system = self._problem.binding.backend, self._problem.system
        self.y, self.start = system.y.reshape(A.projection_shape), system.x.reshape(A.volume_shape)

    def passes(self, state: State) -> Iterator[int]:
        """Yield each iteration's number. The caller renews `state`."""
        loop, problem = self._loop, self._problem
        for iteration in loop.passes(self.backend, state=state):
            yield iteration
            if loop.callback:
                residual = problem.system.size(self.y - problem.operator.forward(state.x))
                if asks_to_stop(loop.callback(iteration, problem.image(state.x.copy()), residual)):
                    return

    def result(self, x: Array) -> Any:
        """Return the image where the caller's data lie."""
        return self._loop.finished(self._problem, x)
