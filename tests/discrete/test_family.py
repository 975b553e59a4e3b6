"""SDART, TvMin+DART, BART, and the estimation of levels."""

import numpy as np
import pytest
from skimage.filters import threshold_multiotsu

import tomogpu as tg
from tests.support.cases import dense, noise, projector, public_phantom, turn
from tomogpu import backends
from tomogpu.backends.cpu.listing import Lister
from tomogpu.metrics import misclassified
from tomogpu.operators.checked import binding_of
from tomogpu.physics.histogram import Histogram
from tomogpu.simulate import phantom, poisson_noise

pytestmark = pytest.mark.filterwarnings("ignore:ART takes one ray")
FAMILY = [tg.dart, tg.sdart, tg.tvmin_dart, tg.bart, tg.segment]


@pytest.mark.parametrize("method", FAMILY)
@pytest.mark.parametrize("kind", ["fan", "cone"])
@pytest.mark.long_on_cuda
def test_every_method_finds_labels_and_levels(method, kind, backend):
    A = projector(kind, 7, 32 if kind == "fan" else 12, backend)
    truth = 0.02 * phantom("blob", A.grid)
    y, support = A.forward(truth), tg.simulate.rasterize([tg.simulate.Ellipsoid(1, (0, 0), 15)], A.grid) > 0
    for levels in ([0, 0.02], 2):
        result = method(A, y, levels, 4, mask=support)
        assert misclassified(result.labels, truth > 0) < 0.02
        assert result.levels == pytest.approx([0, 0.02], abs=0.002)
        assert np.array_equal(result.image, result.levels[result.labels])


@pytest.mark.parametrize("method", FAMILY)
def test_data_that_hold_nothing(method):
    A = projector("parallel", 5, 16, "cpu")
    assert not method(A, np.zeros((5, 16)), [0, 1], 2).labels.any()
    assert not method(A, np.ones((5, 16)), [0, 1], 2, mask=np.zeros((16, 16))).labels.any()
    for levels, message in ((2, "the image is flat"), (1, "must be 2 to 8")):
        with pytest.raises(ValueError, match=message):
            method(A, np.zeros((5, 16)), levels, 2)


@pytest.mark.parametrize("name", ["paw", "cloud"])
def test_dart_from_eight_clean_views(name, data):
    A, truth, y = public_phantom(data, name)
    assert misclassified(tg.dart(A, y, [0, 1]).image, truth) < 0.002


def test_dart_finds_a_hole_that_its_start_lacks():
    A = tg.Projector(tg.ParallelBeam(turn(10, np.pi), 128))
    truth = phantom("blob", A.grid)
    filled = np.maximum(truth, tg.simulate.rasterize([tg.simulate.Ellipsoid(1, (0, 0), 25)], A.grid))
    assert misclassified(tg.dart(A, A.forward(truth), [0, 1], 40, x0=filled).image, truth) < 0.002


def test_dart_in_cone_beam_with_three_materials():
    A = projector("cone", 11, 48, "cpu")
    truth = phantom("grains", A.grid)
    assert misclassified(tg.dart(A, A.forward(truth), [0, 0.5, 1], 20).image, truth) < 0.01


@pytest.mark.parametrize("estimate", ["least-squares", "pdm"])
@pytest.mark.parametrize("views", [8, 40])
def test_wrong_levels_are_corrected(estimate, views):
    A = tg.Projector(tg.ParallelBeam(turn(views, np.pi), 96))
    y = tg.simulate.project_finely("block", A)
    assert tg.dart(A, y, [0.3, 0.7], 15, estimate=estimate).levels == pytest.approx([0, 1], abs=0.02)


def test_otsu_in_two_stages_and_valleys():
    values = np.concatenate([mean + 0.3 * noise(20000, k) for k, mean in enumerate((0, 2, 5))]).astype(float)
    histogram = Histogram(values)
    assert histogram.valleys() == 2
    ours, theirs = (np.searchsorted(cuts, values) for cuts in (histogram.otsu(3), threshold_multiotsu(values)))
    assert np.mean(ours != theirs) < 1e-3
    assert histogram.levels(histogram.otsu(3)) == pytest.approx([0, 2, 5], abs=0.02)


@pytest.mark.parametrize("penalty", ["nb", "orig", lambda b: 2.0 / (1 + b)])
def test_one_sdart_pass_is_the_dense_solution(penalty):
    A = projector("fan", 6, 12, "cpu")
    start, y, matrix = phantom("square", A.grid), 3 + 3 * noise((6, 12)), dense(A)
    padded = np.pad(start, 1, constant_values=np.nan)
    b = sum(np.abs(padded[i : i + 12, j : j + 12] - start) > 0 for i, j in np.ndindex(3, 3)).ravel()
    d = 0.01 * (penalty(b) if callable(penalty) else {"nb": 100 / 3.0**b, "orig": 1e6 * (b == 0)}[penalty])
    expected = np.linalg.solve(matrix.T @ matrix + np.diag(d**2), matrix.T @ y.ravel() + d**2 * start.ravel())
    found = tg.sdart(A, y, [0, 1], 1, penalty=penalty, strength=0.01, inner_iterations=1500, x0=start)
    clear = np.abs(expected - 0.5) > 0.05
    assert np.array_equal(found.labels.ravel()[clear], expected[clear] > 0.5)


def test_sdart_beats_the_published_dart_under_noise_and_gains_from_views(data):
    def wrong(method, views, **options):
        A, truth, y = public_phantom(data, "cloud", views)
        return misclassified(method(A, poisson_noise(y, 100, scale=y.max()), [0, 1], 20, **options).image, truth)

    assert wrong(tg.sdart, 32) < wrong(tg.sdart, 8) < 0.7 * wrong(tg.dart, 8, noise=0)


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize(
    "name", ["parallel off centre", "curved fan", "stack", "cone off centre", "helix", "parallel vectors"]
)
def test_masked_kernels_are_columns_of_the_whole(name, kept, fast_backend, monkeypatch):
    A, backend = projector(name, 8, 21, fast_backend), backends.select(fast_backend)
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    mask = noise(A.volume_shape, 1) > 2.1
    mask.flat[[0, -1]] = True
    if not kept and fast_backend == "cpu":  # room for the lists of five of the eight views
        room = mask.sum() * (12 + 5 * 16 * Lister(binding_of(A).matrix.sampling.rays).typical)
        monkeypatch.setattr("tomogpu.backends.cpu.masked.spare_memory", lambda: room)
    masked = binding_of(A).matrix.restrict(backend.asarray(np.flatnonzero(mask), np.int64))
    assert type(masked._pair).__name__ == "MaskedPair"
    forward = backend.to_host(masked.forward(backend.asarray(x[mask])))
    np.testing.assert_allclose(forward.ravel(), A.forward(x * mask).ravel(), atol=1e-4)
    np.testing.assert_allclose(
        backend.to_host(masked.adjoint(binding_of(A).projections("y", y))), A.adjoint(y)[mask], atol=1e-4
    )
