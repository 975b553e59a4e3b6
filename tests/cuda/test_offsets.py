"""Arrays of more than 2³¹ elements. The emulated device runs only the last blocks of each launch."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, turn
from tomogpu import backends
from tomogpu.backends.base import Variation
from tomogpu.operators.checked import binding_of

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize("kind", ["stack", "cone", "rolled cone"])
def test_offsets_beyond_2_to_the_31(kind, device):
    """Only the blocks at the far corner of a huge volume run. A small grid in that place is the answer."""
    import cupy

    shape, corner, sides = (2080, 1024, 1024), np.s_[-4:, -4:, -4:], {"voxel_size": 1.0}
    t, place = turn(3, start=0.2), np.array([510, -510, -1038])
    if kind == "stack":
        beam = tg.ParallelBeam([0.0], (2080, 12), center=-504.3)
    else:
        ahead, across = np.c_[-np.sin(t), np.cos(t), 0 * t], np.c_[np.cos(t), np.sin(t), 0 * t]
        tilt = 0.05 * (kind == "rolled cone") * across
        beam = tg.VectorBeam(
            (8, 8), source=place - 4e4 * ahead, detector=place, column_step=across, row_step=tilt - (0, 0, 1)
        )
    huge = tg.Projector(beam, tg.Grid(shape, **sides), backend="cuda")
    small = tg.Projector(beam, tg.Grid((4, 4, 4), offset=place[::-1], **sides), backend="numpy")
    x, y = noise((4, 4, 4)), noise(huge.projection_shape)
    assert np.ravel_multi_index((2076, 0, 0), shape) > 2**31

    device.last_blocks = 8
    assert error(huge.adjoint(cupy.asarray(y))[corner].get(), small.adjoint(y)) < 1e-3
    if kind != "stack":  # a stack is projected in parts, each with small offsets
        volume = cupy.zeros(shape, np.float32)
        volume[corner] = cupy.asarray(x)
        assert error(huge.forward(volume).get(), small.forward(x)) < 1e-3
    if kind == "cone":
        voxels = np.ravel_multi_index(np.indices((4, 4, 4)).reshape(3, -1) + np.c_[np.subtract(shape, 4)], shape)
        masked = binding_of(huge).matrix.restrict(cupy.asarray(voxels))
        assert error(masked.forward(cupy.asarray(x.ravel())).get(), small.forward(x)) < 1e-3
        assert error(masked.adjoint(cupy.asarray(y)).get(), small.adjoint(y).ravel()) < 1e-3


@pytest.mark.parametrize("planar", [False, True])
def test_back_projection(planar, device):
    cuda, plain, shape = backends.select("cuda"), backends.select("numpy"), (2080, 1024, 1024)
    y, small = noise((1, 2080 if planar else 8, 8)), np.zeros((4, 4, 4), np.float32)
    near = np.array([[[0, 0.5, 0.75, 1], [1.25, 0, 0, 1], [0, 0, 0, 1]]])
    plain.back_project(y[:, -4:] if planar else y, near, planar, small)
    far, huge = near.copy(), cuda.accumulator(shape)
    far[..., 3] -= near[..., :3] @ np.subtract(shape, 4)
    device.last_blocks = 8
    cuda.back_project(cuda.asarray(y), far, planar, huge)
    assert error(huge[-4:, -4:, -4:].get(), small) < 1e-3


def test_total_variation(device):
    results, corner, device.last_blocks = [], np.s_[-4:, -4:, -4:], 8
    device.memory.capacity = 2**37
    for backend, shape in ((backends.select("cuda"), (2080, 1024, 1024)), (backends.select("numpy"), (8, 8, 8))):
        x, *forces = (backend.xp.zeros(shape, np.float32) for _ in range(4))
        field, x[corner] = backend.xp.zeros((3, *shape), np.float32), backend.asarray(noise((4, 4, 4)))
        backend.tv_step(x, field, tuple(forces), Variation(np.ones(3), 0.5, True, np.ones(3), (1, 0.1, -9, 9)), None)()
        results.append(backend.to_host(x[corner]))
    assert error(*results) < 1e-5
