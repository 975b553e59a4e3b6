import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import noise, projector, turn
from tomogpu import backends
from tomogpu.simulate import Ellipsoid, rasterize

PART = [Ellipsoid(0.5, (0, 0), (20, 16), 0.3), Ellipsoid(-0.5, (-8, 2), (4, 6)), Ellipsoid(0.5, (7, -3), (5, 4))]


@pytest.fixture
def case(backend):
    A = tg.Projector(tg.ParallelBeam(turn(5, np.pi), 48), backend=backend)
    truth = rasterize(PART, A.grid)
    return A, A.forward(truth), truth


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "sirt", "inner_iterations": 15, "neighbours": 4}, {"solver": "cgls", "smoothing": "gaussian"}],
)
def test_beats_thresholded_sirt(case, options):
    A, y, truth = case
    result = tg.dart(A, y, [1, 0, 0.5], 25, **options)
    assert result.levels.tolist() == [0, 0.5, 1]
    assert result.labels.dtype == np.uint8
    assert np.array_equal(result.image, result.levels[result.labels])
    baseline = np.mean(np.abs(tg.sirt(A, y).clip(0, 1) - truth) > 0.25)
    assert np.mean(result.image != truth) < min(0.01, baseline / 3)


def test_an_absent_material_and_a_support(case):
    A, y, truth = case
    support = rasterize([Ellipsoid(1, (0, 0), 22)], A.grid) > 0
    result = tg.dart(A, y, [0, 0.5, 1, 3], 15, mask=support)
    assert not result.labels[~support].any()
    assert np.mean(result.image != truth) < 0.02
    assert not tg.dart(A, y, [0, 1], 2, mask=support & False).labels.any()


def test_callback_and_seed(case):
    (A, y, _), seen = case, []
    y = y + noise(y.shape)

    def callback(iteration, image, residual):
        seen.append(residual == pytest.approx(np.linalg.norm(y - A.forward(image)), rel=1e-4))
        return iteration == 2

    tg.dart(A, y, [0, 0.5, 1], callback=callback)
    assert seen == [True, True]
    first, again, other = (tg.dart(A, y, [0, 0.5, 1], 2, seed=seed).labels for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [1.0]}, "2 to 255"),
        ({"levels": [0, 1, 1]}, "must differ"),
        ({"levels": [0, np.nan]}, "NaN"),
        ({"levels": [0, 1], "neighbours": 6}, "4, 8"),
        ({"levels": [0, 1], "fix_probability": 2}, "between 0 and 1"),
        ({"levels": [0, 1], "solver": "art"}, "'sart'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tg.dart(projector("parallel", 3, 6, "cpu"), np.ones((3, 6)), **options)


@pytest.mark.parametrize("shape", [(1, 9, 37), (5, 7, 6), (3, 1, 1)])
@pytest.mark.parametrize("diagonal", [False, True])
def test_steps_agree_with_the_reference(shape, diagonal, fast_backend):
    x, taps, results = noise(shape), np.abs(noise((3, 3, 3), 1)), []
    for backend in map(backends.select, (fast_backend, "numpy")):
        labels = backend.classify(backend.asarray(x), np.float32([-0.5, 0.1, 1]))
        voxels = backend.asarray(np.flatnonzero(x > 0), np.int64)
        steps = (
            labels,
            backend.unlike(labels, diagonal, 2**32 - 5, 0.3),
            backend.blur(backend.asarray(x), 1.5),
            backend.smooth(backend.asarray(x), voxels, taps),
        )
        results.append([backend.to_host(step) for step in steps])
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
