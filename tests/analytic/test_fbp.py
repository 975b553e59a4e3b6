import numpy as np
import pytest
from skimage.transform import iradon

import tomogpu as tg
from tests.support.cases import GEOMETRIES, ball, distance, error, noise, projector, turn
from tomogpu.simulate import project_exactly

FAN = {"source_axis": 120, "source_detector": 200, "pixel_size": 200 / 120}
BEAMS = {
    "parallel": lambda t, **more: tg.ParallelBeam(t, 96, **more),
    "fan": lambda t, **more: tg.FanBeam(t, 96, **FAN, **more),
    "curved": lambda t, **more: tg.FanBeam(t, 96, curved=True, **FAN, **more),
    "cone": lambda t, **more: tg.ConeBeam(t, (3, 96), **FAN, **more),
}
every_beam = pytest.mark.parametrize("beam", BEAMS.values(), ids=BEAMS)


def disc(geometry, backend, radius=30, center=(6, -4), grid=None):
    """Return FBP's values well inside a unit disc, in the middle slice."""
    A = tg.Projector(geometry, grid, backend=backend)
    x = tg.fbp(A, project_exactly([tg.simulate.Ellipsoid(1, center, radius)], geometry))
    x = x[len(x) // 2] if x.ndim == 3 else x
    return x[distance(tg.Grid(x.shape), center) < radius - 5]


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_ball_returns_its_attenuation_in_its_place(name, backend):
    A, center = projector(name, 60, 32, backend), (3, -2, 1)
    x = tg.fbp(A, project_exactly(ball(A, 8, 0.04, center), A.geometry))
    away = distance(A.grid, center)
    assert x[away < 5].mean() == pytest.approx(0.04, rel=0.01)
    assert np.all(x[away < 7.2] > 0.02)
    assert np.all(x[(away > 8.8) & (away < 12)] < 0.02)


def test_agrees_with_scikit_image():
    A = tg.Projector(tg.ParallelBeam(turn(90, np.pi), 65))
    y = project_exactly(ball(A, 20, 1, (5, 3)), A.geometry)
    inside = distance(A.grid) < 30
    for ours, theirs in {"ram-lak": "ramp", "shepp-logan": "shepp-logan", "hann": "hann", "cosine": "cosine"}.items():
        expected = iradon(y.T, np.rad2deg(A.geometry.angles), filter_name=theirs)
        assert error(tg.fbp(A, y, ours)[inside], expected[inside]) < (1e-4 if theirs == "ramp" else 0.01)


def test_filters():
    A = projector("fan", 90, 48, "cpu")
    y, rough = project_exactly(ball(A, 15), A.geometry), noise(A.projection_shape)
    names = ["ram-lak", "shepp-logan", "cosine", "hamming", "hann", "cubed-sinc"]
    for name in names:
        assert tg.fbp(A, y, name)[20:28, 20:28].mean() == pytest.approx(1, rel=0.01)
    spread = [tg.fbp(A, rough, name).std() for name in names]
    assert spread == sorted(spread, reverse=True)
    assert tg.fbp(A, rough, cutoff=0.5).std() < 0.6 * spread[0]
    assert error(tg.fbp(A, y, lambda f: np.cos(np.pi * f / 2), 0.7), tg.fbp(A, y, "cosine", 0.7)) < 1e-6
    for bad, message in (({"filter": "ramp"}, "'ram-lak'"), ({"cutoff": 2}, "cutoff"), ({"cutoff": 0}, "cutoff")):
        with pytest.raises(ValueError, match=message):
            tg.fbp(A, y, **bad)


def test_no_filter_gives_the_plain_back_projection():
    A = tg.Projector(tg.ParallelBeam(turn(30, np.pi), 32, pixel_size=0.2))
    np.testing.assert_allclose(tg.fbp(A, np.ones((30, 32)), "none")[8:24, 8:24], np.pi, rtol=1e-5)


@every_beam
@pytest.mark.parametrize(("start", "sign"), [(0, 1), (2.2, -1), (5.5, 1)])
def test_short_scans_have_no_shading(beam, start, sign, fast_backend):
    assert np.abs(disc(beam(turn(230, sign * np.deg2rad(230), start)), fast_backend) - 1).max() < 0.02


UNEVEN = {
    "first view repeated": np.linspace(0, 2 * np.pi, 181),
    "dense on one side": turn(240) + 0.5 * np.sin(turn(240)),
    "random": np.random.default_rng(0).uniform(0, 2 * np.pi, 500),
    "some views dropped": np.delete(turn(240), slice(50, 55)),
    "two gaps": np.deg2rad(np.r_[0:60, 85:150, 175:360]),
    "two turns": turn(360, 4 * np.pi),
}


@every_beam
@pytest.mark.parametrize("angles", UNEVEN.values(), ids=UNEVEN)
def test_uneven_full_scans(beam, angles, fast_backend):
    assert np.abs(disc(beam(angles), fast_backend) - 1).max() < 0.02


@every_beam
@pytest.mark.parametrize("arc", [4.1, 2 * np.pi])
def test_order_and_whole_turns_do_not_matter(beam, arc, fast_backend):
    angles, order = turn(50, arc), np.random.default_rng(0).permutation(50)
    A = tg.Projector(beam(angles), backend=fast_backend)
    shuffled = tg.Projector(beam(angles[order] + np.deg2rad(16920)), backend=fast_backend)
    y = noise(A.projection_shape)
    assert error(tg.fbp(shuffled, y[order]), tg.fbp(A, y)) < 1e-4


@every_beam
@pytest.mark.parametrize(
    ("shift", "dropped", "limit"),
    [(-0.4, [], 0.03), (0.4, [70, 71], 0.05), (0.05, [70, 71], 0.03), (0.25, [70, 71], 0.03)],
)
def test_offset_detectors_leave_no_ring(beam, shift, dropped, limit, fast_backend):
    """Dropped frames leave a faint streak where no opposite ray makes up for them."""
    geometry = beam(np.delete(turn(240), dropped), center=47.5 + 96 * shift)
    grid = tg.Grid((3, 120, 120)[-len(geometry.detector_shape) - 1 :])
    assert np.abs(disc(geometry, fast_backend, 40 + 30 * abs(shift), (2, 1), grid) - 1).max() < limit


@every_beam
def test_an_object_wider_than_the_detector_has_no_bright_ring(beam, fast_backend):
    A = tg.Projector(beam(turn(180)), backend=fast_backend)
    x = tg.fbp(A, project_exactly([tg.simulate.Ellipsoid(1, (0, 0), 62)], A.geometry))
    assert np.abs((x[1] if x.ndim == 3 else x)[distance(tg.Grid((96, 96))) < 43] - 1).max() < 0.2


def test_a_cone_of_one_row_is_a_fan(backend):
    y = noise((20, 1, 24))
    cone = tg.Projector(tg.ConeBeam(turn(20), (1, 24), **FAN), backend=backend)
    fan = tg.Projector(tg.FanBeam(turn(20), 24, **FAN), backend=backend)
    assert error(tg.fbp(cone, y)[0], tg.fbp(fan, y[:, 0])) < 1e-4


def test_a_long_helix(fast_backend):
    A = tg.Projector(tg.ConeBeam(turn(400, -10 * np.pi), (14, 40), pitch=12, **FAN), backend=fast_backend)
    center = (2, 1, A.grid.offset[0])
    x = tg.fbp(A, project_exactly(ball(A, 15, 1, center), A.geometry))
    assert np.abs(x[distance(A.grid, center) < 11] - 1).max() < 0.04


def test_a_helix_with_an_offset_detector_takes_a_full_turn():
    A = tg.Projector(tg.ConeBeam(np.deg2rad(np.arange(240) * 4), (16, 40), pitch=13, center=6, **FAN))
    x = tg.fbp(A, project_exactly([tg.simulate.Ellipsoid(1, (0, 0), 17)], A.geometry))
    assert np.abs(x[4:-4, distance(tg.Grid((40, 40))) < 12] - 1).max() < 0.03


def test_beams_that_fbp_cannot_invert():
    t = turn(20)
    with pytest.warns(UserWarning, match="far off centre"):
        tg.fbp(tg.Projector(tg.FanBeam(turn(20, 3.5), 40, center=5, **FAN)), np.zeros((20, 40)))
    with pytest.warns(UserWarning, match="helix rises"):
        tg.fbp(tg.Projector(tg.ConeBeam(t, (8, 8), pitch=40, **FAN)), np.zeros((20, 8, 8)))


def test_the_wide_cubed_sinc_goes_on_beyond_its_cutoff():
    A = tg.Projector(tg.ParallelBeam(np.arange(20) * np.pi / 20, 32))
    y = np.random.default_rng(0).random(A.projection_shape)
    expected = tg.fbp(A, y, lambda f: np.abs(np.sin(np.pi * (f + 1e-9) / 0.6) / (np.pi * (f + 1e-9) / 0.6)) ** 3)
    assert tg.fbp(A, y, "wide-cubed-sinc", 0.3) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("algorithm", ["direct", "tiled"])
def test_a_long_rod_keeps_its_end_slices(fast_backend, algorithm):
    beam = tg.ConeBeam(turn(48), (12, 40), source_axis=60, source_detector=120, pixel_size=2, center_row=4)
    y = project_exactly([tg.simulate.Ellipsoid(1, (3, 0, 0), (14, 14, 1e4))], beam)
    x = tg.fbp(tg.Projector(beam, backend=fast_backend), y, algorithm=algorithm)
    inside = distance(tg.Grid((40, 40)), (3, 0)) < 12
    assert np.abs(x[:, inside] - 1).max() < 0.06
