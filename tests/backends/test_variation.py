"""The CPU's one pass of total variation, beside the reference's formulas."""

import numpy as np
import pytest

from tomogpu import backends
from tomogpu.backends.base import Variation
from tomogpu.backends.cpu import variation


def stepped(step, shape, isotropic, masked):
    random = np.random.default_rng(0)
    x, *forces = random.normal(size=(4, *shape)).astype(np.float32)
    field = np.zeros((2 + (shape[0] > 1), *shape), np.float32)
    settings = Variation(np.array([0.3, 0.5, 0.7]), 0.8, isotropic, np.array([1.1, 0.9, 1.3]), (3, 0.1, -1.5, 1))
    free = random.random(shape) < 0.7 if masked else None
    take = step(x, field, tuple(forces), settings, free)
    for _ in range(3):
        take()
    return np.concatenate([field, [x, *forces]])


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (1, 37, 16), (1, 40, 33), (2, 1, 5), (27, 3, 1), (26, 5, 17), (40, 2, 48)]
)
@pytest.mark.parametrize(("isotropic", "masked"), [(True, False), (False, True), (True, True)])
def test_slabs_of_any_shape_step_as_the_reference(shape, isotropic, masked, monkeypatch):
    monkeypatch.setattr(variation, "_LEAST", 1)
    found = []
    for threads in ("1", "3"):
        monkeypatch.setenv("TOMOGPU_THREADS", threads)
        found.append(stepped(backends.select("cpu").tv_step, shape, isotropic, masked))
    assert np.array_equal(*found)
    assert found[0] == pytest.approx(stepped(backends.select("numpy").tv_step, shape, isotropic, masked), abs=1e-5)
