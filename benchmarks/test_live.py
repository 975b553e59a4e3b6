"""A scan that is reconstructed while it is taken, beside the same scan from its files."""

import shutil
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
import tifffile

import tomogpu as tg
from benchmarks import camera
from benchmarks.conftest import seconds
from benchmarks.problems import half_turn
from benchmarks.test_runs import exchange, folder_of, measured

pytestmark = pytest.mark.filterwarnings("ignore")
RATE = 0.6


@pytest.mark.parametrize("kind", ["file", "folder"])
def test_watch(kind, backend, tmp_path, report):
    counts = measured(tg.ParallelBeam(half_turn(1500), (64, 2048)))
    stored = exchange(tmp_path / "scan.h5", *counts)
    whole = stored if kind == "file" else folder_of(tmp_path / "frames", *counts)
    flags = ["--center", "1023.5", "--backend", backend, "-q", *(["--angles", "0:180"] if kind == "folder" else [])]
    tomogpu = [sys.executable, "-m", "tomogpu"]
    expected, out = tmp_path / "whole.tif", tmp_path / "live.tif"
    runs = []
    for _ in range(4):
        expected.unlink(missing_ok=True)
        runs.append(
            seconds(partial(subprocess.run, [*tomogpu, "reconstruct", whole, "-o", expected, *flags], check=True))
        )
    alone, waits = np.median(runs[1:]), []
    for turn in range(4):
        growing = tmp_path / (f"{turn}.h5" if kind == "file" else f"{turn}")
        if kind == "folder":
            growing.mkdir()
        out.unlink(missing_ok=True)
        with subprocess.Popen(
            [*tomogpu, "watch", growing, "-o", out, "--frames", "1500", "--overwrite", *flags]
        ) as run:
            last = float(subprocess.check_output([sys.executable, camera.__file__, stored, growing, str(alone / RATE)]))
            while not out.exists() and run.poll() is None:
                time.sleep(0.01)
            waits.append(time.time() - last)
        assert run.returncode == 0
        shutil.rmtree(growing) if kind == "folder" else growing.unlink()
    live, truth = tifffile.imread(out), tifffile.imread(expected)
    assert np.abs(live - truth).max() < 1e-5 * truth.max()
    report(f"{kind}: {alone:.1f} s; {np.round(np.array(waits[1:]) / alone, 2)}")
