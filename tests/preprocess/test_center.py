from dataclasses import replace

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import turn
from tests.support.discs import exchange
from tomogpu.preprocess import find_center
from tomogpu.simulate import Ellipsoid, poisson_noise, project_exactly, shepp_logan

POSE = {"source_axis": 400, "source_detector": 800, "pixel_size": 2}
BEAMS = {
    "parallel": lambda t, c: tg.ParallelBeam(t, 200, center=c),
    "stack": lambda t, c: tg.ParallelBeam(t, (3, 200), center=c),
    "fan": lambda t, c: tg.FanBeam(t, 200, center=c, **POSE),
    "curved": lambda t, c: tg.FanBeam(t, 200, center=c, curved=True, **POSE),
    "cone": lambda t, c: tg.ConeBeam(t, (5, 200), center=c, center_row=1.4, **POSE),
}


def scan(name, angles, center, size=130):
    shapes = shepp_logan(tg.Grid((size, size), offset=(4, -6)))
    return poisson_noise(project_exactly(shapes, BEAMS[name](angles, center)) / 25, 2000)


@pytest.mark.parametrize("name", BEAMS)
@pytest.mark.parametrize("degrees", [180, 210, -210, 360])
@pytest.mark.parametrize("center", [69.6, 101.25, 129.3])
def test_noisy_scans_up_to_15_percent_off_centre(name, degrees, center):
    angles = turn(180, np.deg2rad(degrees), start=0.7)
    assert find_center(scan(name, angles, center), BEAMS[name](angles, None)) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize(("name", "degrees", "center"), [("parallel", 180, 108.3), ("fan", 360, 22.4)])
def test_an_object_wider_than_the_detector(name, degrees, center):
    angles = turn(240, np.deg2rad(degrees))
    assert find_center(scan(name, angles, center, 260), BEAMS[name](angles, None)) == pytest.approx(center, abs=0.5)


@pytest.mark.parametrize("name", ["parallel", "fan"])
@pytest.mark.filterwarnings("ignore:the arc of")
def test_says_so_when_the_data_cannot_decide(name):
    narrow, full = BEAMS[name](turn(60, 2.0), None), BEAMS[name](turn(60), None)
    y = scan(name, narrow.angles, 104)
    for data, beam in (
        (y, narrow),
        (poisson_noise(0 * y, 100), full),
        (poisson_noise(0 * y, 100), BEAMS[name](turn(60, np.pi), None)),
    ):
        with pytest.raises(ValueError, match="cannot be found"):
            find_center(data, beam)
    with pytest.warns(UserWarning, match="cannot decide the rotation centre"):
        tg.reconstruct(tg.Scan(projections=y, geometry=narrow, logged=True, center_known=False))


@pytest.mark.parametrize("name", ["parallel", "fan"])
@pytest.mark.parametrize(
    ("turns", "degrees", "jitter"), [(12, 360, 0), (12, 360, 1e-4), (5, 180, 1e-4), (5, 220, 1e-4)]
)
@pytest.mark.filterwarnings("ignore:the angles run from")
def test_angles_that_repeat(name, turns, degrees, jitter):
    angles = (turn(90, np.deg2rad(degrees)) + 2 * np.pi * np.arange(turns)[:, None]).ravel()
    angles += np.random.default_rng(0).normal(0, jitter, len(angles))
    assert find_center(scan(name, angles, 108.3), BEAMS[name](angles, None)) == pytest.approx(108.3, abs=0.25)


def helix(turns, pitch, center):
    """Return a scan of loose grains, so that rays at other heights have nothing in common."""
    angles = turn(round(50 * turns), 2 * np.pi * turns, start=-np.pi * turns)
    beam = tg.ConeBeam(angles, (16, 64), source_axis=200, source_detector=400, pixel_size=2, pitch=pitch)
    places = np.random.default_rng(0).uniform(-1, 1, (round(15 * turns), 3)) * (17, 17, abs(pitch) * turns / 2 + 4)
    y = project_exactly([Ellipsoid(0.05, at, 4) for at in places], replace(beam, center=center))
    return poisson_noise(y, 1e4), beam


@pytest.mark.parametrize(("turns", "pitch", "center"), [(1, 12, 35.2), (2.5, -20, 28.6), (2, 16, 11.4), (2, -3, 54.3)])
def test_a_helix(turns, pitch, center):
    y, beam = helix(turns, pitch, center)
    assert find_center(y, beam) == pytest.approx(center, abs=0.15)
    own = tg.Scan(projections=y, geometry=beam, logged=True, center_known=False)
    assert tg.calibrate(own, roll=False).center == pytest.approx(center, abs=0.15)


@pytest.mark.parametrize("unit", [np.rad2deg, np.asarray])
def test_the_unit_of_a_helix_s_angles(unit, tmp_path):
    y, beam = helix(4, 14, 31.5)
    path = exchange(tmp_path / "a.h5", data=np.exp(-y), data_white=None, data_dark=None, theta=unit(beam.angles))
    found = tg.calibrate(path, roll=False, source_axis=200, source_detector=400, pixel_size=2, pitch=14)
    assert found.geometry.angles == pytest.approx(beam.angles)
