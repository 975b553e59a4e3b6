"""Objects that are wider than the detector or larger than the grid, and arcs that are too short."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import distance, error, turn
from tests.support.interior import interior, level_error
from tests.support.ordinary import told
from tomogpu.calibrate import estimators
from tomogpu.common.messages import warn
from tomogpu.simulate import Ellipsoid, project_exactly

FAN = {"source_axis": 200, "source_detector": 400, "pixel_size": 2}


def body(radius, aspect=0.85):
    inner = [Ellipsoid(0.01, (8, 5, 0), (5, 5, 300)), Ellipsoid(-0.01, (-9, -3, 0), (4, 4, 300))]
    return [Ellipsoid(0.01, (2, -1, 0), (radius, aspect * radius, 300), 0.4), *inner]


def scan_of(shapes, beam):
    return tg.Scan(projections=project_exactly(shapes, beam), geometry=beam, logged=True)


def miss(x, shapes, within):
    x = x[len(x) // 2] if x.ndim == 3 else x
    grid = tg.Grid(x.shape)
    inside = distance(grid, (0, 0)) < within
    return error(x[inside], tg.simulate.rasterize(shapes, grid)[inside])


@pytest.mark.parametrize("method", ["fbp", "cgls"])
@pytest.mark.parametrize(
    "beam",
    [
        tg.ParallelBeam(turn(60, np.pi), 48),
        tg.FanBeam(turn(90), 48, curved=True, **FAN),
        tg.ConeBeam(turn(90), (3, 48), **FAN),
    ],
    ids=["parallel", "curved", "cone"],
)
def test_a_wide_object_is_named_and_padded(beam, method):
    scan = scan_of(shapes := body(36), beam)
    plain, warned = told(scan, method)
    assert "--pad auto" in warned["object-too-wide"]
    padded, warned = told(scan, method, pad="auto")
    assert not warned
    assert padded.shape == plain.shape
    assert miss(padded, shapes, 22) < min(0.08, miss(plain, shapes, 22))


def test_padding_is_the_same_on_every_backend_and_by_slabs(fast_backend, tmp_path):
    scan = scan_of([*body(30), Ellipsoid(0.01, (25, 0, 2), 4)], tg.ParallelBeam(turn(30, np.pi), (6, 40)))
    whole = tg.reconstruct(scan, pad="auto", backend="numpy")
    assert error(tg.reconstruct(scan, pad="auto", backend=fast_backend, slices=slice(4, 6)), whole[4:]) < 1e-3


def test_an_offset_detector_is_padded_only_if_its_long_side_is_cut():
    beam = tg.ParallelBeam(turn(180), 48, center=8)
    scan = scan_of(body(34), beam)
    plain, warned = told(scan, size=76)
    assert not warned
    assert np.array_equal(tg.reconstruct(scan, size=76, pad="auto"), plain)
    scan = scan_of(shapes := body(56), beam)
    assert "object-too-wide" in told(scan, size=76)[1]
    assert miss(tg.reconstruct(scan, size=76, pad="auto"), shapes, 36) < 0.08


@pytest.mark.parametrize("seeds", [range(5), pytest.param(range(100, 250), marks=pytest.mark.long)], ids=str)
def test_an_interior_scan_has_its_level_or_says_so(seeds):
    sure = []
    for seed in seeds:
        scan, truth, _ = interior(seed)
        x, warned = told(scan, pad="auto")
        assert set(warned) <= {"level-uncertain"}
        sure.append(not warned)
        assert warned or abs(level_error(x, truth)) < 0.05, seed
    assert 0.1 < np.mean(sure) < 0.9


def test_a_warning_about_the_data_does_not_stop_the_padding(monkeypatch):
    def doubt(calibration, recipe):
        yield from ()
        warn("counts-saturated", None, "some pixels are saturated")

    beam = tg.ParallelBeam(turn(90, np.pi), 64)
    wanted = told(scan_of(body(45), beam), pad="auto")[0]
    monkeypatch.setattr(estimators, "ESTIMATORS", [doubt, *estimators.ESTIMATORS])
    wide = scan_of(body(45), beam)
    assert np.array_equal(told(wide, pad="auto")[0], wanted)
    assert set(told(wide)[1]) == {"counts-saturated"}


def test_uneven_air_is_no_object():
    beam = tg.ParallelBeam(turn(90, np.pi), 96, center=54)
    y = project_exactly(body(28), beam) / 3 + np.linspace(0.05, 0, 96)
    assert not told(tg.Scan(projections=y, geometry=beam, logged=True))[1]


@pytest.mark.parametrize(
    "beam", [tg.ParallelBeam(turn(60, np.pi), 64), tg.ConeBeam(turn(60), (4, 64), **FAN)], ids=type
)
def test_a_small_grid_gives_the_middle_of_the_image(beam):
    scan = scan_of(body(28), beam)
    seen = []
    x = tg.reconstruct(scan, "cgls", iterations=8, size=24, callback=lambda k, x, r: seen.append(np.array(x)))
    assert error(x, tg.reconstruct(scan, "cgls", iterations=8)[..., 20:44, 20:44]) < 0.03
    assert np.array_equal(seen[-1].reshape(x.shape), x)


def test_a_grid_that_holds_the_object_gets_no_margin():
    beam = tg.ParallelBeam(turn(60, np.pi), 64)
    A = tg.Projector(beam, tg.Grid((40, 40)))
    scan = tg.Scan(projections=A(np.ones((40, 40))), geometry=beam, logged=True)
    assert error(tg.reconstruct(scan, "sirt", iterations=3, size=40), tg.sirt(A, scan.projections, 3)) < 1e-5


def test_a_small_grid_that_an_option_fixes_is_warned_of():
    scan = scan_of(body(28), tg.ParallelBeam(turn(60, np.pi), 64))
    size = int(told(scan, "sirt", iterations=1, size=24, x0=np.zeros((24, 24)))[1]["grid-cuts-object"].split()[-2])
    assert 60 <= size <= 68


@pytest.mark.parametrize(
    ("fan", "degrees", "method", "warns"),
    [
        (True, 180, "fbp", True),
        (True, 216, "fbp", False),
        (True, 180, "sirt", False),
        (False, 180, "fbp", False),
        (False, 160, "dfi", True),
        (False, 120, "sirt", False),
        (False, 60, "sirt", True),
        (False, 60, "dart", False),
    ],
)
def test_an_arc_that_is_too_short_for_the_method(fan, degrees, method, warns):
    angles = turn(60, np.deg2rad(degrees))
    beam = (
        tg.FanBeam(angles, 64, source_axis=90, source_detector=180, pixel_size=2)
        if fan
        else tg.ParallelBeam(angles, 64)
    )
    options = {"sirt": {"iterations": 1}, "dart": {"iterations": 1, "levels": [0, 0.01, 0.02]}}.get(method, {})
    assert ("arc-too-short" in told(scan_of(body(26), beam), method, **options)[1]) == warns


def test_a_small_grid_of_a_padded_scan():
    scan = scan_of(body(36), tg.ParallelBeam(turn(60, np.pi), 48))
    small, whole = (tg.reconstruct(scan, "cgls", iterations=8, pad="auto", size=size) for size in (16, 48))
    assert error(small, whole[16:32, 16:32]) < 0.02
