"""SDART: DART with a soft pull towards the labels in place of fixed voxels."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.backends.base import DRAWN
from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.discrete.anneal import vote
from tomogpu.discrete.labelled_image import LabelledImage, uses_diagonals
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.discrete.thresholding import Thresholding
from tomogpu.iterative.cgls import Cgls
from tomogpu.iterative.sirt import sirt_solver
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, solve
from tomogpu.operators.projector import Projector, needs

Penalty = str | Callable[[np.ndarray], np.ndarray]
# The strengths tried, strongest first, as multiples of the data's own pull at a voxel; and their trial passes.
_STRENGTHS, _TRIAL_PASSES = (0.4, 0.1, 0.025), 8
# The least pull under noise, in units of (noise / gap between levels)², and the radius of the vote that it pulls to.
_LEAST, _VOTE = 4, 1.0


def _penalty_table(penalty: Penalty, all_round: int) -> np.ndarray:
    """Return d for each count of unlike neighbours. A voxel drawn at random gets the weakest."""
    unlike = np.arange(all_round + 1)
    if callable(penalty):
        values = checks.frozen_array("the penalty's result", penalty(unlike))
        if values.shape != unlike.shape or values.min() < 0:
            raise ValueError(f"penalty must return a value of 0 or more for each count, 0 to {all_round}")
    elif checks.choice("penalty", penalty, ("nb", "orig")) == "nb":
        values = 100 / 3.0 ** (unlike * 8 / all_round)
    else:
        values = np.where(unlike == 0, 1e6, 0)
    return np.r_[values, np.full(DRAWN + 1 - len(values), values.min())]


class SdartPass:
    """Solves for all voxels, each held to its label as firmly as its neighbours agree with it."""

    carried = ("_random",)

    def __init__(
        self,
        scene: LabelledImage,
        penalty: Penalty,
        iterations: int,
        free_share: float,
        neighbours: int | None,
        seed: Seed,
    ) -> None:
        self._scene, self._random = scene, np.random.default_rng(seed)
        self._iterations = checks.count("inner_iterations", iterations)
        self._share = checks.between("free_share", free_share, 0, 1)
        self._diagonal = uses_diagonals(scene.projector, neighbours)
        all_round = (8 if self._diagonal else 4) if len(scene.x) == 1 else (26 if self._diagonal else 6)
        self._table, self._usual = _penalty_table(penalty, all_round), penalty == "nb"
        self.strength = self._least = 0.0

    def __call__(self) -> None:
        scene, backend = self._scene, self._scene.backend
        unlike = backend.unlike(scene.labels, self._diagonal, int(self._random.integers(2**32)), self._share)
        pull = scene.problem.unknowns(backend.xp.take(backend.asarray((self.strength * self._table) ** 2), unlike))
        labelled: Array = scene.problem.unknowns(scene.image())
        if self._least:
            # Under noise, most voxels have unlike neighbours. With no pull left they would fit that noise.
            voted = vote(backend, scene.image(), scene.levels, _VOTE)
            around = scene.problem.unknowns(backend.xp.take(backend.asarray(scene.levels), voted))
            labelled = (pull * labelled + np.float32(self._least) * around) / (pull + np.float32(self._least))
            pull += np.float32(self._least)
        system = replace(scene.system, x=scene.problem.unknowns(scene.x).copy())
        # The penalties span many decades, which conjugate gradients cannot cross without a preconditioner.
        stiffness = np.float32(self.stiffness)
        scene.adopt(solve(Cgls(system, pull, labelled, stiffness / (pull + stiffness)), self._iterations))

    def choose_strength(self, threshold: Thresholding, given: float | None) -> None:
        """Try some pulls. A weak one lowers the residual even by scattering labels, so their boundaries count too."""
        scene, scales, side = self._scene, self._scene.scales, min(self._scene.system.A.voxel_size[1:])
        self.stiffness = scales.cover * side * max(scene.x.shape) or 1.0
        if given is not None:
            self.strength = given
            return
        if self._usual:
            self._least = _LEAST * (scene.noise(None) / np.diff(scene.levels).mean()) ** 2 / scene.system.y.size
        start, levels, scores = scene.x, threshold.levels, []
        for factor in _STRENGTHS:
            self.strength = factor * math.sqrt(scales.cover * side)
            for _ in range(_TRIAL_PASSES):
                self()
                threshold()
            scores.append(scene.variation() * math.sqrt(scene.residual()))
            scene.x, threshold.levels = start, levels
            threshold()
        self.strength = _STRENGTHS[int(np.argmin(scores))] * math.sqrt(scales.cover * side)


@needs(10, 4)
def sdart(
    A: Projector,
    y: Any,
    levels: Any,
    iterations: int = 30,
    *,
    penalty: Penalty = "nb",
    strength: float | None = None,
    inner_iterations: int = 15,
    free_share: float = 0.0,
    neighbours: int | None = None,
    estimate: str | None = None,
    seed: Seed = 0,
    x0: Any = None,
    bounds: Bounds = None,
    mask: Any = None,
    weights: Any = None,
    callback: Callback = None,
    progress: bool = False,
) -> Segmentation:
    """Reconstruct an object of a few materials from noisy views by SDART (Bleichrodt, Tabak and Batenburg 2014).

    Each pass minimises ``‖A x - y‖² + strength² ‖d (x - v)‖²`` by CGLS, where v is the labelled image.

    Parameters
    ----------
    A, y, levels, iterations, neighbours, estimate, seed, x0, mask, weights, callback, progress
        As for `dart`.
    penalty
        Gives d from a voxel's count b of unlike neighbours. ``"nb"`` is ``100 / 3**b``, with b scaled
        to 8 neighbours; ``"orig"`` is 1e6 for ``b = 0`` and 0 otherwise; or a function of an array of counts.
    strength
        The paper's λ, a length. By default it grows with the root of the number of views, and is the one of a few
        trials with the least product of total variation and root of the residual. With ``"nb"``, noisy data then
        also get a least pull, towards the label that is most common around each voxel.
    inner_iterations
        CGLS iterations per pass.
    free_share
        The share of voxels, drawn anew in each pass, that get the weakest d. It lets SDART find holes.
    bounds
        Limits on the continuous values.

    Returns
    -------
    Segmentation
        Labels ``(y, x)`` or ``(z, y, x)``, and their levels in attenuation per unit of length.
    """
    loop, scene = Loop("SDART", iterations, callback, progress), LabelledImage(A, y, x0, bounds, mask, weights)
    strength = None if strength is None else checks.between("strength", strength, 0)
    threshold, update = (
        Thresholding(scene, levels, estimate),
        SdartPass(scene, penalty, inner_iterations, free_share, neighbours, seed),
    )
    if x0 is None:
        scene.adopt(solve(sirt_solver(scene.within(*threshold.limits())), 30))
    threshold()
    update.choose_strength(threshold, strength)
    scene.run(loop, lambda left: update(), threshold, step=update)
    return scene.result()
