"""Solvers that keep their volumes in the CPU kernels' layout."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, projector, turn
from tomogpu.backends.cpu.layout import Laid
from tomogpu.iterative import checkpoint

NAMES = pytest.mark.parametrize("name", ["stack", "cone", "rolled cone"])


@pytest.fixture
def loads(monkeypatch):
    """The volumes that have been laid out."""
    seen, load = [], Laid.load
    monkeypatch.setattr(Laid, "load", lambda laid, x: seen.append(x.shape) or load(laid, x))
    return seen


def scan(name):
    A = projector(name, 18, 12, "cpu")
    return A, A.forward(noise(A.volume_shape) ** 2)


@NAMES
@pytest.mark.parametrize(
    ("method", "per_pass", "more"),
    [(tg.tv, 1, {"mask": noise((12,) * 3) > -0.3, "bounds": (0.1, None)}), (tg.cgls, 0, {"x0": 0.5, "weights": 2})],
)
def test_no_projection_lays_the_volume_out(name, method, per_pass, more, loads):
    (A, y), counts = scan(name), []
    for passes in (1, 4):
        loads.clear()
        found = method(A, y, passes, **more)
        counts.append(len(loads))
    assert counts[1] - counts[0] == 3 * per_pass
    assert error(found, method(projector(name, 18, 12, "numpy"), y, 4, **more)) < 1e-4


@NAMES
@pytest.mark.parametrize("method", [tg.tv, tg.cgls])
def test_the_saved_state_has_plain_volumes(name, method):
    class Keeper(dict):
        def load(self):
            return self

        def offer(self, state):
            self.update({key: np.array(value, order="C") for key, value in state})

    (A, y), keeper = scan(name), Keeper()
    with checkpoint.kept_by(keeper):
        method(A, y, 3)
    for backend, tolerance in ("cpu", 0), ("numpy", 1e-4):
        with checkpoint.kept_by(Keeper(keeper)):
            assert error(method(projector(name, 18, 12, backend), y, 5), method(A, y, 5)) <= tolerance


def test_a_slab_that_is_mostly_padding_stays_plain(loads):
    A = tg.Projector(tg.ConeBeam(turn(4), (4, 128), source_axis=400, source_detector=400), backend="cpu")
    tg.cgls(A, noise(A.projection_shape), 5)
    assert len(loads) > 5
