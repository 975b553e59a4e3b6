"""The step that turns a scene's image into labels, and renews the levels if they are to be estimated."""

from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.discrete import levels as grey
from tomogpu.discrete.labelled_image import LabelledImage
from tomogpu.physics.histogram import Histogram, sample_values

ESTIMATES = ("least-squares", "pdm", "otsu")


class Thresholding:
    """Labels at the midpoints, unless the way of estimating finds thresholds too."""

    carried: tuple[str, ...] = ("levels", "_shares", "_steps")

    def __init__(self, scene: LabelledImage, levels: Any, estimate: str | None) -> None:
        self.scene = scene
        self.count, self.levels = grey.parse(levels)
        self._estimate = checks.choice("estimate", estimate, (None, *ESTIMATES))
        if self.levels is None:
            self._estimate = estimate or "least-squares"
        if self._estimate and self.count > grey.MAX_ESTIMATED:
            raise ValueError(f"at most {grey.MAX_ESTIMATED} levels can be estimated, not {self.count}")
        self._shares = np.full(self.count - 1, 0.5)
        self._steps = np.array([0.2, 0.1, 0.05])

    def limits(self) -> tuple[float, float]:
        """Return the bounds for a first image: the outer levels, or else no negative attenuation."""
        if self._estimate is None and self.levels is not None:
            return float(self.levels[0]), float(self.levels[-1])
        return -np.inf if self.levels is not None and self.levels[0] < 0 else 0.0, np.inf

    def histogram(self) -> Histogram:
        """Return the histogram of the scene's image."""
        return Histogram(sample_values(self.scene.backend, self.scene.x, self.scene.support))

    def thresholds(self, levels: np.ndarray) -> np.ndarray:
        """Return the thresholds for these levels."""
        return levels[:-1] + self._shares * np.diff(levels)

    def _fit(self, levels: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the levels whose labels best give the projections, and the distance that is left."""
        scene = self.scene
        scene.threshold(levels, thresholds)
        masks = [scene.project((scene.labels == k).astype(np.float32)) for k in range(self.count)]
        fitted, distance = grey.least_squares(scene.backend, masks, scene.data(), scene.system.weights, levels)
        return (fitted, distance) if grey.in_order(fitted) else (levels, np.inf)

    def _search(self, levels: np.ndarray) -> None:
        """Move each threshold while that lowers the projection distance. Later passes take small steps alone."""
        least = self._fit(levels, self.thresholds(levels))[1]
        for step in self._steps:
            for k, sign in np.ndindex(self.count - 1, 2):
                before = self._shares[k]
                self._shares[k] = np.clip(before + (step if sign else -step), 0.1, 0.9)
                distance = self._fit(levels, self.thresholds(levels))[1]
                self._shares[k], least = (self._shares[k], distance) if distance < least else (before, least)
        self._steps = self._steps[-1:]

    def __call__(self) -> None:
        levels = self.levels
        if levels is None or self._estimate == "otsu":
            histogram = self.histogram()
            thresholds = histogram.otsu(self.count)
            levels = histogram.levels(thresholds)
        if self._estimate == "pdm":
            self._search(levels)
        if self._estimate != "otsu":
            thresholds = self.thresholds(levels)
            if self._estimate:
                levels = self._fit(levels, thresholds)[0]
        self.levels = levels
        self.scene.threshold(levels, thresholds)
