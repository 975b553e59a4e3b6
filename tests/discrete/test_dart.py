import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage

import tomogpu as tg
from tests.support.cases import noise, projector, turn
from tomogpu import backends
from tomogpu.discrete.labelled_image import LabelledImage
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
    with pytest.warns(UserWarning, match="do not explain"):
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


def one_pass(x0, levels, passes=1, **options):
    """Return the continuous image after the first of some passes, on data that the start meets."""
    A, seen = tg.Projector(tg.ParallelBeam(turn(6, np.pi), len(x0)), backend=options.pop("backend")), []
    original = LabelledImage.threshold

    def threshold(scene, *arguments):
        seen.append(scene.backend.to_host(scene.x)[0].copy())
        original(scene, *arguments)

    with mock.patch.object(LabelledImage, "threshold", threshold):
        tg.dart(A, A(x0), levels, passes, x0=x0, fix_probability=1, noise=0, **options)
    return seen[1]


@pytest.mark.parametrize(("radius", "width"), [(1, 1.0), (3, 1.5)])
def test_the_gaussian_s_width_and_radius(radius, width, backend):
    x = np.pad(np.ones((8, 8)), 6)
    found = one_pass(x, [0, 1], 2, smoothing="gaussian", gaussian_radius=radius, gaussian_width=width, backend=backend)
    free = scipy.ndimage.maximum_filter(x, 3) != scipy.ndimage.minimum_filter(x, 3)
    assert found == pytest.approx(np.where(free, scipy.ndimage.gaussian_filter(x, width, radius=radius), x), abs=1e-4)


def test_close_levels_make_no_boundary(backend):
    x = np.pad(np.pad(np.ones((4, 4)), 4, constant_values=0.97), 4)
    loose, strict = (one_pass(x, [0, 0.97, 1], 2, boundary_tolerance=t, backend=backend) for t in (0.04, 0.02))
    assert loose[6:14, 6:14] == pytest.approx(x[6:14, 6:14])
    assert strict[6:14, 6:14] != pytest.approx(x[6:14, 6:14], abs=1e-3)
    assert loose[:6] == pytest.approx(strict[:6], abs=1e-3)


@pytest.mark.parametrize("method", [tg.dart, tg.tvmin_dart])
def test_it_stops_when_little_changes(method):
    A, images = tg.Projector(tg.ParallelBeam(turn(5, np.pi), 64)), []
    y = A(tg.simulate.phantom("block", A.grid))
    method(A, y, [0, 1], x0=tg.sirt(A, y, 3), least_change=0.06, callback=lambda i, x, r: images.append(x))
    changes = [np.linalg.norm(b - a) / np.linalg.norm(a) for a, b in itertools.pairwise(images)]
    assert changes[-1] <= 0.06 < min(changes[:-1])
