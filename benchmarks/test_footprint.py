"""Peak memory, and the time to a first picture."""

import math
import os
import subprocess
import sys
import tracemalloc

import pytest

import tomogpu as tg
from benchmarks.conftest import seconds
from benchmarks.problems import CONE, blob


@pytest.mark.parametrize(("method", "volumes", "sets"), [(tg.sirt, 4, 4), (tg.cgls, 5, 4)])
def test_peak_memory(method, volumes, sets, report):
    A = tg.Projector(CONE, backend="cpu")
    y = A.forward(blob(A.grid))
    method(A, y, 1)
    tracemalloc.start()
    method(A, y, 2)
    peak = tracemalloc.get_traced_memory()[1] + y.nbytes
    tracemalloc.stop()
    budget = 4 * volumes * math.prod(A.volume_shape) + sets * y.nbytes
    report(
        f"{method.__name__}, cone, 256³, 180 views: peak {peak / 2**20:.0f} MiB with the data, "
        f"{peak / budget:.2f} of {volumes} volumes and {sets} projection sets"
    )
    assert peak < budget


def test_demo(backend, tmp_path, report):
    def demo():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "CUPY_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-m", "tomogpu", "demo", "--backend", backend]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)

    report(f"tomogpu demo: {seconds(demo):.1f} s with nothing compiled, then {seconds(demo, 3):.1f} s")
    assert (tmp_path / "tomogpu-demo.png").exists()
