"""The Fourier model: its pair, the projectors that are derived from it, the solvers, and a run's choice."""

import contextlib
import json
import logging
import pickle

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import dense, error, mismatch, noise, turn
from tomogpu.io import volumes
from tomogpu.operators.checked import holding
from tomogpu.run import resume
from tomogpu.simulate import Ellipsoid, project_exactly, rasterize


def odd(seed, backend):
    """Return a projector with random angles, centre, voxels and offset."""
    random = np.random.default_rng(seed)
    rows, columns, *plane = random.integers(1, [7, 50, 45, 45]).tolist()
    angles = np.r_[turn(8)[: seed % 8], random.uniform(-7, 7, 5)]
    center = columns / 2 + random.uniform(-3, 3)
    beam = tg.ParallelBeam(angles, (rows, columns), pixel_size=random.uniform(0.4, 2.5), center=center)
    grid = tg.Grid((rows, *plane), voxel_size=tuple(random.uniform(0.7, 1.3, 3)), offset=(0, *random.uniform(-3, 3, 2)))
    return tg.Projector(beam, grid, backend=backend, model="fourier")


def ellipses(size):
    return [Ellipsoid(1, (0.02 * size, -0.04 * size), (0.4 * size, 0.3 * size)), Ellipsoid(2, (4, 6), 0.07 * size)]


def stack(size=32, views=40, rows=5, model="fourier", backend="cpu"):
    A = tg.Projector(tg.ParallelBeam(turn(views, np.pi), (rows, size)), backend=backend, model=model)
    return A, project_exactly(ellipses(size), A.geometry) * np.linspace(1, 2, rows, dtype="f4")[:, None] / size


@pytest.mark.parametrize("seed", range(8))
def test_the_pair_is_matched_and_the_same_on_every_backend(seed, backend):
    A, plain = odd(seed, backend), odd(seed, "numpy")
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    assert mismatch(A) < 1e-5
    assert error(A(x), plain(x)) < 1e-5
    assert error(A.T(y), plain.T(y)) < 1e-5


def test_many_bands_and_groups_agree_with_the_reference():
    beam = tg.ParallelBeam(turn(16), (6, 210), center=101.3)
    A, plain = (tg.Projector(beam, backend=name, model="fourier") for name in ("cpu", "numpy"))
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    for _ in range(2):  # the second time, with the scratch arrays that the first has left
        assert error(A(x), plain(x)) < 2e-5
        assert error(A.T(y), plain.T(y)) < 2e-5


@pytest.mark.parametrize(
    ("size", "pixel", "sides"),
    [(96, 1, (1, 1)), (96, 0.3, (0.6, 0.5)), (96, 1.4, (1, 1)), (96, 2.9, (1, 1)), (1024, 1, (1, 1))],
)
def test_exact_ellipses_are_met_as_well_as_by_joseph(size, pixel, sides):
    width = size * min(sides)
    beam = tg.ParallelBeam(turn(23) + 0.1, int(width / pixel), pixel_size=pixel, center=0.47 * width / pixel)
    grid = tg.Grid((size, size), voxel_size=sides, offset=(1.5, -2))
    image, exact = rasterize(ellipses(width), grid, samples=3), project_exactly(ellipses(width), beam)
    ours, joseph = (error(tg.Projector(beam, grid, model=model)(image), exact) for model in ("fourier", "joseph"))
    assert ours < 1.05 * joseph


def test_a_shadow_beside_the_detector_does_not_wrap_onto_it():
    grid = tg.Grid((24, 24), offset=(0, 60))
    A = tg.Projector(tg.ParallelBeam([0.0, 0.2], 40), grid, model="fourier")
    assert np.abs(A(rasterize([Ellipsoid(1, (60, 0), 9)], grid))).max() < 0.05


def test_the_model_survives_whatever_is_derived(fast_backend):
    A = odd(3, fast_backend)
    x = noise(A.volume_shape)
    y = A(x)
    mask = x > 0
    assert error(tg.Projector(A.geometry, A.grid)(x), y) > 0.01
    assert error(A.subset([1, 4])(x), y[[1, 4]]) < 1e-5
    assert error(holding(A, np.inf)(x), y) < 1e-5
    assert mismatch(holding(A, np.inf)) < 1e-5
    copied = pickle.loads(pickle.dumps(A.restrict(mask)))
    assert error(copied(x), A(x * mask)) < 1e-5
    assert "model='fourier'" in repr(copied)


def test_torch_keeps_it_in_double_precision():
    torch = pytest.importorskip("torch")
    from tomogpu.torch import forward

    A = tg.Projector(tg.ParallelBeam([0.3, 2.0], 5), model="fourier")
    x = torch.tensor(noise(A.volume_shape), dtype=torch.float64, requires_grad=True)
    assert error(forward(A, x).detach().numpy(), A(x.detach().numpy())) < 1e-5
    assert torch.autograd.gradcheck(lambda x: forward(A, x), x)


@pytest.mark.parametrize("masked", [False, True])
def test_cgls_solves_this_model_s_equations(masked):
    A = tg.Projector(tg.ParallelBeam(turn(24, np.pi), 12), tg.Grid((6, 6), voxel_size=1.5), model="fourier")
    mask = noise(A.volume_shape) > (0 if masked else -9)
    y = noise(A.projection_shape)
    expected = np.linalg.lstsq(dense(A)[:, mask.ravel()], y.ravel())[0]
    assert error(tg.cgls(A, y, 80, mask=mask)[mask], expected) < 1e-3


