"""TvMin+DART: DART from a TV start, with thresholds chosen by their cost."""

from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.common.messages import without_warnings
from tomogpu.discrete.dart import DartPass, Freeing
from tomogpu.discrete.labelled_image import LabelledImage
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.discrete.smoothing import Smoothing
from tomogpu.discrete.thresholding import Thresholding
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, Problem, solve
from tomogpu.iterative.tv import default_solver
from tomogpu.operators.projector import Projector, needs

_MOST_CANDIDATES, _TV_PASSES = 8, 60


class _ByCost(Thresholding):
    """Tries as many thresholds as the histogram has valleys, placed by Otsu's method."""

    carried = ("levels", "_chosen", "_cost")

    def __init__(self, scene: LabelledImage, levels: Any, estimate: str | None, guard: float) -> None:
        checks.choice("estimate", estimate, (None, "least-squares"))
        super().__init__(scene, levels, estimate)
        self._guard, self._cost = checks.between("guard", guard, 0), np.inf
        self._chosen: np.ndarray | None = None

    def _cost_of(self, levels: np.ndarray, thresholds: np.ndarray) -> float:
        """Return the labels' TV plus half their squared projection error, weighed as `tv` does by default."""
        scene = self.scene
        scene.threshold(levels, thresholds)
        return scene.cost()

    def thresholds(self, levels: np.ndarray) -> np.ndarray:
        previous = (
            super().thresholds(levels) if self._chosen is None else np.clip(self._chosen, levels[:-1], levels[1:])
        )
        if float(self.scene.x.min()) == float(self.scene.x.max()):
            return previous
        histogram, chosen, cost = self.histogram(), previous.copy(), self._cost
        candidates = histogram.otsu(int(np.clip(histogram.valleys(), self.count - 1, _MOST_CANDIDATES)) + 1)
        for k in range(self.count - 1):
            trials = [np.r_[chosen[:k], t, chosen[k + 1 :]] for t in candidates if levels[k] < t < levels[k + 1]]
            if trials:
                trials.insert(0, np.r_[chosen[:k], (levels[k] + levels[k + 1]) / 2, chosen[k + 1 :]])
                costs = np.array([self._cost_of(levels, trial) for trial in trials])
                # The midpoint stays unless another is clearly better: a slightly lower cost may come from noise.
                best = int(costs.argmin()) if costs.min() * (1 + self._guard) < costs[0] else 0
                chosen, cost = trials[best], costs[best]
        if cost > self._cost * (1 + self._guard):
            chosen, cost = previous, self._cost_of(levels, previous)
        self._chosen, self._cost = chosen, cost
        return chosen


@needs(9, 5)
def tvmin_dart(
    A: Projector,
    y: Any,
    levels: Any,
    iterations: int = 50,
    *,
    strength: float | None = None,
    guard: float = 0.02,
    solver: str = "sart",
    inner_iterations: int = 3,
    fix_probability: float = 0.85,
    neighbours: int | None = None,
    smoothing: float | str = "gaussian",
    estimate: str | None = None,
    seed: Seed = 0,
    x0: Any = None,
    bounds: Bounds = None,
    mask: Any = None,
    weights: Any = None,
    callback: Callback = None,
    progress: bool = False,
    relaxation: float | None = None,
    noise: float | None = None,
    gaussian_width: float | None = None,
    gaussian_radius: int = 1,
    boundary_tolerance: float = 0.0,
    least_change: float | None = None,
) -> Segmentation:
    """Run `dart` from a `tv` start, with thresholds that minimise total variation plus projection error.

    The histogram's valleys count the candidate thresholds, and Otsu's method in two stages places them.
    DART's smoothing may lose thin parts that TV has found, so the start is returned if its labels cost less.

    Parameters
    ----------
    strength
        The start's TV strength, as for `tv`.
    guard
        New thresholds are refused if they raise the cost by more than this share, or if they do not beat the
        midpoints by as much.
    estimate
        ``"least-squares"``, or None to keep the given levels.

    The other parameters are those of `dart`.

    Returns
    -------
    Segmentation
        Labels ``(y, x)`` or ``(z, y, x)``, and their levels in attenuation per unit of length.
    """
    loop, scene = Loop("TvMin+DART", iterations, callback, progress), LabelledImage(A, y, x0, bounds, mask, weights)
    threshold = _ByCost(scene, levels, estimate, guard)
    smooth = Smoothing(smoothing, gaussian_width, gaussian_radius, scene.x.shape)
    freeing = Freeing(scene, fix_probability, neighbours, boundary_tolerance)
    update = DartPass(scene, freeing, smooth, solver, inner_iterations, relaxation, noise, seed)
    if x0 is None:
        with without_warnings():  # the scene has given them
            start = Problem(A, y, None, bounds or threshold.limits(), mask, weights, compact=False)
        scene.x = solve(default_solver(start, strength, seed), _TV_PASSES)
    threshold()
    first, cost = (scene.labels.copy(), scene.levels.copy()), scene.cost()
    scene.run(loop, update, threshold, least_change, step=update)
    if scene.cost() > cost:
        scene.labels, scene.levels = first
    return scene.result()
