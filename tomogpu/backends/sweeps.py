"""SART's passes, fused: a backend's ``tuned("sweeps")`` has ``sweeper_for(pair, part, sweeps)``, which may give None.

For each subset in turn, with A its rows: ``x = clip(x + step * Aᵀ (scales * (y - A x)) / max(Aᵀ 1, least))``.
`pair` is that of the whole volume. `part` is None, or the voxels that are the unknowns and their own pair.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from tomogpu.backends.base import Array, Voxels


class Sweeps(NamedTuple):
    """What stays the same from pass to pass."""

    y: Array
    scales: Array
    subsets: list[np.ndarray]
    """The views of each, ascending."""
    step: float
    least: float
    """The least column sum, for each view of a subset."""
    low: float
    high: float

    @property
    def largest(self) -> int:
        """The most views in a subset."""
        return max(map(len, self.subsets))

    def numbers(self, views: int) -> tuple[float, float, float, float]:
        """Return the step, the least column sum and the bounds, for a subset of so many views."""
        return float(self.step), float(self.least * views), float(self.low), float(self.high)


class Sweeper(Protocol):
    """Holds the unknowns in its kernels' layout, from `load` to `store`."""

    def load(self, x: Array) -> None:
        """Start from `x`, which it may go on using."""

    def sweep(self, order: np.ndarray) -> None:
        """Update by these subsets in turn."""

    def store(self, x: Array) -> None:
        """Bring the array that was loaded up to date."""


class Embedded:
    """Sweeps a list of voxels within an empty volume. `make` takes the mask of those voxels, as uint8."""

    def __init__(self, xp: Any, voxels: Voxels, make: Callable[[Array], Sweeper]) -> None:
        free = xp.zeros(voxels.shape, np.uint8)
        free.ravel()[voxels.flat] = 1
        self._whole, self._voxels, self._volume = make(free), voxels.flat, xp.zeros(voxels.shape, np.float32)
        self.sweep = self._whole.sweep

    def load(self, x: Array) -> None:
        """See `Sweeper`."""
        self._volume.ravel()[self._voxels] = x
        self._whole.load(self._volume)

    def store(self, x: Array) -> None:
        """See `Sweeper`."""
        self._whole.store(self._volume)
        x[...] = self._volume.take(self._voxels)
