"""BART: ART, steered towards the levels."""

from typing import Any

import numpy as np

from tomogpu.common.checks import Seed
from tomogpu.discrete.labelled_image import LabelledImage, beyond_noise
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.discrete.thresholding import Thresholding
from tomogpu.iterative.art import Art
from tomogpu.iterative.order import Order
from tomogpu.iterative.stopping import Callback, Loop
from tomogpu.iterative.system import Bounds
from tomogpu.operators.projector import Projector, needs


@needs(5, 2)
def bart(
    A: Projector,
    y: Any,
    levels: Any,
    iterations: int = 50,
    *,
    relaxation: float = 0.5,
    order: Order = "golden",
    estimate: str | None = None,
    seed: Seed = 0,
    x0: Any = None,
    bounds: Bounds = None,
    mask: Any = None,
    weights: Any = None,
    callback: Callback = None,
    progress: bool = False,
    noise: float | None = None,
) -> Segmentation:
    """Reconstruct by binary-steered ART, a baseline for the other discrete methods.

    Before sweep k of n, every voxel that is within ``(k - 1) / n`` of the way from its level to the
    threshold is set to that level. Then `art` sweeps over all voxels, on the CPU. Any number of levels works.
    A sweep counts only as far as the misfit exceeds the `noise`.

    `relaxation` and `order` are as for `art`, and the other parameters as for `dart`.

    Returns
    -------
    Segmentation
        Labels ``(y, x)`` or ``(z, y, x)``, and their levels in attenuation per unit of length.
    """
    loop, scene = (
        Loop("BART", iterations, callback, progress),
        LabelledImage(A, y, x0, bounds, mask, weights, compact=False),
    )
    threshold, xp = Thresholding(scene, levels, estimate), scene.backend.xp
    scene.problem.system = system = scene.within(*threshold.limits())
    sweeps = Art(scene.problem, "linear", relaxation, order, seed)
    noise_norm = scene.noise(noise)
    if x0 is None:
        sweeps.step()
    threshold()

    def steer_and_sweep(left: int) -> None:
        done = loop.iterations - 1 - left
        gaps, image = np.diff(scene.levels) * done / (2 * loop.iterations), scene.image()
        below, above = (
            xp.take(scene.backend.asarray(g), scene.labels) for g in (np.r_[np.inf, gaps], np.r_[gaps, np.inf])
        )
        near = (system.x >= image - below) & (system.x <= image + above)
        system.x[...] = xp.where(near if scene.support is None else near & scene.support, image, system.x)
        before = system.x.copy() if noise_norm else None
        sweeps.step()
        if before is not None:
            misfit = system.size(system.y - system.A.forward(before))
            scene.backend.combine(system.x, share := beyond_noise(misfit, noise_norm), 1 - share, before)

    scene.run(loop, steer_and_sweep, threshold, solver=sweeps)
    return scene.result()
