"""A solver whose unknowns stay in the kernels' layout until someone asks for them."""

from collections.abc import Iterator

import numpy as np

from tomogpu.backends import Array
from tomogpu.backends.sweeps import Sweeper, Sweeps
from tomogpu.iterative.system import Solver, System

# A voxel that a view barely touches has a column sum that is mostly rounding error. It counts as this share of a side.
_LEAST_SUM = 1e-4


def sweeps_of(system: System, scales: Array, subsets: list[np.ndarray], step: float) -> Sweeps:
    """Return the passes over these subsets of a system."""
    return Sweeps(system.y, scales, subsets, step, _LEAST_SUM * min(system.A.voxel_size[1:]), system.low, system.high)


class Fused(Solver):
    """One pass of a `Sweeper` per step."""

    carried = ("system", "_orders")

    def __init__(self, system: System, sweeper: Sweeper, orders: Iterator[np.ndarray]) -> None:
        self._system, self.backend = system, system.A.backend
        self._sweeper, self._orders, self._loaded = sweeper, orders, False

    @property
    def system(self) -> System:  # type: ignore[override]
        """The system, with its present unknowns. The next step starts from what they are by then."""
        if self._loaded:
            self._sweeper.store(self._system.x)
            self._loaded = False
        return self._system

    def step(self) -> None:
        if not self._loaded:
            self._sweeper.load(self._system.x)
            self._loaded = True
        self._sweeper.sweep(next(self._orders))