@pytest.mark.parametrize("method", [tg.sirt, tg.landweber, tg.cgls, tg.fista, tg.tv])
def test_the_solvers_of_all_views_take_it(method):
    ours, joseph = (method(*stack(model=model), 15) for model in ("fourier", "joseph"))
    truth = rasterize(ellipses(32), stack()[0].grid, samples=3)[0] / 32
    assert error(ours, joseph) > 1e-4
    assert error(ours[0], truth) < 1.02 * error(joseph[0], truth)


@pytest.mark.parametrize("views", [2, 30])
def test_sirt_does_not_magnify_the_ringing_beside_a_small_grid(views):
    beam = tg.ParallelBeam(turn(views, np.pi), 40, center=19.2)
    A = tg.Projector(beam, tg.Grid((20, 50)), model="fourier")
    y = project_exactly([Ellipsoid(1, (0, 0), 8)], beam)
    assert error(A(tg.sirt(A, y, 60)), y) < 0.05


@pytest.mark.parametrize("method", [tg.sart, tg.mlem, lambda A, y, passes: tg.dart(A, y, 2, passes).image])
@pytest.mark.filterwarnings("ignore:the labels do not explain")
def test_the_other_solvers_say_that_they_take_joseph_s(method, caplog):
    with caplog.at_level(logging.INFO, "tomogpu"):
        assert np.array_equal(*(method(*stack(model=model), 2) for model in ("fourier", "joseph")))
    assert "takes Joseph's" in caplog.text


def test_other_beams_and_names_are_refused():
    with pytest.raises(ValueError, match="needs parallel rays"):
        tg.Projector(tg.FanBeam(turn(4), 8, source_axis=40, source_detector=60), model="fourier")
    with pytest.raises(ValueError, match="model"):
        tg.Projector(tg.ParallelBeam(turn(4), 8), model="siddon")


def scan_of(A, y):
    return tg.Scan(projections=y, geometry=A.geometry, logged=True, center_known=True)


@pytest.mark.parametrize("method", ["sirt", "cgls"], ids=["slabs", "blocks"])
def test_it_survives_a_small_budget(method, tmp_path, caplog):
    A, y = stack(rows=96)
    more = {"scratch": tmp_path} if method == "cgls" else {}
    with caplog.at_level(logging.INFO, "tomogpu"):
        found = tg.reconstruct(
            scan_of(A, y), method, tmp_path / "x.npy", model="fourier", iterations=3, memory="2MB", **more
        )
    assert ("blocks" if more else "slabs") in caplog.text
    assert error(found, getattr(tg, method)(A, y, 3)) < 1e-4


def model_of(path):
    return volumes.opened(path)[1]["found"]["model"]


@pytest.mark.parametrize(
    ("size", "method", "settings", "model"),
    [
        (256, "cgls", {}, "fourier"),
        (256, "cgls", {"model": "joseph"}, "joseph"),
        (256, "cgls", {"mask": np.ones((256, 256), bool)[None].repeat(4, 0)}, "joseph"),
        (256, "sart", {}, "joseph"),
        (64, "cgls", {}, "joseph"),
        (64, "sart", {"model": "fourier"}, "joseph"),
    ],
)
def test_a_run_chooses_and_records(size, method, settings, model, tmp_path):
    A, y = stack(size, 100, 4, model)
    found = tg.reconstruct(scan_of(A, y), method, tmp_path / "x.npy", iterations=2, backend="cpu", **settings)
    assert model_of(tmp_path / "x.npy") == model
    assert error(found, getattr(tg, method)(A, y, 2)) < 1e-4


@pytest.mark.parametrize(("version", "model"), [(1, "joseph"), (2, "fourier")])
def test_an_earlier_recipe_keeps_joseph_s(version, model, tmp_path):
    recipe = tmp_path / "recipe.json"
    recipe.write_text(json.dumps({"recipe_version": version, "method": "sirt", "options": {"iterations": 1}}))
    for name in "first.npy", "again.npy":
        tg.reconstruct(scan_of(*stack(256, 100, 4)), out=tmp_path / name, recipe=recipe, backend="cpu")
        recipe = tmp_path / name
        assert model_of(recipe) == model


@pytest.mark.parametrize("finished", [False, True])
def test_a_run_that_began_with_joseph_s_ends_so(finished, tmp_path, monkeypatch):
    A, y = stack(256, 100, 4, "joseph")
    settings = {"method": "sirt", "out": tmp_path / "x.npy", "iterations": 2, "backend": "cpu"}
    mark = resume.Journal.mark

    def stopping(*arguments):
        mark(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as earlier, contextlib.suppress(KeyboardInterrupt):
        earlier.setattr("tomogpu.run.choices._suits_fourier", lambda *_: False)
        earlier.setattr(resume.Journal, "mark", mark if finished else stopping)
        tg.reconstruct(scan_of(A, y), **settings)
    assert settings["out"].exists() == finished
    assert error(tg.reconstruct(scan_of(A, y), resume=True, **settings), tg.sirt(A, y, 2)) < 1e-5


@pytest.mark.parametrize("shape", [(17, 47), (5, 33, 16)])
def test_an_adjoint_does_not_depend_on_the_calls_before(shape):
    beam = tg.ParallelBeam(turn(7, np.pi), (*shape[:-2], 40))
    A = tg.Projector(beam, tg.Grid(shape), backend="cpu", model="fourier")
    first = A.adjoint(y := noise(A.projection_shape))
    A.forward(1e9 * noise(shape))
    assert np.array_equal(A.adjoint(y), first)
