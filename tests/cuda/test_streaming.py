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
@pytest.mark.filterwarnings("ignore:the object is wider")
def test_the_planner_minds_the_device(method, device, caplog):
    beam, options = GEOMETRIES["stack"](turn(20), 48), {"iterations": 2} if method == "sirt" else {}
    scan = tg.Scan(projections=np.abs(noise((20, 48, 48))), geometry=beam, logged=True)
    shrink(device, tg.Projector(beam, backend="cuda"), 1)
    with caplog.at_level("INFO", "tomogpu"):
        x = tg.reconstruct(scan, method, backend="cuda", **options)
    assert "in slabs of" in caplog.text
    assert error(x, tg.reconstruct(scan, method, **options)) < 1e-4


def overlapped(log):
    """Return how many transfers were queued while no kernel could run, and how many on the kernels' stream."""
    (own,) = {stream for what, _, stream in log.queue if what == "launch"}
    running, idle, behind = False, 0, 0
    for what, detail, stream in log.queue:
        if what == "launch":
            running = True
        elif what in ("upload", "download"):
            idle += not running
            behind += stream == own or detail != "pinned"
        elif stream == own:
            running = False
    return idle, behind


@pytest.mark.parametrize("step", ["forward", "adjoint"])
@pytest.mark.parametrize("name", ["stack", "cone"])
def test_transfers_overlap_the_kernels(name, step, device):
    import cupy

    A, other = (projector(name, 6, 48, backend) for backend in ("cuda", "cpu"))
    given = noise(A.volume_shape if step == "forward" else A.projection_shape)
    shrink(device, A, 0.25)
    with cupy.cuda.Stream(non_blocking=True):
        device.log = log = type(device.log)()
        assert error(getattr(A, step)(given), getattr(other, step)(given)) < 1e-5
    assert len(log.uploads) > 20
    first_inputs = {"stack": 3, "cone": 5}[name]
    assert overlapped(log) == (first_inputs + 1, 0)


def test_large_parts_pass_through_small_buffers(device, monkeypatch):
    monkeypatch.setattr("tomogpu.backends.cuda.copies.BUFFER", 2000)
    A, other = (projector("cone", 6, 48, backend) for backend in ("cuda", "cpu"))
    y = noise(A.projection_shape)
    shrink(device, A, 0.7)
    assert error(A.forward(A.adjoint(y)), other.forward(other.adjoint(y))) < 1e-5


@pytest.mark.parametrize(("name", "share"), [("stack", 1.5), ("cone", 4.5)])
def test_sart_s_subsets_go_up_during_the_kernels(name, share, device, monkeypatch):
    import cupy

    from tomogpu.backends.streamed import _SlabSweeps

    A, other = (projector(name, 9, 32, backend) for backend in ("cuda", "cpu"))
    y, logs = np.abs(noise(A.projection_shape)), []
    shrink(device, A, share)

    def logged(*arguments, sweep=_SlabSweeps.sweep):
        logs.append(type(device.log)())
        with monkeypatch.context() as during:
            during.setattr(device, "log", logs[-1])
            sweep(*arguments)

    monkeypatch.setattr(_SlabSweeps, "sweep", logged)
    with cupy.cuda.Stream(non_blocking=True):
        found = tg.sart(A, y, 2)
    assert error(found, tg.sart(other, y, 2)) < 1e-4
    slabs = len(logs[1].downloads)
    assert len(logs[1].uploads) >= 2 * 9 * slabs
    # A slab's list of views goes on the kernels' own stream, and its first subset has nothing to overlap.
    idle, behind = overlapped(logs[1])
    assert behind == slabs
    assert idle <= 6 + 3 * slabs
