import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import turn
from tomogpu.preprocess import find_center
from tomogpu.simulate import poisson_noise, project_exactly, shepp_logan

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
