from functools import partial

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, projector

pytestmark = pytest.mark.filterwarnings("ignore:ART takes one ray")
METHODS = [tg.sirt, tg.sart, tg.cgls, tg.landweber, tg.art, partial(tg.tv, strength=0.05)]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: getattr(method, "__name__", "tv"))


@pytest.fixture
def case(backend):
    A = projector("fan", 9, 12, backend)
    truth = np.abs(noise(A.volume_shape))
    return A, A.forward(truth), truth


@every_method
def test_callback_sees_each_iterate_and_may_stop(method, case):
    (A, y, _), seen = case, []

    def callback(iteration, image, residual):
        seen.append((iteration, image, residual))
        return iteration == 3

    x = method(A, y, 10, callback=callback)
    assert [iteration for iteration, _, _ in seen] == [1, 2, 3]
    assert np.array_equal(x, seen[-1][1])
    assert np.array_equal(x, method(A, y, 3))
    for _, image, residual in seen:
        assert residual == pytest.approx(np.linalg.norm(y - A.forward(image)), rel=1e-3)


@every_method
def test_mask_start_and_bounds(method, case):
    A, y, truth = case
    mask, start = noise(truth.shape, 1) > 0, truth + 0.1
    kept = start.copy()
    x = method(A, y, 4, x0=start, mask=mask, bounds=(0.5, 1))
    assert np.array_equal(start, kept)
    assert np.array_equal(x[~mask], start[~mask])
    assert np.all((x[mask] >= 0.5) & (x[mask] <= 1))
    assert np.array_equal(method(A, y, 2, x0=start, mask=mask & False), start)
    assert np.array_equal(method(A.restrict(mask), y, 2), method(A, y, 2, mask=mask))


@every_method
def test_a_weight_of_zero_drops_a_view(method, case):
    A, y, _ = case
    weights, spoiled = np.ones((9, 1)), y.copy()
    weights[4], spoiled[4] = 0, 1000
    assert error(method(A, spoiled, 3, weights=weights), method(A, y, 3, weights=weights)) < 1e-5


@every_method
def test_tolerance(method, case):
    (A, y, _), residuals = case, []
    method(A, y, 500, tolerance=0.05, callback=lambda i, x, residual: residuals.append(residual))
    assert residuals[-1] <= 0.05 * np.linalg.norm(y) < min(residuals[:-1], default=np.inf)


@every_method
def test_patience_returns_the_best_iterate(method, case):
    (A, y, truth), errors = case, []
    x = method(
        A,
        y + 2 * noise(y.shape, 5),
        500,
        patience=4,
        reference=truth,
        callback=lambda i, image, r: errors.append(error(image, truth)),
    )
    assert len(errors) == np.argmin(errors) + 5
    assert error(x, truth) == min(errors)


@every_method
def test_progress_goes_to_standard_error(method, capsys):
    method(projector("fan", 3, 6, "cpu"), np.ones((3, 6)), 7, progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert "7/7" in printed.err


@every_method
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": -1}, "iterations must be at least 0"),
        ({"bounds": (1, 0)}, "low <= high"),
        ({"bounds": 0}, r"\(low, high\)"),
        ({"weights": -np.ones((3, 6))}, "negative"),
        ({"weights": np.ones(5)}, "does not broadcast"),
        ({"x0": np.zeros((3, 3))}, "x0 has shape"),
        ({"reference": np.zeros((6, 6))}, "give patience"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        method(projector("fan", 3, 6, "cpu"), np.ones((3, 6)), **options)


def test_sart_heeds_a_small_weight():
    A = projector("parallel", 20, 16, "cpu")
    y, weights = A.forward(np.ones((16, 16))), np.ones((20, 1))
    y[::5], weights[::5] = 0, 1e-3
    assert error(tg.sart(A, y, 5, weights=weights), tg.sart(A, y, 5, weights=weights.round())) < 0.01


def test_sart_orders():
    A = projector("parallel", 61, 32, "cpu")
    y = A.forward(tg.simulate.rasterize([tg.simulate.Ellipsoid(1, (2, 3), (12, 7))], A.grid))

    def misfit(**options):
        return error(A.forward(tg.sart(A, y, 1, **options)), y)

    for order in ("golden", "strided", "random"):
        assert misfit(order=order) < 0.3 * misfit(order="sequential")
    assert misfit(order="random", seed=1) == misfit(order="random", seed=1) != misfit(order="random", seed=2)
    for options, message in (({"order": [0, 0]}, "once"), ({"subsets": 62}, "at most"), ({"relaxation": 2}, "below 2")):
        with pytest.raises(ValueError, match=message):
            misfit(**options)
