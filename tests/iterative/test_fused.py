"""Fused passes of SART against the plain ones of the reference."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise
from tomogpu.iterative import fused

POSE = {"source_axis": 150, "source_detector": 200}
ANGLES = np.deg2rad([0, 45, 90, 147, 186, 277])
CASES = {
    "parallel": (tg.ParallelBeam(ANGLES, 230, center=120.3), tg.Grid((75, 141))),
    "beside the detector": (tg.ParallelBeam(ANGLES, 21, pixel_size=1.3), tg.Grid((70, 99), offset=(9, 30))),
    "fine pixels": (tg.ParallelBeam(ANGLES, 90, pixel_size=0.3), tg.Grid((19, 21))),
    "fan": (tg.FanBeam(ANGLES, 70, pixel_size=1.4, **POSE), tg.Grid((37, 67))),
    "wide fan": (tg.FanBeam(ANGLES, 130, source_axis=30, source_detector=40), tg.Grid((21, 24))),
    "stack": (tg.ParallelBeam(ANGLES, (7, 33)), None),
    "stack of fans": (tg.FanBeam(ANGLES, (2, 33), **POSE), None),
    "cone": (tg.ConeBeam(ANGLES, (45, 19), center_row=9, pixel_size=1.5, **POSE), tg.Grid((43, 13, 17))),
    "helix of fine rows": (tg.ConeBeam(ANGLES, (35, 40), pitch=9, pixel_size=0.5, **POSE), tg.Grid((21, 9, 12))),
}


@pytest.mark.parametrize("share", [1, 0.6, 0.05])
@pytest.mark.parametrize("subsets", [None, 2])
@pytest.mark.parametrize("name", CASES)
def test_they_agree(name, subsets, share, fast_backend, monkeypatch):
    steps, step = [], fused.Fused.step
    monkeypatch.setattr(fused.Fused, "step", lambda self: steps.append(step(self)))
    A, reference = (tg.Projector(*CASES[name], backend=backend) for backend in (fast_backend, "numpy"))
    y, random = reference.forward(1 + noise(A.volume_shape)), np.random.default_rng(0)
    options = {"subsets": subsets, "relaxation": 0.8, "bounds": (0.3, 1.5)}
    if share < 1:
        options |= {"mask": random.random(A.volume_shape) < share, "x0": 0.9, "weights": random.random(y.shape)}
    found, wanted = (tg.sart(B, y, 2, **options) for B in (A, reference))
    assert len(steps) == 2
    # Where a view barely touches a voxel, rounding decides its share of the update.
    assert np.quantile(np.abs(found - wanted), 0.995) < 1e-4
    assert error(found, wanted) < 1e-3


@pytest.mark.parametrize(
    ("degrees", "columns", "pixel_size"), [(0, 21, 1.3), (90, 21, 1.1), (180, 21, 1.3), (45, 11, 1.5), (135, 21, 1.5)]
)
def test_a_line_of_pixels_where_a_ray_s_weight_ends_is_left_alone(degrees, columns, pixel_size):
    beam = tg.ParallelBeam(np.deg2rad([degrees]), columns, pixel_size=pixel_size)
    A, reference = (tg.Projector(beam, tg.Grid((71, 99)), backend=name) for name in ("cpu", "numpy"))
    y = reference.forward(np.ones(A.volume_shape))
    assert np.abs(tg.sart(A, y, 1) - tg.sart(reference, y, 1)).max() < 1e-5


@pytest.mark.parametrize("name", ["parallel", "cone"])
def test_a_watched_run_gives_the_same(name, fast_backend):
    A, seen = tg.Projector(*CASES[name], backend=fast_backend), []
    y = A.forward(1 + noise(A.volume_shape))
    tg.sart(A, y, 3, callback=lambda n, x, residual: seen.append(x))
    assert all(np.array_equal(x, tg.sart(A, y, n + 1)) for n, x in enumerate(seen))


@pytest.mark.parametrize("name", ["parallel", "fan"])
def test_threads_that_share_a_slice_give_the_same(name, monkeypatch):
    from tomogpu.backends.cpu import slice_sweeps
    from tomogpu.common import threads

    A = tg.Projector(*CASES[name])
    alone = tg.sart(A, y := noise(A.projection_shape), 2, subsets=3)
    monkeypatch.setenv("TOMOGPU_THREADS", "3")
    monkeypatch.setattr(slice_sweeps, "_SHARED", 0)
    monkeypatch.setattr(threads, "_SMALL", 0)
    assert np.array_equal(tg.sart(A, y, 2, subsets=3), alone)


def test_sirt_keeps_its_least_column_sum(fast_backend):
    beam = tg.ConeBeam(np.arange(3) * np.pi / 2, (21, 2), source_axis=100, source_detector=200, pixel_size=0.2)
    A, reference = (tg.Projector(beam, tg.Grid((17, 17, 23)), backend=name) for name in (fast_backend, "numpy"))
    y = reference.forward(np.ones(A.volume_shape))
    assert np.abs(tg.sirt(A, y, 1) - tg.sirt(reference, y, 1)).max() < 0.01
