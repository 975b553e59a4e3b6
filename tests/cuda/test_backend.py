"""What the CUDA backend promises beyond the results that every backend gives."""

import gc
import os
import subprocess
import sys

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, projector
from tomogpu.operators.checked import binding_of

pytestmark = pytest.mark.cuda
KINDS = ["fan", "stack", "cone", "rolled cone"]


@pytest.fixture
def cupy():
    import cupy

    return cupy


class Foreign:
    """Another library's GPU array, which speaks DLPack alone."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


@pytest.mark.parametrize("foreign", [False, True])
def test_gpu_arrays_stay_on_the_gpu(foreign, cupy, device):
    A, wrap = projector("cone", 6, 12, "cuda"), Foreign if foreign else lambda array: array
    x = cupy.asarray(noise(A.volume_shape))
    assert binding_of(A).volume("x", wrap(x)).data.ptr == x.data.ptr
    y = cupy.empty(A.projection_shape, np.float32)
    A.forward(wrap(x), out=wrap(y))
    results = [A.adjoint(wrap(y)), tg.fbp(A, wrap(y)), tg.sirt(A, wrap(y), 1)]
    assert all(isinstance(result, cupy.ndarray) for result in results)
    assert max(device.log.downloads) <= 8
    assert isinstance(tg.dart(A, wrap(y), [0, 1], 1).labels, cupy.ndarray)  # its misfit reads a sample of the rays
    assert np.array_equal(y.get(), A.forward(x.get()))


def test_awkward_gpu_arrays(cupy):
    A = projector("fan", 6, 12, "cuda")
    x = noise(A.volume_shape)
    assert np.array_equal(A.forward(cupy.asarray(x.T.astype(float), order="C").T).get(), A.forward(x))
    with pytest.raises(TypeError, match="in GPU memory"):
        projector("fan", 6, 12, "numpy").forward(cupy.asarray(x))


@pytest.mark.parametrize("size", [2**21, 2**21 + 77])
def test_large_arrays_travel_in_pieces_that_threads_share(size, monkeypatch):
    monkeypatch.setattr("tomogpu.backends.cuda.copies.BUFFER", 2**21)
    monkeypatch.setattr("tomogpu.backends.cuda.copies._SHARE", 2**18)
    backend, values = tg.backends.select("cuda"), np.arange(3 * size, dtype=np.float32).reshape(3, size)
    sent = backend.asarray(values)
    assert np.array_equal(sent.get(), values)
    assert np.array_equal(backend.to_host(sent), values)
    assert np.array_equal(backend.to_host(sent[::2]), values[::2])


@pytest.mark.parametrize("name", ["stack", "cone"])
@pytest.mark.parametrize(
    "method",
    [tg.sirt, tg.cgls, lambda A, y, n: tg.dart(A, y, [0, 1], n, inner_iterations=1)],
    ids=["sirt", "cgls", "dart"],
)
def test_iterations_move_no_volume_or_sinogram(name, method, device):
    A = projector(name, 4, 16, "cuda")
    y = A.forward(tg.simulate.rasterize([tg.simulate.Ellipsoid(1, (0, 0, 0), 5)], A.grid))
    method(A, y, 1)  # uploads the beam's tables
    moved = []
    for iterations in (2, 20):
        device.log = type(device.log)()
        method(A, y, iterations)
        assert [size for size in device.log.uploads if size > 256] == [y.nbytes]
        moved.append(sum(size for size in device.log.downloads if size > 8))
    # The image and its labels, and the sample of rays by which those are judged
    assert moved[0] == moved[1] <= 5 * 16**3 + (0 if method in (tg.sirt, tg.cgls) else 20 * y.nbytes)


@pytest.mark.parametrize("method", [tg.sirt, tg.sart, tg.cgls, tg.tv])
def test_continuous_iterations_never_wait_for_the_device(method, device):
    A, counts = projector("cone", 4, 8, "cuda"), []
    for iterations in (1, 5):
        device.log = type(device.log)()
        method(A, noise(A.projection_shape), iterations)
        counts.append(len(device.log.downloads))
    assert counts[0] == counts[1]


def test_follows_the_current_device_and_stream(cupy, device):
    A = projector("fan", 6, 12, "cuda")
    y = noise(A.projection_shape)
    expected, elsewhere = tg.sirt(A, y, 2), cupy.asarray(y)
    with cupy.cuda.Device(1), cupy.cuda.Stream(non_blocking=True) as stream:
        device.log.launches.clear()
        assert np.array_equal(tg.sirt(A, y, 2), expected)
        assert {launch[1:] for launch in device.log.launches} == {(1, stream.ptr)}
        with pytest.raises(ValueError, match="on GPU 0, but the current device is 1"):
            A.adjoint(elsewhere)


def test_running_out_of_memory_says_how_much_is_needed(device):
    import cupy

    A = projector("cone", 8, 64, "cuda")
    y = cupy.asarray(noise(A.projection_shape))
    gc.collect()
    before = device.memory.used
    device.memory.capacity = before + 2 * 2**20
    with pytest.raises(MemoryError, match=r"sirt ran out of memory on the cuda backend.*about 4\.\d MiB"):
        tg.sirt(A, y, 1)
    assert device.memory.used - before < 2**17
    device.memory.capacity = before + 5 * 2**20
    assert tg.sirt(A, y, 1).get().any()
    device.memory.capacity = device.memory.used + 2**14
    with pytest.raises(MemoryError, match="ran out of memory"):
        tg.sirt(A, y.get(), 1)


@pytest.mark.parametrize("name", KINDS)
def test_batches_of_views_and_slices_give_the_same(name, monkeypatch):
    from tomogpu.backends.cuda import layout

    def results():
        masked = A.restrict(x > 1)
        return A.forward(x), A.adjoint(y), tg.fbp(A, y), tg.sirt(masked, np.abs(y), 2), tg.sart(A, y, 1, subsets=2)

    A = projector(name, 5, 35, "cuda")
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    whole = results()
    assert all(map(np.array_equal, whole, results()))
    for constant in ("SCRATCH", "DEEP_BATCH", "_UPDATES"):
        monkeypatch.setattr(layout, constant, 2)
    assert max(map(error, results(), whole)) < 1e-5


SCRIPT = """
import sys, warnings
{}
import tomogpu as tg
beam = tg.ParallelBeam([0], 4)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(tg.Projector(beam).backend, tg.Projector(beam).backend, len(caught))
tg.Projector(beam, backend="cuda")
"""


@pytest.mark.parametrize(
    ("setup", "printed", "cause"),
    [("sys.modules['cupy'] = None", "cpu cpu 0", "CuPy is not installed"), ("", "cpu cpu 1", "no usable GPU")],
)
def test_without_cupy_or_a_driver(setup, printed, cause):
    environment = os.environ | {"TOMOGPU_BACKEND": "", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run([sys.executable, "-c", SCRIPT.format(setup)], env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == printed
    assert cause in done.stderr.splitlines()[-1]
