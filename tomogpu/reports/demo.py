"""A first reconstruction, which needs no input."""

from pathlib import Path

import numpy as np

from tomogpu.analytic.fbp import fbp
from tomogpu.common.output import check_target, whole_file
from tomogpu.discrete.dart import dart
from tomogpu.geometry import ParallelBeam
from tomogpu.iterative.sirt import sirt
from tomogpu.operators.projector import Projector
from tomogpu.simulate import Ellipsoid, project_exactly, rasterize

_SIZE = 160
_VIEWS = 6
_LEVELS = np.array([0.0, 0.5, 1.0])
_PART = [
    Ellipsoid(0.5, (0, 0), (84, 70), 0.3),
    Ellipsoid(-0.5, (-36, 10), (15, 27), -0.4),
    Ellipsoid(-0.5, (44, -12), (9, 9)),
    Ellipsoid(-0.5, (-22, -42), (7, 7)),
    Ellipsoid(0.5, (22, 33), (24, 13), 0.2),
    Ellipsoid(0.5, (10, -28), (12, 16), 0.6),
]


def run(path: Path, backend: str, overwrite: bool) -> dict[str, float]:
    """Reconstruct a phantom from few views and draw it; return each method's share of wrong pixels."""
    from matplotlib.figure import Figure

    check_target(path, (".png",), overwrite)
    A = Projector(ParallelBeam(np.arange(_VIEWS) * np.pi / _VIEWS, _SIZE, pixel_size=1.2), backend=backend)
    truth = rasterize(_PART, A.grid)
    y = project_exactly(_PART, A.geometry)
    images = {"FBP": fbp(A, y), "SIRT": sirt(A, y, 100, bounds=(0, None)), "DART": dart(A, y, _LEVELS, 25).image}
    wrong = {name: float(np.mean(np.abs(np.clip(x, 0, 1) - truth) > 0.25)) for name, x in images.items()}

    figure = Figure(figsize=(11, 3.4))
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.02, top=0.82, wspace=0.04)
    figure.suptitle(f"Three materials, {_SIZE} × {_SIZE} pixels, from {_VIEWS} parallel views")
    panels = {"Phantom": truth} | {f"{name}: {wrong[name]:.1%} of pixels wrong": x for name, x in images.items()}
    for axes, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    with whole_file(path) as partial:
        figure.savefig(partial, format="png", dpi=100)
    return wrong
