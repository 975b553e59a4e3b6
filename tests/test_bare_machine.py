"""A machine without a network may lack the packages for rare formats."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest

import tomogpu as tg
from tests import emulator
from tests.support.files import exchange_file

HIDDEN = "hdf5plugin", "imagecodecs", "zarr", "mrcfile", "olefile", "dask", "distributed"


@pytest.fixture
def bare(tmp_path):
    """Return a function that runs Python, and all that it starts, without them."""
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({HIDDEN}))\n")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTEST_", "HDF5_"))}
    settings = {"env": environment | {"PYTHONPATH": str(site)}, "cwd": Path(__file__).parent.parent}
    return lambda *words: subprocess.run([sys.executable, *words], capture_output=True, text=True, **settings)


def test_hdf5_needs_a_plugin_only_for_its_filters(bare, tmp_path):
    def packed(**packing):
        with h5py.File(scan, "r+") as file:
            file.create_dataset("exchange/data", data=file.pop("exchange/data")[()], **packing)
        return bare("-m", "tomogpu", "reconstruct", scan, "-o", tmp_path / "x.h5", "--overwrite")

    expected = tg.reconstruct(scan := exchange_file(tmp_path / "scan.h5"))
    done = packed(compression="gzip")
    assert done.returncode == 0, done.stderr
    with h5py.File(tmp_path / "x.h5") as file:
        found = []
        file.visititems(lambda name, item: found.append(item[()]) if getattr(item, "ndim", 0) == 3 else None)
    assert np.allclose(found[0], expected)
    assert "pip install hdf5plugin" in packed(**hdf5plugin.Zstd()).stderr


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux" or emulator.has_gpu(), reason="it is for the emulated device")
def test_the_script_for_a_gpu_runs_on_the_emulated_one(bare, tmp_path):
    done = bare(".ci/gpu", out := tmp_path / "out", "-k", "test_launch")
    assert done.returncode == 0, done.stdout + "".join(log.read_text()[-2000:] for log in out.glob("*.log"))
    steps = json.loads((out / "summary.json").read_text())["steps"]
    assert [steps[name] for name in ("doctor", "tests", "benchmarks")] == ["passed"] * 3
    assert not (out / "benchmarks.json").exists()
    assert " ms" not in (out / "doctor.txt").read_text()
    assert "Name (time in" not in (out / "benchmarks.log").read_text()
