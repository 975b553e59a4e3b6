"""Recipes, and a user's own methods and steps."""

import json

import numpy as np
import pytest
import scipy.ndimage

import tomogpu as tg
from tests.io.test_writers import NAMES
from tests.support.cases import error, turn
from tests.support.files import SHAPES, run, saved, simulated


@pytest.fixture(autouse=True)
def _two_scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, views, center in (("a.npy", 60, 21), ("b.npy", 48, 18)):
        np.save(name, tg.simulate.project_exactly(SHAPES, tg.ParallelBeam(turn(views, np.pi), (4, 40), center=center)))


FLAGS = "--angles 0:180 --pixel-size 2 --unit mm --rings --slices 1:3 --method sirt --iterations 3 --bounds 0:"


@pytest.mark.parametrize("name", [*NAMES, "x.npy.json"])
def test_a_record_repeats_the_settings_and_finds_the_centre_anew(name):
    run("reconstruct", "a.npy", "-o", name.removesuffix(".json"), *FLAGS.split())
    assert "found at column 1" in run("reconstruct", "b.npy", "-o", "y.npy", "--recipe", name).stdout
    run("reconstruct", "b.npy", "-o", "z.npy", *FLAGS.split())
    assert np.array_equal(np.load("y.npy"), np.load("z.npy"))


@pytest.mark.filterwarnings("ignore:the views fit far better with the centre")
def test_flags_and_keywords_replace_the_recipe_s_even_as_their_defaults():
    run("reconstruct", "a.npy", "-o", "x.tif", "--center", 20, *FLAGS.split())
    wanted = tg.reconstruct("b.npy", angles="0:180", pixel_size=2, center=20, slices=slice(1, 3))
    done = run("reconstruct", "b.npy", "-o", "y.npy", "--recipe", "x.tif", "--method", "fbp", "--no-rings")
    assert "iterations, bounds is left out" in done.stdout
    assert np.array_equal(np.load("y.npy"), wanted)
    assert np.array_equal(tg.reconstruct("b.npy", "fbp", recipe="x.tif", rings=False), wanted)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"angles": "0:180", "method": "cgls", "options": {"iterations": 2}}', ""),
        ('{"recipe_version": 3}', "later tomogpu"),
        ('{"iterations": 2}', "no setting 'iterations'"),
        ('{"rings": "no"}', "rings must be one of"),
        ('{"slices": 3}', "cannot use the recipe"),
        ("[1", "neither JSON nor"),
    ],
)
def test_a_recipe_written_by_hand(text, message, tmp_path):
    (tmp_path / "r.json").write_text(text, "utf-16")
    done = run("reconstruct", "a.npy", "-o", "x.npy", "--recipe", "r.json", "-q")
    assert message in done.stderr
    assert done.exit_code == bool(message)


def steepest(A, y, iterations=2):
    x = A.xp.zeros(A.volume_shape, np.float32)
    for _ in range(iterations):
        x += A.T(y - A(x)) / 2000
    return x


def centred(y):
    return y - y.mean(axis=0) / 2


def test_own_methods_and_steps(backend, tmp_path):
    scan = simulated("stack", 8, 12)
    A = tg.Projector(scan.geometry)
    smooth = lambda y: scipy.ndimage.uniform_filter(y, (1, 3, 3))  # noqa: E731
    x = tg.reconstruct(scan, steepest, "x.npy", steps=[centred, smooth], iterations=3, backend=backend)
    assert error(x, steepest(A, smooth(centred(scan.projections)), 3)) < 1e-5
    record = json.loads((tmp_path / "x.npy.json").read_text())
    assert (record["method"], record["preparation"]["steps"][0]) == ("steepest", "<centred>")
    with pytest.raises(ValueError, match="only names its method and steps"):
        tg.reconstruct(scan, recipe="x.npy")
    assert error(tg.reconstruct(scan, steepest, recipe="x.npy", steps=[centred, smooth]), x) < 1e-5


@pytest.mark.parametrize(("name", "method", "memory"), [("cone", "fbp", "900kB"), ("stack", steepest, "2.6MB")])
def test_own_steps_see_all_views_in_any_slab(name, method, memory, caplog, tmp_path):
    path = saved(simulated(name, 24, 40), tmp_path / "scan.h5")
    steps = [centred, lambda y: scipy.ndimage.uniform_filter(y, (1, 3, 1))]
    with caplog.at_level("INFO", "tomogpu"):
        x = tg.reconstruct(path, method, "x.npy", steps=steps, memory=memory, pad=2)
    assert "in slabs of" in caplog.text
    assert error(x, tg.reconstruct(path, method, steps=steps, pad=2)) < 1e-5


def test_an_own_method_may_give_labels():
    def labelled(A, y):
        return tg.dart(A, y, [0, 0.03, 0.06], 1)

    scan = simulated("stack", 12, 48)
    whole, slabbed = tg.reconstruct(scan, labelled), tg.reconstruct(scan, labelled, "x.h5", memory="2.6MB")
    assert not isinstance(slabbed.labels, np.ndarray)
    assert np.mean(np.asarray(slabbed.image) != whole.image) < 0.01
    with pytest.raises(ValueError, match="in one slab and"):
        tg.reconstruct(scan, lambda A, y: tg.dart(A, y, 3, 1), "y.h5", memory="2.6MB")


def test_a_setting_that_an_own_method_also_has_is_warned_of():
    with pytest.warns(UserWarning, match="size is a setting of reconstruct"):
        tg.reconstruct(simulated("stack", 8, 12), lambda A, y, size=3: A.T(y), size=10)


def test_a_changed_function_does_not_resume():
    def scaled(factor):
        return lambda y: y * factor

    scan = simulated("stack", 8, 12)
    for _ in range(2):
        tg.reconstruct(scan, out="x.npy", steps=[scaled(2)], resume=True)
    for other in (scaled(3), lambda y: y + 2):
        with pytest.raises(FileExistsError):
            tg.reconstruct(scan, out="x.npy", steps=[other], resume=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": centred}, "steps must be a list"),
        ({"steps": [lambda y: None]}, "<lambda> returns must be an array"),
        ({"steps": [lambda y: y[1:]]}, "must return the shape"),
        ({"steps": [lambda y: y * np.nan]}, "NaN"),
        ({"method": lambda A, y: y}, "returns has shape"),
        ({"method": steepest, "passes": 3}, "steepest has no option 'passes'"),
    ],
)
def test_faulty_functions_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tg.reconstruct(simulated("stack", 8, 12), **settings)
