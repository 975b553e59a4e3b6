"""The CPU kernels read whole vectors, and weigh what they do not need by 0. That must not be foreign memory."""

import math

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import GEOMETRIES, noise, turn
from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.vector import WINDOW


def among_nan(*shape):
    """Return what `layout.zeros` promises, and no more."""
    size, room = math.prod(shape), 1024
    memory = np.full(size + 3 * room, np.nan, np.float32)
    first = room + -memory.ctypes.data % 64 // 4
    memory[first : first + size + WINDOW + 1] = 0
    return memory[first : first + size].reshape(shape)


@pytest.mark.filterwarnings("ignore:.*views cover")
@pytest.mark.parametrize("size", [16, 41])
@pytest.mark.parametrize("name", ["parallel", "fan", "stack", "cone", "rolled cone"])
def test_nan_around_the_kernels_arrays_changes_nothing(name, size, monkeypatch):
    def results():
        A = tg.Projector(GEOMETRIES[name](turn(700), size), backend="cpu")
        y = A.forward(noise(A.volume_shape))
        algorithms = ["direct", "tiled", *["fourier"] * (name in ("parallel", "stack"))]
        yield from (tg.fbp(A, y, algorithm=algorithm) for algorithm in algorithms)
        yield from (method(A, y, 1) for method in (tg.cgls, tg.tv, tg.sart))
        yield tg.sart(A, y, 1, subsets=350)

    wanted = list(results())
    monkeypatch.setattr(layout, "zeros", among_nan)
    monkeypatch.setattr(layout, "borrowed", among_nan)
    assert all(map(np.array_equal, results(), wanted))
