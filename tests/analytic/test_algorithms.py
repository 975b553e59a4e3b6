"""FBP's algorithms, and the choice among them."""

import contextlib
import json
from functools import partial

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import distance, error, noise, turn
from tomogpu.io import volumes
from tomogpu.run import resume
from tomogpu.simulate import project_exactly, rasterize, shepp_logan


@pytest.mark.parametrize(("voxel", "filter"), [(1, "ram-lak"), (1, "hann"), (1.8, "ram-lak")])
def test_the_fourier_image_is_as_good(voxel, filter):
    grid = tg.Grid((int(192 / voxel),) * 2, voxel_size=voxel)
    A = tg.Projector(tg.ParallelBeam(turn(300, np.pi), 192, center=95.8), grid, backend="cpu")
    shapes = shepp_logan(grid)
    y, truth, seen = project_exactly(shapes, A.geometry), rasterize(shapes, grid, samples=3), distance(grid) < 92
    ours, direct = (error(tg.fbp(A, y, filter, algorithm=name)[seen], truth[seen]) for name in ("fourier", "direct"))
    assert ours < 1.05 * direct
    ours, direct = (tg.fbp(A, noise(y.shape), filter, algorithm=name)[seen].std() for name in ("fourier", "direct"))
    assert ours < 1.05 * direct


def test_it_is_the_same_on_every_backend_and_nothing_folds_into_a_small_grid(backend):
    beam = tg.ParallelBeam(turn(60, np.pi), (3, 96))
    y = project_exactly([tg.simulate.Ellipsoid(1, (0, 0), 44)], beam)
    A, plain = (tg.Projector(beam, tg.Grid((3, 14, 17)), backend=name) for name in (backend, "numpy"))
    found = tg.fbp(A, y, algorithm="fourier")
    assert error(found, tg.fbp(plain, y, algorithm="fourier")) < 1e-4
    assert found.mean() == pytest.approx(tg.fbp(plain, y).mean(), rel=5e-4)


def test_what_cannot_be_done_is_refused():
    A = tg.Projector(tg.FanBeam(turn(9), 8, source_axis=40, source_detector=60))
    with pytest.raises(ValueError, match="needs parallel rays"):
        tg.fbp(A, noise((9, 8)), algorithm="fourier")
    with pytest.raises(ValueError, match="algorithm"):
        tg.fbp(A, noise((9, 8)), algorithm="quick")


def stopping(*arguments, mark=resume.Journal.mark):
    mark(*arguments)
    raise KeyboardInterrupt


def posed(size=512, views=400):
    A = tg.Projector(tg.ParallelBeam(turn(views, np.pi), (4, size)), backend="cpu")
    y = project_exactly([tg.simulate.Ellipsoid(1 / size, (9, 0), size / 3)], A.geometry)
    return A, y, tg.Scan(projections=y, geometry=A.geometry, logged=True, center_known=True)


@pytest.mark.parametrize(("size", "algorithm"), [(512, "fourier"), (100, "direct")])
def test_auto_keeps_small_problems_direct(size, algorithm):
    A, y, _ = posed(size)
    assert np.array_equal(tg.fbp(A, y, algorithm="auto"), tg.fbp(A, y, algorithm=algorithm))
    assert np.array_equal(tg.fbp(A, y), tg.fbp(A, y, algorithm="direct"))


@pytest.mark.parametrize(
    ("settings", "algorithm"),
    [
        ({}, "fourier"),
        ({"slices": slice(2, 3)}, "fourier"),
        ({"algorithm": "direct"}, "direct"),
        ({"memory": "50MB"}, "fourier"),
        ({"memory": "12MB"}, "direct"),
    ],
)
def test_a_run_chooses_and_records(settings, algorithm, tmp_path):
    A, y, scan = posed()
    found = tg.reconstruct(scan, out=tmp_path / "x.npy", backend="cpu", **settings)
    assert error(found, tg.fbp(A, y, algorithm=algorithm)[settings.get("slices", ...)]) < 1e-5
    assert volumes.opened(tmp_path / "x.npy")[1]["options"].get("algorithm", "direct") == algorithm


def test_an_earlier_recipe_stays_direct_and_serves_other_methods(tmp_path):
    A, y, scan = posed()
    recipe = tmp_path / "recipe.json"
    recipe.write_text(json.dumps({"recipe_version": 1}))
    assert error(tg.reconstruct(scan, recipe=recipe, backend="cpu"), tg.fbp(A, y)) < 1e-5
    assert not tg.reconstruct(scan, lambda A, y, **more: np.full(A.volume_shape, len(more)), recipe=recipe).any()


@pytest.mark.parametrize("finished", [False, True])
def test_a_run_that_began_directly_ends_so(finished, tmp_path, monkeypatch):
    A, y, scan = posed()
    out = tmp_path / "x.npy"

    with monkeypatch.context() as earlier, contextlib.suppress(KeyboardInterrupt):
        earlier.setattr("tomogpu.analytic.algorithms._suits_fourier", lambda *_: False)
        earlier.setattr(resume.Journal, "mark", resume.Journal.mark if finished else stopping)
        tg.reconstruct(scan, out=out, backend="cpu")
    assert out.exists() == finished
    assert error(tg.reconstruct(scan, out=out, resume=True, backend="cpu"), tg.fbp(A, y)) < 1e-5


def test_a_smaller_budget_does_not_change_the_algorithm_of_a_resumed_run(tmp_path, monkeypatch):
    A, y, scan = posed()
    run = partial(tg.reconstruct, scan, out=tmp_path / "x.npy", resume=True, backend="cpu")
    with monkeypatch.context() as stopped, pytest.raises(KeyboardInterrupt):
        stopped.setattr(resume.Journal, "mark", stopping)
        run()
    with pytest.raises(MemoryError, match="raise --memory"):
        run(memory="12MB")
    assert error(tg.reconstruct(scan, out=tmp_path / "new.npy", backend="cpu", memory="22MB"), tg.fbp(A, y)) < 1e-5
    for _ in ("unfinished", "finished"):
        assert error(run(memory="22MB"), tg.fbp(A, y, algorithm="fourier")) < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_a_source_that_shakes_is_no_helix(seed):
    a = turn(200)
    away, along = np.c_[np.sin(a), -np.cos(a), 0 * a], np.c_[np.cos(a), np.sin(a), 0 * a]
    shaking = np.random.default_rng(seed).normal(0, 0.7, (200, 1)) * [0, 0, 1]
    steps = {"column_step": 2 * along, "row_step": (0, 0, -2.0)}
    beam = tg.VectorBeam((32, 48), source=400 * away + shaking, detector=-400 * away, **steps)
    A, rod = tg.Projector(beam, tg.Grid((8, 48, 48))), [tg.simulate.Ellipsoid(1, (0, 0, 0), (20, 17, 200))]
    assert error(tg.fbp(A, project_exactly(rod, beam)), rasterize(rod, A.grid, samples=3)) < 0.08
