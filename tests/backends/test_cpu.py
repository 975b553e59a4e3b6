"""Threads, processes and memory."""

import gc
import multiprocessing
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import noise, projector, turn
from tomogpu.backends.cpu.jit import LANES

ROOT = Path(__file__).parents[2]
NAMES = ["fan", "stack", "cone", "rolled cone"]


def round_trip(name):
    A = projector(name, 90, 96 if name == "fan" else 24, "cpu")
    y = A.forward(noise(A.volume_shape))
    return tg.cgls(A, y, 2) + tg.fbp(A, y)


@pytest.mark.long
def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    results = []
    for threads in ("1", "5"):
        monkeypatch.setenv("TOMOGPU_THREADS", threads)
        results.append([round_trip(name) for name in NAMES])
    assert all(map(np.array_equal, *results))
    monkeypatch.setenv("TOMOGPU_THREADS", "many")
    with pytest.raises(ValueError, match="TOMOGPU_THREADS"):
        round_trip("fan")


def test_callers_in_several_threads():
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(round_trip, NAMES * 3))
    assert all(map(np.array_equal, found, [round_trip(name) for name in NAMES] * 3))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_worker_processes(method):
    A = projector("fan", 90, 96, "cpu")
    x = noise(A.volume_shape)
    expected = A.forward(x)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert np.array_equal(pool.apply_async(A.forward, (x,)).get(timeout=200), expected)


def test_memory_stays_flat_over_many_calls():
    A, x = projector("parallel", 4, 8, "cpu"), noise((8, 8))
    A.adjoint(A.forward(x))
    tracemalloc.start()
    for _ in range(5000):
        A.adjoint(A.forward(x))
    gc.collect()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 100_000


@pytest.mark.long
def test_more_than_2_to_the_31_voxels():
    # Untouched zeros take no memory, and the last slices lie beyond a 32-bit offset.
    shape = (2050, 1024, 1024)
    try:
        x = np.zeros(shape, np.float32)
    except MemoryError:
        pytest.skip("this machine cannot reserve 8 GiB")
    x[-1, 700:, 5] = 1
    y = tg.Projector(tg.ParallelBeam(turn(1), (2050, 1024)), tg.Grid(shape), backend="cpu").forward(x)
    assert y[0, -1, 5] == pytest.approx(324)
    assert y.sum() == pytest.approx(324)


@pytest.mark.parametrize(
    "settings", ["TOMOGPU_LANES=4 NUMBA_CPU_NAME=generic", f"TOMOGPU_LANES={8 if LANES == 16 else 16}"]
)
@pytest.mark.long
def test_other_vectors_and_processors(settings):
    environment = os.environ | dict(setting.split("=") for setting in settings.split())
    done = subprocess.run(
        [sys.executable, "-m", "tests.backends.every_kernel"], cwd=ROOT, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
