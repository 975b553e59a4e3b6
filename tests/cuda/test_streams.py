"""Streams and devices. The emulated device does a non-blocking stream's work only when that is awaited."""

import os
import subprocess
import sys

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, projector

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("device")]


@pytest.fixture
def cupy():
    import cupy

    return cupy


def test_the_device_defers_until_a_stream_or_an_event_is_awaited(cupy):
    x, first, second = cupy.zeros(4, np.float32), *(cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    with first:
        x += 1
        event = first.record()
        x += 2
    assert (x.get()[0], event.done) == (0, False)
    second.wait_event(event)
    assert (x.get(second)[0], event.done) == (1, True)
    assert x.get(first)[0] == 3


def test_the_device_notices_conflicting_writes(cupy, device):
    for index, grid, block in (("threadIdx.x", 1, 2), ("blockIdx.x", 2, 1)):
        kernel = cupy.RawKernel(f'extern "C" __global__ void f(float* x) {{ *x = {index}; }}', "f")
        with pytest.raises(cupy.cuda.driver.CUDADriverError):
            kernel((grid,), (block,), (cupy.empty(1, np.float32),))
        assert "conflicting writes" in device.errors[-1]


def test_another_library_gets_finished_work(cupy):
    class Foreign:
        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    A = projector("fan", 6, 12, "cuda")
    x, y = noise(A.volume_shape), cupy.zeros(A.projection_shape, np.float32)
    given, wanted = Foreign(cupy.asarray(x)), A.forward(x)
    with cupy.cuda.Stream(non_blocking=True):
        A.forward(given, out=Foreign(y))
        assert np.array_equal(y.get(cupy.cuda.Stream.null), wanted)


@pytest.mark.parametrize("gpu", [0, 1])
def test_live_on_another_stream_and_device(gpu, cupy, device):
    A = projector("cone", 8, 12, "cuda")
    wanted = tg.fbp(A, y := noise(A.projection_shape))
    with cupy.cuda.Device(gpu), cupy.cuda.Stream(non_blocking=True):
        device.log.launches.clear()
        live = tg.LiveReconstruction(A)
        for view, projection in enumerate(y):
            live.push(view, projection)
        assert error(live.result(), wanted) < 1e-5
    assert {launch[1] for launch in device.log.launches} == {gpu}


def test_the_live_worker_finishes_before_it_hands_over(cupy):
    A = projector("cone", 8, 12, "cuda")
    wanted, live = tg.fbp(A, y := noise(A.projection_shape)), tg.LiveReconstruction(A)
    # With per-thread default streams, the worker's stream is one that the caller's does not wait for.
    live._sum._worker.submit((own := cupy.cuda.Stream(non_blocking=True)).use).result()
    for view, projection in enumerate(y):
        live.push(view, cupy.asarray(projection))
    assert error(live.result().get(), wanted) < 1e-5
    del own


def test_tables_follow_the_device_on_the_default_stream(cupy):
    A = projector("cone", 4, 8, "cuda")
    wanted = A.forward(x := noise(A.volume_shape))
    with cupy.cuda.Device(1):
        assert np.array_equal(A.forward(x), wanted)


@pytest.mark.parametrize("method", ["fbp", "dfi", "sart"])
def test_a_run_by_slabs_on_a_stream_of_the_caller(method, cupy, tmp_path):
    A = projector("stack", 20, 32, "cpu")
    scan = tg.Scan(projections=A.forward(tg.simulate.phantom("blob", A.grid)), geometry=A.geometry, logged=True)
    with cupy.cuda.Stream(non_blocking=True):
        x = tg.reconstruct(scan, method, tmp_path / "x.npy", backend="cuda", memory="300kB", outliers=True)
    assert error(np.asarray(x), tg.reconstruct(scan, method, outliers=True)) < 1e-4


@pytest.mark.long
def test_under_cupy_s_own_pool_and_accelerators():
    tests = ["tests/test_methods.py", "tests/preprocess/test_kernels.py", "tests/iterative/test_fused.py", __file__]
    command = [sys.executable, "-m", "pytest", "-q", "-m", "cuda and not long", *tests]
    done = subprocess.run(command, env=os.environ | {"TOMOGPU_EMULATOR_POOL": "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]


def test_later_transfers_take_the_streams_of_earlier_ones():
    from tomogpu.backends.transfers import transfers_of

    backend = tg.backends.select("cuda")
    first, beside = transfers_of(backend), transfers_of(backend)
    first.close()
    assert transfers_of(backend)._up is first._up is not beside._up
