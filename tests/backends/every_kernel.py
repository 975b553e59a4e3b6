"""Checks each CPU kernel that uses vectors against the reference, under the settings of its own process."""

import warnings

import numpy as np

import tomogpu as tg
from tests.support.cases import GEOMETRIES, error, noise, turn
from tomogpu.operators.checked import binding_of

ANGLES = turn(8)[[0, 1, 3, 6]] + [0, 0, 0.2, 0.5]
POSE = {"source_axis": 90, "source_detector": 135, "pixel_size": 1.5}
CASES = [
    (GEOMETRIES["fan"](ANGLES, 75), None),
    (tg.ParallelBeam(ANGLES, 90, pixel_size=0.15), tg.Grid((19, 21))),
    (tg.ParallelBeam(ANGLES, (43, 21)), None),
    (tg.ConeBeam(ANGLES, (45, 19), **POSE), None),
    (tg.ConeBeam(ANGLES, (45, 19), roll=0.03, **POSE), None),
    (tg.ConeBeam(ANGLES, (21, 19), roll=0.6, **POSE), None),
]

if __name__ == "__main__":
    for case in CASES:
        A, reference = (tg.Projector(*case, backend=name) for name in ("cpu", "numpy"))
        x, y = noise(A.volume_shape), noise(A.projection_shape)
        assert error(A.forward(x), reference.forward(x)) < 1e-5, case
        few = x > 2
        masked = binding_of(A).matrix.restrict(np.flatnonzero(few))
        assert error(masked.adjoint(binding_of(A).projections("y", y)), reference.adjoint(y)[few]) < 1e-4, case
        assert error(tg.sart(A, y, 1, mask=x > 0), tg.sart(reference, y, 1, mask=x > 0)) < 1e-3, case
        for step in (tg.Projector.adjoint, tg.fbp, *[tg.dfi] * isinstance(case[0], tg.ParallelBeam)):
            assert error(step(A, y), step(reference, y)) < 1e-4, (case, step)
    warnings.simplefilter("ignore")  # of the short arc
    for kind in (tg.ConeBeam, tg.FanBeam):
        A, reference = (tg.Projector(kind(turn(40) / 20, (21, 19), **POSE), backend=name) for name in ("cpu", "numpy"))
        y = noise(A.projection_shape)
        assert error(tg.fbp(A, y, algorithm="tiled"), tg.fbp(reference, y, algorithm="tiled")) < 1e-4, kind
