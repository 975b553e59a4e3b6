"""What the CUDA backend promises beyond the results that every backend gives."""

import gc
import os
import subprocess
import sys

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, projector, turn
from tests.support.files import run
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
    results = [A.adjoint(wrap(y)), tg.fbp(A, wrap(y)), tg.sirt(A, wrap(y), 1), tg.dart(A, wrap(y), [0, 1], 1).labels]
    assert all(isinstance(result, cupy.ndarray) for result in results)
    assert max(device.log.downloads) <= 8
    assert np.array_equal(y.get(), A.forward(x.get()))


def test_awkward_gpu_arrays(cupy):
    A = projector("fan", 6, 12, "cuda")
    x = noise(A.volume_shape)
    assert np.array_equal(A.forward(cupy.asarray(x.T.astype(float), order="C").T).get(), A.forward(x))
    with pytest.raises(TypeError, match="in GPU memory"):
        projector("fan", 6, 12, "numpy").forward(cupy.asarray(x))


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
    device.log = type(device.log)()
    method(A, y, 20)
    assert [size for size in device.log.uploads if size > 128] == [y.nbytes]
    assert sum(size for size in device.log.downloads if size > 8) <= 5 * 16**3  # the image and its labels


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
        return A.forward(x), A.adjoint(y), tg.fbp(A, y), tg.sirt(masked, np.abs(y), 2)

    A = projector(name, 5, 11, "cuda")
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    whole = results()
    assert all(map(np.array_equal, whole, results()))
    monkeypatch.setattr(layout, "SCRATCH", 2)
    assert max(map(error, results(), whole)) < 1e-5


@pytest.mark.parametrize("kind", ["stack", "cone", "rolled cone"])
def test_offsets_beyond_2_to_the_31(kind, cupy, device):
    """Only the blocks at the far corner of a huge volume run. A small grid in that place is the answer."""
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


def test_doctor_checks_the_kernels_but_does_not_time_an_emulator(device):
    result = run("doctor")
    assert result.exit_code == 0
    assert "cuda: works (emulated device, sm_75" in result.stdout
    assert " ms" not in result.stdout
    assert result.stdout.count("  ok ") >= 30


def test_doctor_reports_a_wrong_kernel_and_times_a_real_gpu(monkeypatch):
    from tomogpu.backends.cuda import backend, pairs
    from tomogpu.reports import doctor

    monkeypatch.setattr(doctor, "_TIMED", (4, 2))
    monkeypatch.setattr(doctor, "_STEPS", {name: doctor._STEPS[name] for name in ("forward", "adjoint")})
    monkeypatch.setattr(backend.CudaBackend, "describe", lambda _: "a card")
    monkeypatch.setattr(pairs.GeneralPair, "adjoint", lambda _, y, out: out.fill(0))
    result = run("doctor")
    assert result.exit_code == 1
    assert "FAILED rolled cone" in result.stdout
    assert result.stdout.count(" ms") == 10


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
