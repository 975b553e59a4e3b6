"""DART: the discrete algebraic reconstruction technique."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.common import checks
from tomogpu.common.checks import Seed
from tomogpu.discrete.labelled_image import LabelledImage, beyond_noise, uses_diagonals
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.discrete.smoothing import Smoothing
from tomogpu.discrete.thresholding import Thresholding
from tomogpu.iterative.cgls import Cgls
from tomogpu.iterative.order import Subsets
from tomogpu.iterative.sart import sart_solver
from tomogpu.iterative.sirt import relaxation_factor, sirt_solver
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds, Solver, System, solve
from tomogpu.operators.projector import Projector, needs

# More subsets than this bring SART no gain per pass, and cost time.
MOST_SUBSETS = 32
# The default relaxation for noisy data. A full step would hand each view's noise to the few free voxels.
_UNDER_NOISE = 0.25


def inner_solver(A: Projector, name: str, random: np.random.Generator, relaxation: float) -> Callable[[System], Solver]:
    """Return what makes the named solver for a system."""
    subsets = Subsets(A, min(A.projection_shape[0], MOST_SUBSETS), "random", random)
    solvers: dict[str, Callable[[System], Solver]] = {
        "sart": lambda system: sart_solver(system, subsets, relaxation),
        "sirt": lambda system: sirt_solver(system, relaxation),
        "cgls": Cgls,
    }
    return solvers[checks.choice("solver", name, solvers)]


class Freeing:
    """Chooses the voxels that a pass solves for: the boundaries, and a random share of the rest."""

    def __init__(self, scene: LabelledImage, fix_probability: float, neighbours: int | None, tolerance: float) -> None:
        self._scene, self._share = scene, 1 - checks.between("fix_probability", fix_probability, 0, 1)
        self._diagonal = uses_diagonals(scene.projector, neighbours)
        self._tolerance = checks.between("boundary_tolerance", tolerance, 0)

    def __call__(self, key: int) -> Array:
        scene = self._scene
        backend, far = scene.backend, np.abs(scene.levels[:, None] - scene.levels) > self._tolerance
        if far.sum() == far.size - len(far):
            return backend.unlike(scene.labels, self._diagonal, key, self._share) > 0
        free = backend.xp.zeros(scene.labels.shape, bool)
        for label, others in enumerate(far):
            unlike = backend.xp.take(backend.asarray(others, np.uint8), scene.labels)
            free |= (scene.labels == label) & (backend.unlike(unlike, self._diagonal, key, self._share) > 0)
        return free


class DartPass:
    """Frees some voxels, solves for them alone, and smooths them."""

    carried = ("_random",)

    def __init__(
        self,
        scene: LabelledImage,
        freeing: Freeing,
        smoothing: Smoothing,
        solver: str,
        inner_iterations: int,
        relaxation: float | None,
        noise: float | None,
        seed: Seed,
    ) -> None:
        self._scene, self._freeing, self._smoothing = scene, freeing, smoothing
        self._noise, self._random = scene.noise(noise), np.random.default_rng(seed)
        relaxation = (_UNDER_NOISE if self._noise else 1.0) if relaxation is None else relaxation_factor(relaxation)
        self.solver = inner_solver(scene.projector, solver, self._random, relaxation)
        self._iterations = checks.count("inner_iterations", inner_iterations)

    def _solved(self, system: System) -> Array:
        """Return the free voxels, moved towards their solution by the share of the misfit that is not noise."""
        if not self._noise:
            return solve(self.solver(system), self._iterations)
        misfit, start = system.size(system.y - system.A.forward(system.x)), system.x.copy()
        if share := beyond_noise(misfit, self._noise):
            system.A.backend.combine(start, 1 - share, share, solve(self.solver(system), self._iterations))
        return start

    def __call__(self, left: int) -> None:
        scene = self._scene
        backend, xp = scene.backend, scene.backend.xp
        free = self._freeing(int(self._random.integers(2**32)))
        voxels = xp.flatnonzero(free if scene.support is None else free & scene.support)
        x = scene.image()
        if len(voxels):
            x.ravel()[voxels] = 0
            system = replace(
                scene.within(scene.levels[0], scene.levels[-1]),
                A=scene.problem.binding.matrix.restrict(voxels),
                x=xp.take(scene.x, voxels),
                y=scene.system.y - scene.project(x),
            )
            x.ravel()[voxels] = self._solved(system)
            if left:
                x.ravel()[voxels] = self._smoothing(backend, x, voxels)
        scene.x = x


@needs(6, 4)
def dart(
    A: Projector,
    y: Any,
    levels: Any,
    iterations: int = 100,
    *,
    solver: str = "sart",
    inner_iterations: int = 3,
    fix_probability: float = 0.85,
    neighbours: int | None = None,
    smoothing: float | str = 0.5,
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
    """Reconstruct an object of a few materials by DART (Batenburg and Sijbers 2011).

    Each pass thresholds the image, fixes the voxels inside each material at their level, and
    solves for the rest.

    Parameters
    ----------
    A, y, mask, weights, progress
        As for `sirt`.
    levels
        The materials' attenuations per unit of length, the background's included, in any order; or their
        number, to have them estimated.
    iterations
        The number of passes.
    solver, inner_iterations
        What updates the free voxels, ``"sart"``, ``"sirt"`` or ``"cgls"``, and how often per pass.
    fix_probability
        The chance that a voxel away from all boundaries stays fixed in a pass. The freed ones let
        DART find holes.
    neighbours
        Which voxels are adjacent: 4 or 8 in an image, 6 or 26 in a volume. The default is the larger.
    smoothing
        ``"gaussian"``, or the share of its own value that a free voxel keeps when it is averaged
        with its neighbours; 1 turns smoothing off.
    estimate
        How the levels are renewed in each pass, starting from the given ones. ``"least-squares"``
        fits them to the projections, and is the default for a number of levels. ``"pdm"`` also moves
        the thresholds to lower the projection distance. ``"otsu"`` takes both from the histogram.
    seed
        For the random free voxels and SART's order.
    x0
        The continuous start. The default is a reconstruction by `solver`.
    bounds
        Limits on the continuous values. The default is the lowest and the highest level.
    callback
        As for `sirt`; it sees the labelled image and its residual.
    relaxation
        A factor on each update of SART or SIRT, between 0 and 2. The default is 1, or 0.25 if there is noise.
    noise
        The standard deviation of the noise in `y`, times the root of any `weights`. The free voxels are fitted only
        as far as the misfit exceeds it. The default is read from `y`; 0 fits them in full, as the paper does.
    gaussian_width, gaussian_radius
        The Gaussian's standard deviation and its reach, in voxels. By default it falls to a half at its reach.
    boundary_tolerance
        Neighbours whose levels differ by no more than this attenuation make no boundary.
    least_change
        Stop once a pass changes the labelled image by no more than this share of its norm.

    Returns
    -------
    Segmentation
        Labels ``(y, x)`` or ``(z, y, x)``, and their levels in attenuation per unit of length.
    """
    loop, scene = Loop("DART", iterations, callback, progress), LabelledImage(A, y, x0, bounds, mask, weights)
    threshold = Thresholding(scene, levels, estimate)
    smooth = Smoothing(smoothing, gaussian_width, gaussian_radius, scene.x.shape)
    freeing = Freeing(scene, fix_probability, neighbours, boundary_tolerance)
    update = DartPass(scene, freeing, smooth, solver, inner_iterations, relaxation, noise, seed)
    if x0 is None:
        scene.adopt(solve(update.solver(scene.within(*threshold.limits())), 10 * inner_iterations))
    threshold()
    scene.run(loop, update, threshold, least_change, step=update)
    return scene.result()
