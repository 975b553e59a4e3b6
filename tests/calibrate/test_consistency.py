"""A scan that contradicts its geometry says what is wrong, and what it says cures it."""

import re
from dataclasses import replace

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import turn
from tests.support.discs import exchange
from tests.support.files import run
from tests.support.ordinary import FAULTS, ordinary, outcome, told
from tomogpu.geometry.vectors import shifted
from tomogpu.simulate import Ellipsoid, project_exactly

RODS = [
    Ellipsoid(0.015, (2, -1, 0), (36, 30, 300)),
    Ellipsoid(0.03, (16, 9, 0), (6, 8, 300)),
    Ellipsoid(-0.015, (-14, -10, 0), (7, 7, 300)),
    Ellipsoid(0.04, (-8, 20, 0), (3, 3, 300)),
]
CONE = {"source_axis": 150, "source_detector": 300, "pixel_size": 2}


def parallel(degrees, **more):
    return tg.ParallelBeam(np.deg2rad(degrees), 96, **more)


def measured(beam, shapes=RODS):
    return tg.simulate.poisson_noise(project_exactly(shapes, beam), 3e4, seed=1)


def said(y, stated, **settings):
    return told(tg.Scan(projections=y, geometry=stated, logged=True), **settings)[1]


def number(pattern, text):
    return float(re.search(pattern, text)[1])


@pytest.mark.parametrize("seeds", [range(11), pytest.param(range(1000, 1220), marks=pytest.mark.long)], ids=str)
def test_no_fault_spoils_an_ordinary_scan_in_silence(seeds):
    named = []
    for seed in seeds:
        fault = list(FAULTS)[seed % len(FAULTS)]
        case = ordinary(seed, fault)
        result = outcome(case)
        if not case.alarms(result.warnings):
            assert result.true_error < 3 * outcome(ordinary(seed)).true_error, case.about
        else:
            named.append(bool(FAULTS[fault] & set(result.warnings)))
    assert len(named) > len(seeds) / 2
    assert np.mean(named) > 0.7


@pytest.mark.parametrize(
    ("seed", "fault"), [(4321, "disorder"), (4135, "collapse"), (2209, "disorder"), (5078, "centre"), (5034, "centre")]
)
def test_a_fault_in_a_wide_or_a_noisy_scan(seed, fault):
    case = ordinary(seed, fault)
    assert FAULTS[fault] & set(told(case.scan, **case.settings)[1])


@pytest.mark.parametrize(("true", "stated"), [(380, 360), (180, 360), (360, 180), (200, 180)])
def test_a_wrong_range_is_measured(true, stated):
    y = measured(parallel(np.arange(160) * true / 160))
    warned = said(y, parallel(np.arange(160) * stated / 160))
    assert number(r"about (\d+)°", warned["angles-misfit"]) == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize("radius", [1, 2], ids=["whole", "wide"])
def test_a_stall_names_the_views_to_drop(radius):
    degrees = np.arange(180.0)
    shapes = [replace(rod, radii=np.multiply(rod.radii, radius)) for rod in RODS]
    y = measured(parallel(np.where((degrees > 60) & (degrees < 90), 60, degrees)), shapes)
    text = said(y, parallel(degrees))["stage-stalled"]
    first, stop = map(int, re.search(r"--drop-views (\d+):(\d+)", text).groups())
    assert (first, stop) == pytest.approx((61, 90), abs=2)
    assert "stage-stalled" not in said(y, parallel(degrees), drop_views=[slice(first, stop)])


def test_a_stage_that_stays_behind():
    degrees = np.arange(200.0)
    y = measured(parallel(degrees - (degrees - 60).clip(0, 20)))
    assert number(r"lagged by about (\d+)°", said(y, parallel(degrees))["stage-stalled"]) == pytest.approx(20, abs=2)


@pytest.mark.parametrize("motion", ["jump", "drift", "each in its own way"])
def test_a_sample_that_moves(motion):
    beam = parallel(np.arange(0, 360, 2.0))
    index = np.arange(180)
    columns = {"jump": 3.0 * (index >= 70), "drift": index / 30}.get(motion, np.random.default_rng(0).normal(0, 1, 180))
    y = measured(shifted(beam, np.c_[0 * index, columns]))
    text = said(y, beam)["sample-moved"]
    assert motion in text
    assert motion != "jump" or number(r"view (\d+)", text) == 70
    assert not said(y, beam, align=True, center="auto")


def test_a_fan_that_is_taken_for_a_parallel_beam():
    y = measured(tg.FanBeam(turn(180), 96, **CONE))
    text = said(y, tg.ParallelBeam(turn(180), 96))["beam-misfit"]
    assert number(r"about (\d+) pixels", text) == pytest.approx(150, rel=0.1)


def test_a_fan_of_the_wrong_width_or_direction():
    beam = tg.FanBeam(turn(180), 96, **CONE)
    y = measured(beam)
    assert set(said(y, replace(beam, source_axis=600, source_detector=1200))) == {"beam-misfit"}
    assert set(said(y, replace(beam, angles=-beam.angles))) == {"angles-reversed"}


@pytest.mark.parametrize("radius", [1, 2], ids=["whole", "wide"])
def test_a_wrong_centre(radius):
    y = measured(parallel(np.arange(180.0), center=50), [replace(r, radii=np.multiply(r.radii, radius)) for r in RODS])
    text = said(y, parallel(np.arange(180.0), center=47))["center-misfit"]
    assert number(r"([\d.]+) columns further right", text) == pytest.approx(3, abs=0.4)


