"""The launch function's checks, and the emulated device's own."""

import numpy as np
import pytest

pytestmark = pytest.mark.cuda


def test_planted_wrong_arguments_are_caught():
    import cupy

    from tomogpu.backends.cuda.launch import launch_blocks

    good = cupy.zeros(8, np.float32)
    for grid, block, arguments, message in [
        (1, 8, (good, cupy.zeros(8, np.float64), None, 8), "y of the kernel residual must be a CuPy array of float32"),
        (1, 8, (good, np.zeros(8, np.float32), None, 8), "not numpy.ndarray"),
        (1, 8, (good, good, None, 8.0), "must be a number of type i64"),
        (1, 8, (good, good, None, 2**63), "does not fit"),
        (1, 8, (good[::2], good, None, 4), "contiguous"),
        (1, 8, (good, good, 8), "takes 4 arguments"),
        (2**31, 8, (good, good, None, 8), "limits"),
        (1, 512, (good, good, None, 8), "limits"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            launch_blocks("residual", (grid,), (block,), *arguments)


def test_an_empty_grid_runs_nothing(device):
    import cupy

    from tomogpu.backends.cuda.launch import launch_each

    x = cupy.zeros(0, np.float32)
    launch_each("residual", 0, x, x, None, 0)
    assert not device.log.launches


def test_the_device_poisons_memory_and_refuses_what_it_cannot_run(device):
    import cupy

    source = """
    extern "C" __global__ void shift(float* x) { *(float4*)(x + 1) = *(float4*)x; }
    """
    x = cupy.empty(8, np.float32)
    assert np.isnan(x.get()).all()
    for kernel, grid, cause in [
        (cupy.RawKernel(source, "shift"), (1,), "misaligned"),
        (cupy.RawKernel(source, "shift"), (1, 65536), "launch limits"),
        (cupy.RawKernel('extern "C" __global__ void f(float* x) { atomicAdd(x, 1); }', "f"), (1,), "cannot run"),
    ]:
        with pytest.raises(cupy.cuda.driver.CUDADriverError):
            kernel(grid, (1,), (x,))
        assert cause in device.errors[-1]
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError):
        cupy.cuda.malloc_managed(8)
    assert "not emulated" in device.errors[-1]
