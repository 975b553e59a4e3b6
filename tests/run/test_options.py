"""A user's method gets its options whatever their names, and resuming knows what its functions read."""

import inspect

import numpy as np
import pytest
import scipy.sparse

import tomogpu as tg
from tests.support.cases import noise
from tomogpu.settings.recipe import DEFAULTS, SETTINGS

A = tg.Projector(tg.ParallelBeam(np.arange(20) * np.pi / 20, (48, 24)), backend="cpu")
SCAN = tg.Scan(projections=noise(A.projection_shape), geometry=A.geometry, logged=True)
SLABS = "1000kB"


def test_the_signature_has_the_table_s_defaults():
    parameters = inspect.signature(tg.reconstruct).parameters
    assert {name: parameters[name].default for name in SETTINGS} == {name: DEFAULTS[name] for name in SETTINGS}
    assert set(parameters) - set(SETTINGS) == {"scan", "client", "on_event", "events", "options"}


def test_an_option_may_have_the_name_of_a_setting(tmp_path):
    def method(A, y, energy=1, pad=0):
        return A.T(y) * energy + pad

    found = tg.reconstruct(SCAN, method, tmp_path / "x.npy", options={"energy": 3, "pad": 2})
    np.testing.assert_allclose(found, 3 * A.T(SCAN.projections) + 2, rtol=1e-5)
    assert np.array_equal(tg.reconstruct(SCAN, method, recipe=tmp_path / "x.npy"), found)
    with pytest.raises(FileExistsError):
        tg.reconstruct(SCAN, method, tmp_path / "x.npy", options={"energy": 4, "pad": 2}, resume=True)
    with pytest.warns(UserWarning, match="options="):
        tg.reconstruct(SCAN, method, pad=2)


def test_our_methods_take_options_too():
    assert np.array_equal(tg.reconstruct(SCAN, "sirt", options={"iterations": 2}), tg.sirt(A, SCAN.projections, 2))
    with pytest.raises(TypeError, match="twice"):
        tg.reconstruct(SCAN, "sirt", iterations=1, options={"iterations": 2})
    with pytest.raises(TypeError, match="dictionary"):
        tg.reconstruct(SCAN, "sirt", options=2)


def test_a_released_method_keeps_the_names_that_became_ours():
    got = []

    def named(A, y, options=None, events=None):
        got.append({"options": options, "events": events})
        return A.T(y)

    def any_name(A, y, **others):
        got.append(others)
        return A.T(y)

    tg.reconstruct(SCAN, named, options={"a": 1}, events=3)
    tg.reconstruct(SCAN, any_name, options={"a": 1}, events=3)
    assert got == [{"options": {"a": 1}, "events": 3}] * 2
    tg.reconstruct(SCAN, any_name, options={"energy": 80})
    assert got[-1]["energy"] == 80


@pytest.mark.parametrize("drop", [None, [3, 11]])
def test_arrays_are_cut_by_their_shapes(drop, fast_backend):
    slabs = []

    def method(A, y, weights, mask, profile, gains, prior):
        slabs.append(A.volume_shape[0])
        weights, mask, profile, gains = map(A.xp.asarray, (weights, mask, profile, gains))
        return A.T(y * mask * gains) * weights * profile * float(prior.sum())

    shapes = {"weights": A.volume_shape, "mask": A.projection_shape, "profile": (48, 1, 1), "gains": (1, 48, 24)}
    options = {name: noise(shape, k) for k, (name, shape) in enumerate(shapes.items())} | {"prior": np.ones((1, 3, 3))}
    found = tg.reconstruct(SCAN, method, drop_views=drop, memory=SLABS, backend=fast_backend, **options)
    assert len(slabs) > 1

    kept = np.delete(np.arange(20), drop or [])
    y = (SCAN.projections * options["mask"] * options["gains"])[kept]
    expected = A.subset(kept).T(y) * options["weights"] * options["profile"] * 9
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_an_array_that_fits_both_is_warned_of_only_if_it_is_cut():
    beam = tg.ParallelBeam(np.arange(40) * np.pi / 40, (40, 40))
    cube = tg.Scan(projections=noise((40, 40, 40)), geometry=beam, logged=True)

    def method(A, y, damping):
        return A.T(y) * damping

    whole = tg.reconstruct(cube, method, damping=cube.projections)
    with pytest.warns(UserWarning, match="fits both"):
        found = tg.reconstruct(cube, method, damping=cube.projections, memory="3000kB")
    np.testing.assert_allclose(found, whole, atol=1e-4)


@pytest.mark.parametrize("table", [np.ones((48, 1)), np.ones((48, 24)), np.ones((20, 1, 1)), scipy.sparse.eye(48, 24)])
def test_other_arrays_stay_whole(table, tmp_path):
    shapes = []

    def method(A, y, table):
        shapes.append(table.shape)
        return A.T(y)

    tg.reconstruct(SCAN, method, tmp_path / "x.npy", table=table, drop_views=[3], memory=SLABS)
    assert len(shapes) > 1 and set(shapes) == {table.shape}


def test_resume_tells_a_list_that_is_read_from_a_log(tmp_path):
    factors = [1.0]
    log = []

    def step(y):
        log.append(y.shape)
        return y * factors[0]

    settings = {"out": tmp_path / "x.npy", "steps": [step], "resume": True}
    tg.reconstruct(SCAN, **settings)
    tg.reconstruct(SCAN, **settings)
    assert len(log) == 1
    factors[0] = 2.0
    with pytest.raises(FileExistsError):
        tg.reconstruct(SCAN, **settings)


@pytest.mark.parametrize("name", ["pixel_size", "tilt", "center", "roll"])
def test_a_number_given_as_a_text_is_refused(name):
    with pytest.raises((TypeError, ValueError), match=name):
        tg.reconstruct(SCAN, **{name: "0.5"})