def test_views_of_another_object_are_named_and_can_be_left_out():
    beam = parallel(np.arange(0, 360, 2.0))
    y = measured(beam)
    y[150:160] = measured(beam, RODS[:1])[150:160]
    text = said(y, beam)["scan-inconsistent"]
    assert all(145 <= int(view) <= 165 for view in re.findall(r"\d+", text))
    assert re.findall(r"\d+", text)
    assert not said(y, beam, views=slice(0, 140))
    assert not said(y, beam, steps=[lambda y: y])


def balls(height):
    random = np.random.default_rng(3)
    return [Ellipsoid(0.03, random.uniform(-1, 1, 3) * (14, 14, height), random.uniform(2, 4)) for _ in range(30)]


@pytest.mark.parametrize("cone", [False, True])
def test_the_sign_of_a_tilt(cone):
    beam = (tg.ConeBeam if cone else tg.ParallelBeam)(turn(60), (36, 48), tilt=0.5, **CONE if cone else {})
    y = measured(beam, balls(5))
    assert not said(y, beam)
    assert "--tilt 28.6" in said(y, replace(beam, tilt=-0.5))["tilt-reversed"]


def test_the_sign_of_a_pitch():
    beam = tg.ConeBeam(np.linspace(-3 * np.pi, 3 * np.pi, 150), (20, 48), pitch=14, **CONE)
    y = measured(beam, balls(30))
    assert not said(y, beam)
    assert "--pitch 14" in said(y, replace(beam, pitch=-14))["pitch-reversed"]


def test_vectors_that_belong_to_another_scan():
    beam = tg.ConeBeam(turn(60), (24, 48), **CONE)
    own, other = (shifted(beam, np.random.default_rng(seed).normal(0, 3, (60, 2))) for seed in range(2))
    y = measured(own, balls(8))
    assert not said(y, own)
    assert "scan-inconsistent" in said(y, other)


@pytest.mark.parametrize("layout", ["row,view,column", "row,column,view", "column,row,view", "column,view,row"])
def test_axes_in_another_order(layout, tmp_path):
    y = measured(tg.ParallelBeam(turn(90, np.pi), (40, 96)))
    np.save(path := tmp_path / "s.npy", y.transpose([("view", "row", "column").index(a) for a in layout.split(",")]))
    assert f"--layout {layout} " in told(path, angles="0:180")[1]["axes-swapped"]
    assert not told(path, angles="0:180", layout=layout)[1]


@pytest.mark.parametrize("full", [65535, 30000])
def test_saturated_flats(full):
    random = np.random.default_rng(0)
    beam = tg.ParallelBeam(turn(90, np.pi), (4, 96))
    flux = full * (0.7 + 0.45 * np.exp(-(np.linspace(-2.5, 2.5, 96) ** 2)))

    def codes(exposure):
        views = random.poisson(exposure * flux * np.exp(-project_exactly(RODS, beam)))
        flats = random.poisson(exposure * flux, (5, 4, 96))
        assert views.max() < full
        return set(
            told(tg.Scan(projections=views.astype("u2"), flats=flats.clip(0, full).astype("u2"), geometry=beam))[1]
        )

    assert codes(1) == {"references-saturated"}
    assert not codes(0.8)


@pytest.mark.filterwarnings("always::UserWarning")
def test_info_checks_too(tmp_path):
    beam = tg.ParallelBeam(turn(90, np.pi), (2, 96))
    y = measured(shifted(beam, np.c_[np.zeros(90), 4.0 * (np.arange(90) >= 40)]))
    path = exchange(tmp_path / "s.h5", data=np.exp(-y), data_white=np.ones((1, 2, 96)), data_dark=None)
    assert run("info", path).output.count("jump at about view 40") == 1


def test_half_a_turn_of_a_fine_texture_that_does_not_close():
    random = np.random.default_rng(0)
    shapes = [Ellipsoid(0.01, (0, 0), 42), *(Ellipsoid(0.02, random.uniform(-28, 28, 2), 1.5) for _ in range(80))]
    stated = parallel(np.arange(180.0))
    assert not said(measured(stated, shapes), stated)
    assert "--angles" in "".join(said(measured(parallel(0.85 * np.arange(180)), shapes), stated).values())


@pytest.mark.parametrize("kind", ["stripes", "uneven steps", "a wide plate"])
def test_what_only_looks_like_a_fault(kind):
    random = np.random.default_rng(0)
    beam = parallel(np.sort(random.uniform(0, 360, 240)) if kind == "uneven steps" else np.arange(240) * 1.5)
    y = measured(beam, [Ellipsoid(0.01, (0, 3), (85, 12)), *RODS[3:]] if kind == "a wide plate" else RODS)
    y[:, [30, 31, 32, 70, 71]] += 0.2 * (kind == "stripes")
    assert set(said(y, beam)) <= {"object-too-wide"}


def test_flats_that_are_clipped_throughout():
    beam = tg.ParallelBeam(turn(90, np.pi), (4, 96))
    views = np.random.default_rng(0).poisson(2e4 * np.exp(-project_exactly(RODS, beam))).astype("f4")
    for level, codes in ((15000, {"references-saturated"}), (20000, set())):
        assert set(told(tg.Scan(projections=views, flats=np.full((5, 4, 96), level), geometry=beam))[1]) == codes


@pytest.mark.parametrize("center", [5, 15])
def test_a_round_half_of_an_offset_scan_is_no_stall(center):
    beam = tg.ParallelBeam(turn(360), 100, center=center)
    y = tg.simulate.project_exactly([Ellipsoid(0.01, (0, 0), 70), Ellipsoid(0.005, (30, 20), 10)], beam)
    assert not told(tg.Scan(projections=y, geometry=beam, logged=True), size=160)[1]
