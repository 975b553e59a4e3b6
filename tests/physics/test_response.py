"""The response and its fit, against a simulated tube that sums over its energies."""

import functools

import numpy as np
import pytest

from tomogpu.physics.fitting import Fit, Rays
from tomogpu.physics.response import Response
from tomogpu.simulate import Tube

RANDOM = np.random.default_rng(0)
PATHS = np.array([RANDOM.uniform(0, 18, 4000), RANDOM.uniform(0, 2, 4000)]) * (
    RANDOM.random((2, 4000)) > [[0.2], [0.6]]
)
SPREAD = RANDOM.uniform(0.3, 0.7, 4000)
VEILED = Response(np.array([0.1, 1.2]), np.array([0.08, 0.8]), np.array([0.6, 0.95]), 1.3, 0.04, 0.02, 0.01)


def fitted(y, known=None, noise=1e-3, **options):
    fit = Fit(Rays(y, np.full(len(y), noise**-2), SPREAD), PATHS, known, **options)
    return functools.reduce(fit, [3] * 30, Response.plain([0.05, 0.5]))


@pytest.mark.parametrize(("kv", "filter"), [(100, {"Al": 1}), (160, {"Cu": 0.5})])
def test_it_follows_a_tube_and_finds_its_thin_layers(kv, filter):
    tube = Tube(kv, filter)
    y = tube.measure({"Al": PATHS[:1], "Ti": PATHS[1:]})[0]
    response = fitted(y)
    assert np.std(response.readings(np, PATHS, SPREAD) - y) < 0.005
    assert response.thin == pytest.approx([tube.attenuation("Al"), tube.attenuation("Ti")], rel=0.12)
    assert np.all(response.mean < response.thin)


def test_it_finds_offset_haze_and_glare():
    response = fitted(VEILED.readings(np, PATHS, SPREAD), noise=1e-5)
    assert [response.offset, response.haze, response.glare] == pytest.approx([0.04, 0.02, 0.01], abs=2e-3)
    assert fitted(VEILED.readings(np, PATHS, SPREAD), searching=True).haze == 0


def test_the_way_back_is_exact():
    direct, _ = VEILED.cleared(np, VEILED.readings(np, PATHS / 3, SPREAD), SPREAD)
    thin = VEILED.thin @ PATHS / 3
    softness = VEILED.thin * VEILED.softness @ PATHS / 3 / np.maximum(thin, 1e-9)
    assert VEILED.unhardened(np, direct, softness)[0] == pytest.approx(thin, abs=1e-9)


def test_a_curve_that_hides_in_the_noise_is_not_believed():
    y = VEILED.readings(np, PATHS, SPREAD) + RANDOM.normal(0, 1, 4000)
    response = fitted(y, noise=1)
    assert response.mean == pytest.approx(response.thin, rel=0.01)


def test_known_levels_lie_between_the_mean_and_a_thin_layer():
    y = VEILED.readings(np, PATHS, SPREAD)
    for known in (np.array([0.03, 0.3]), np.array([0.09, 1.0]), np.array([0.2, 2.0])):
        response = fitted(y, known)
        assert np.all(response.mean <= known * 1.001)
        assert np.all(response.thin >= known * 0.999)


def test_data_in_another_unit_get_no_haze():
    response = fitted(100 * VEILED.readings(np, PATHS, SPREAD))
    assert response.haze == response.glare == 0
