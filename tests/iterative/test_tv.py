import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import FEW_VIEWS, noise, projector, public_phantom
from tomogpu.iterative.noise import noise_level
from tomogpu.metrics import misclassified, rmse


@pytest.mark.parametrize("name", FEW_VIEWS)
def test_recovers_discrete_objects_from_few_clean_views(name, data):
    A, truth, y = public_phantom(data, name)
    assert misclassified(tg.tv(A, y, bounds=(0, 1)), truth) <= 0.002


@pytest.mark.parametrize("photons", [300, 1e4, 1e8])
@pytest.mark.parametrize("name", ["fan", "cone"])
def test_the_default_weight_follows_the_noise(name, photons):
    A = projector(name, 40, 96 if name == "fan" else 32, "cpu")
    clean, truth = tg.simulate.project_finely("grains", A), tg.simulate.phantom("grains", A.grid)
    y = tg.simulate.poisson_noise(clean, photons, scale=clean.max())
    best = min(rmse(tg.tv(A, y, 20, strength=weight), truth) for weight in 3.0 ** np.arange(-1, 5))
    assert rmse(tg.tv(A, y, 20), truth) < 1.25 * best


def test_noise_level():
    rows = 100 * np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, 300) ** 2, 0)) + 0.3 * noise((50, 300))
    assert noise_level(rows, 1) == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(("photons", "thickest"), [(500, 3.5), (2e4, 4), (2e4, 5.5)])
@pytest.mark.parametrize("rows_of_air", [0, 3])
def test_photon_weights_cost_nothing_at_the_default_strength(photons, thickest, rows_of_air):
    A = tg.Projector(tg.ParallelBeam(np.arange(90) * np.pi / 90, (1 + rows_of_air, 96)))
    x = np.zeros(A.volume_shape, np.float32)
    x[0] = tg.simulate.phantom("grains", tg.Grid((96, 96)))
    x *= thickest / A(x).max()
    counts = np.random.default_rng(0).poisson(photons * np.exp(-A(x))).clip(1)
    plain, weighted = (tg.tv(A, np.log(photons / counts), weights=weights) for weights in (None, counts))
    assert tg.metrics.rmse(weighted, x) < 1.03 * tg.metrics.rmse(plain, x)
