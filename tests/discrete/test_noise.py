"""What keeps the DART family from fitting noise, and that each part of a method earns its place."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import FEW_VIEWS, public_phantom, turn
from tomogpu import backends
from tomogpu.iterative.noise import mean_noise
from tomogpu.metrics import misclassified
from tomogpu.simulate import phantom, poisson_noise, project_finely

pytestmark = pytest.mark.filterwarnings("ignore:ART takes one ray")


def scan(name="block", views=10, photons=None, size=100):
    A = tg.Projector(tg.ParallelBeam(turn(views, np.pi), size))
    y = project_finely(name, A)
    return A, poisson_noise(y, photons, scale=y.max()) if photons else y, phantom(name, A.grid)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_noise_is_read_from_the_scan(weighted, backend):
    (_, clean, _), (_, y, _), own = scan(views=40), scan(views=40, photons=300), backends.select(backend)
    weights = np.random.default_rng(0).choice([0, 4], (40, 1)) + 0 * y if weighted else None

    def found(y):
        return mean_noise(own, own.asarray(y), weights if weights is None else own.asarray(weights), 0.7)

    assert found(y) == pytest.approx(np.sqrt(np.mean((y - clean) ** 2 * (weights if weighted else 1))), rel=0.1)
    assert found(clean) == 0


@pytest.mark.parametrize(("method", "options"), [(tg.dart, {"relaxation": 1}), (tg.bart, {})])
def test_fitting_stops_at_the_noise(method, options):
    A, y, truth = scan(photons=300)
    stopped, full = (misclassified(method(A, y, [0, 1], 30, noise=n, **options).image, truth) for n in (None, 0))
    assert stopped < 0.75 * full


def test_a_low_relaxation_helps_dart_under_noise():
    A, y, truth = scan(photons=300)
    low, high = (misclassified(tg.dart(A, y, [0, 1], 30, noise=0, relaxation=r).image, truth) for r in (0.1, 1))
    assert low < 0.7 * high


@pytest.mark.parametrize("photons", [None, 300])
def test_tvmin_dart_is_no_worse_than_its_start(photons):
    A, y, truth = scan("grains", photons=photons)
    start = misclassified(tg.tv(A, y, 60, bounds=(0, 1)), truth)
    assert misclassified(tg.tvmin_dart(A, y, [0, 0.5, 1], 20, noise=0).image, truth) <= 1.02 * start


@pytest.mark.filterwarnings("ignore:the labels do not explain")
def test_tvmin_dart_finds_the_threshold_of_a_dim_start():
    A, y, truth = scan()
    start = 0.4 * tg.tv(A, y, bounds=(0, 1))
    assert misclassified(tg.tvmin_dart(A, y, [0, 1], 0, x0=start).image, truth) < 0.01


@pytest.mark.filterwarnings("ignore:the labels do not explain")
def test_pdm_moves_the_threshold_of_a_skewed_start():
    A, y, truth = scan(views=30)
    start = tg.fbp(A, y, "hann", 0.3).clip(0, 1) ** 3
    moved, kept = (tg.dart(A, y, [0, 1], 0, x0=start, estimate=way) for way in ("pdm", "least-squares"))
    assert misclassified(moved.labels, truth) < 0.6 * misclassified(kept.labels, truth)


def test_steering_takes_bart_beyond_art():
    A, y, truth = scan(views=8)
    plain = tg.art(A, y, 50, relaxation=0.5, bounds=(0, 1))
    assert misclassified(tg.bart(A, y, [0, 1]).image, truth) < 0.7 * misclassified(plain, truth)


@pytest.mark.filterwarnings("ignore:the labels do not explain")
def test_sdart_s_free_share_finds_a_hole():
    A, y, truth = scan("blob")
    filled = np.maximum(truth, tg.simulate.rasterize([tg.simulate.Ellipsoid(1, (0, 0), 20)], A.grid))
    free, held = (tg.sdart(A, y, [0, 1], x0=filled, strength=3, free_share=share) for share in (0.2, 0))
    assert misclassified(free.image, truth) < 0.5 * misclassified(held.image, truth)


@pytest.mark.parametrize(("views", "other"), [(6, 0.025), (14, 0.4)])
@pytest.mark.filterwarnings("ignore:the labels do not explain")
def test_sdart_chooses_its_strength(views, other):
    A, y, truth = scan("block" if views == 6 else "grains", views)
    chosen, fixed = (tg.sdart(A, y, np.unique(truth), strength=s) for s in (None, other * views**0.5))
    assert misclassified(chosen.image, truth) < 0.8 * misclassified(fixed.image, truth)


@pytest.mark.long
@pytest.mark.parametrize("name", FEW_VIEWS)
@pytest.mark.filterwarnings("ignore:the labels do not explain")
def test_no_method_ends_worse_than_its_start(name, data):
    A, truth, clean = public_phantom(data, name)
    for y in (clean, *(poisson_noise(clean, photons, scale=clean.max()) for photons in (1000, 100))):
        for method in (tg.dart, tg.sdart, tg.tvmin_dart, tg.bart):
            start, end = (method(A, y, np.unique(truth), *passes).image for passes in ([0], []))
            assert misclassified(end, truth) <= misclassified(start, truth), method
