"""What the discrete methods work on, the loop that they share, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomogpu import _checks, _progress
from tomogpu.backends import Array
from tomogpu.iterative.stopping import Loop, asks_to_stop
from tomogpu.iterative.system import Bounds, Problem, System
from tomogpu.projector import Projector

MAX_LEVELS = 255


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The result of a discrete method.

    Attributes
    ----------
    labels
        Each voxel's index into `levels`: uint8, ``(y, x)`` or ``(z, y, x)``.
    levels
        Each material's attenuation per unit of length, ascending, as a NumPy array.
    image
        ``levels[labels]``, as float32.
    """

    labels: Any
    levels: np.ndarray
    image: Any


def known_levels(levels: Any) -> np.ndarray:
    """Return the materials' values, sorted."""
    values = _checks.frozen_array("levels", levels)
    if values.ndim != 1 or not 2 <= len(values) <= MAX_LEVELS:
        raise ValueError(
            f"levels must list 2 to {MAX_LEVELS} values, the background's included, "
            f"such as [0, 1], not {levels!r}"
        )
    values = np.sort(values).astype(np.float32)
    if np.any(np.diff(values) == 0):
        raise ValueError(f"levels must differ from one another, not {levels!r}")
    return values


def midpoints(levels: np.ndarray) -> np.ndarray:
    """Return the thresholds halfway between the levels."""
    return (levels[1:] + levels[:-1]) / 2


class Scene:
    """A continuous image `x`, its labels and their levels."""

    levels: np.ndarray
    labels: Array

    def __init__(self, A: Projector, y: Any, x0: Any, bounds: Bounds, mask: Any, weights: Any) -> None:
        self.problem = Problem(A, y, x0, bounds, mask, weights)
        self.projector, self.backend, self._given = A, A._backend, y
        self.system, self.support = self.problem.system, self.problem.free
        self.x = self.problem.volume(self.system.x)

    def adopt(self, x: Array) -> None:
        """Take the unknowns of `system` as the new image."""
        self.x = self.problem.volume(x)

    def threshold(self, levels: np.ndarray, thresholds: np.ndarray | None = None) -> None:
        """Set the levels, and label the image; by default, with the nearest level."""
        self.levels = levels.astype(np.float32)
        cuts = midpoints(self.levels) if thresholds is None else thresholds.astype(np.float32)
        self.labels = self.backend.classify(self.x, cuts)

    def image(self) -> Array:
        """Return the level of each voxel."""
        return self.backend.xp.take(self.backend.asarray(self.levels), self.labels)

    def project(self, volume: Array) -> Array:
        """Project the part of a volume that lies within the support."""
        return self.projector._operator.forward(volume if self.support is None else volume * self.support)

    def residual(self) -> float:
        """Return the weighted norm of what the labelled image leaves of the data."""
        return self.system.size(self.system.y - self.project(self.image()))

    def bounded(self) -> System:
        """Return the system. Unless the caller gave bounds, the outer levels serve."""
        if self.system.bounded:
            return self.system
        return replace(self.system, low=float(self.levels[0]), high=float(self.levels[-1]))

    def run(self, loop: Loop, one_pass: Callable[[bool], None]) -> Segmentation:
        """Repeat `one_pass`, which is told if it is the last, and must leave the labels up to date."""
        shown = self.projector._image
        with _progress.bar(loop.name, loop.iterations, "pass", loop.progress) as advance:
            for iteration in range(1, loop.iterations + 1):
                one_pass(iteration == loop.iterations)
                advance(1)
                if loop.callback and asks_to_stop(
                    loop.callback(iteration, shown(self.image(), self._given), self.residual())
                ):
                    break
        return Segmentation(shown(self.labels, self._given), self.levels, shown(self.image(), self._given))
