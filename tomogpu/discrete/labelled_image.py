"""The image with its labels that the DART family works on, and the loop that they share."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.common import checks
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.discrete.verdict import checked_misfit
from tomogpu.iterative.noise import mean_noise
from tomogpu.iterative.order import Subsets
from tomogpu.iterative.sart import part_of
from tomogpu.iterative.stopping import Loop, asks_to_stop
from tomogpu.iterative.system import Bounds, Problem, System
from tomogpu.iterative.tv import Scales, default_strength
from tomogpu.operators.projector import Projector
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.mixture import midpoints
from tomogpu.physics.readings import Readings, photon_weights

# The misfit is taken over at least so many views.
_JUDGING_VIEWS = 16


class LabelledImage:
    """A continuous image `x`, its labels and their levels."""

    carried = ("x", "levels", "labels")
    levels: np.ndarray
    labels: Array
    _outside: Array = 0
    """The projection of what lies outside the support, unless the system's data are already rid of it."""

    def __init__(
        self, A: Projector, y: Any, x0: Any, bounds: Bounds, mask: Any, weights: Any, compact: bool = True
    ) -> None:
        self.problem = Problem(A, y, x0, bounds, mask, weights, compact)
        self.projector, self.backend, self._given = A, self.problem.binding.backend, y
        self.system, self.support = self.problem.system, self.problem.free
        self.x = self.problem.volume(self.system.x)
        if not compact and self.support is not None:
            self._outside = self.problem.binding.matrix.forward(self.x * ~self.support)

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
        return self.problem.binding.matrix.forward(volume if self.support is None else volume * self.support)

    def data(self) -> Array:
        """Return the projections of the support alone."""
        return self.system.y - self._outside

    def residual(self) -> float:
        """Return the weighted norm of what the labelled image leaves of the data."""
        return self.system.size(self.data() - self.project(self.image()))

    @cached_property
    def scales(self) -> Scales:
        """The sizes that are read from the data."""
        return Scales(self.system)

    def noise(self, given: float | None) -> float:
        """Return the weighted norm of the noise, given for a ray or else read from the data; 0 if they are clean."""
        system, rays = self.system, math.sqrt(self.system.y.size)
        if given is not None:
            return checks.between("noise", given, 0) * rays
        sides = system.A.voxel_size[1:]
        width = max(n * side for n, side in zip(self.x.shape[1:], sides, strict=True))
        return (
            mean_noise(self.backend, system.y, system.weights, float(abs(system.y).max()) / width * min(sides)) * rays
        )

    def variation(self) -> float:
        """Return the sum of the labelled image's steps along all axes."""
        image = self.image()
        return sum(float(abs(self.backend.xp.diff(image, axis=k)).sum()) for k in range(3) if image.shape[k] > 1)

    def cost(self) -> float:
        """Return what `tv` minimises by default, for the labelled image."""
        return self.residual() ** 2 / 2 + default_strength(self.scales) * self.variation()

    def within(self, low: float, high: float) -> System:
        """Return the system, with these bounds unless the caller gave some."""
        return self.system if self.system.bounded else replace(self.system, low=float(low), high=float(high))

    def run(
        self,
        loop: Loop,
        update: Callable[[int], None],
        threshold: Callable[[], None],
        least_change: float | None = None,
        **parts: Any,
    ) -> None:
        """Alternate `update`, which is told how many passes follow, and `threshold`. `parts` hold its state."""
        shown = self.problem.binding.image
        least = None if least_change is None else checks.between("least_change", least_change, 0)
        for iteration in loop.passes(self.backend, scene=self, threshold=threshold, **parts):
            before = None if least is None else self.image()
            update(loop.iterations - iteration)
            threshold()
            if loop.callback and asks_to_stop(
                loop.callback(iteration, shown(self.image(), self._given), self.residual())
            ):
                break
            if least is not None:
                change = self.image() - before
                if float(self.backend.dot(change, change)) <= least**2 * float(self.backend.dot(before, before)):
                    break

    def _misfit(self) -> float:
        """Judge the labels by a sample of the views."""
        whole = System(self.problem.binding.matrix, self.x, self.data(), self.system.weights)
        views = Subsets(self.projector, max(len(whole.y) // _JUDGING_VIEWS, 1)).views[0]
        system = part_of(whole, views)
        x = self.image() if self.support is None else self.image() * self.support
        readings = Readings(replace(system, weights=photon_weights(system)))
        return checked_misfit(readings, Estimate.plain(x, self.levels), self.levels, as_they_are=True)

    def result(self) -> Segmentation:
        """Return the present labels as the caller gets them. Warn if they do not explain the scan."""
        labels, image = (self.problem.binding.image(part, self._given) for part in (self.labels, self.image()))
        return Segmentation(labels, self.levels, image, misfit=self._misfit())


def beyond_noise(misfit: float, noise: float) -> float:
    """Return the share of a misfit's square that is not noise."""
    return 1 - (noise / misfit) ** 2 if misfit > noise else 0.0


def uses_diagonals(A: Projector, neighbours: int | None) -> bool:
    """Say whether a neighbourhood of this size includes the diagonals."""
    sizes = (4, 8) if len(A.volume_shape) == 2 else (6, 26)
    return neighbours is None or checks.choice("neighbours", neighbours, sizes) == sizes[1]
