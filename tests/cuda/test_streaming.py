"""Problems that are larger than the device."""

import gc

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import GEOMETRIES, error, noise, projector, turn

pytestmark = pytest.mark.cuda


def shrink(device, A, share=0.25):
    """Leave the device a share of one volume and one set of projections."""
    import cupy

    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    size = 4 * (np.prod(A.volume_shape) + np.prod(A.projection_shape))
    device.memory.capacity = device.memory.used + int(share * size)
    device.log.launches.clear()


@pytest.mark.parametrize("name", ["cone off centre", "rolled cone", "stack", "parallel vectors"])
@pytest.mark.long
def test_a_quarter_of_the_memory_gives_the_same(name, device):
    A, other = projector(name, 5, 64, "cuda"), projector(name, 5, 64, "cpu")
    y = other.forward(np.abs(noise(A.volume_shape)))
    shrink(device, A, 0.25)
    assert error(tg.sirt(A, y, 1), tg.sirt(other, y, 1)) < 1e-5
    assert error(tg.fbp(A, y), tg.fbp(other, y)) < 1e-4
    assert sum("forward" in launch[0] for launch in device.log.launches) > 12


def test_masks_labels_and_dfi(device):
    A, other = projector("stack", 24, 40, "cuda"), projector("stack", 24, 40, "cpu")
    truth = tg.simulate.phantom("blob", A.grid)
    y, restricted = other.forward(truth), A.restrict(truth > 0)
    shrink(device, A, 0.5)
    assert error(restricted.adjoint(y), other.adjoint(y) * truth) < 1e-5
    assert error(tg.dfi(A, y), tg.dfi(other, y)) < 1e-4
    assert np.mean(tg.dart(A, y, [0, 1], 1, solver="cgls", inner_iterations=1).labels != truth) < 0.01


@pytest.mark.parametrize("method", ["fbp", "sirt"])
def test_the_planner_minds_the_device(method, device, caplog):
    beam, options = GEOMETRIES["stack"](turn(20), 48), {"iterations": 2} if method == "sirt" else {}
    scan = tg.Scan(projections=np.abs(noise((20, 48, 48))), geometry=beam, logged=True)
    shrink(device, tg.Projector(beam, backend="cuda"), 1)
    with caplog.at_level("INFO", "tomogpu"):
        x = tg.reconstruct(scan, method, backend="cuda", **options)
    assert "in slabs of" in caplog.text
    assert error(x, tg.reconstruct(scan, method, **options)) < 1e-4
