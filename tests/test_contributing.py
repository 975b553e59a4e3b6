"""The worked example of the contributors' page, on a copy of the source."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error
from tests.support.files import BEAM, SHAPES, exchange_file

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Return a function that runs Python with the example's files and lines in the package."""
    copy = tmp_path_factory.mktemp("extended")
    shutil.copytree(ROOT / "tomogpu", copy / "tomogpu", ignore=shutil.ignore_patterns("__pycache__"))
    blocks = re.findall(r"```(py|diff)\n# (\S+)\n(.*?)```", (ROOT / "docs/contributing.md").read_text("utf-8"), re.S)
    assert len(blocks) == 9
    for kind, name, text in blocks:
        path = copy / name
        if kind == "py":
            assert not path.exists()
            path.write_text(text, "utf-8")
            continue
        for hunk in text.split("...\n"):
            before, added = (line[1:] + "\n" for line in hunk.splitlines())
            assert path.read_text("utf-8").count(before) == 1, before
            path.write_text(path.read_text("utf-8").replace(before, before + added), "utf-8")

    def python(*words):
        environment = os.environ | {"TOMOGPU_BACKEND": "numpy", "PYTHONPATH": str(copy)}
        done = subprocess.run([sys.executable, *map(str, words)], cwd=copy, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    return python


@pytest.mark.filterwarnings("ignore:the object is wider")
def test_the_command_takes_all_five(extended, tmp_path):
    flicker = np.random.default_rng(0).normal(0, 0.1, (60, 1, 1))
    scan = exchange_file(
        tmp_path / "scan.h5", lambda sets: sets.update(data=50 + (sets["data"] - 50) * np.exp(flicker))
    )
    out = tmp_path / "volume.raw"
    flags = ["--center", "21", "--no-follow-beam", "--steady", "--profile", "--memory", "70kB"]
    said = extended("-m", "tomogpu", "reconstruct", scan, "-o", out, *flags)
    assert "steadied by" in said and "in slabs" in said

    volume = np.fromfile(out, np.float32).reshape(4, 40, 40)
    y = tg.simulate.project_exactly(SHAPES, BEAM)
    right = tg.fbp(tg.Projector(BEAM), y)
    assert error(volume, right) < 0.8 * error(tg.reconstruct(scan, center=21, follow_beam=False), right)
    assert np.loadtxt(tmp_path / "volume.csv", delimiter=",")[:, 1] == pytest.approx(volume.mean(axis=(1, 2)))
    record = json.loads((tmp_path / "volume.raw.json").read_text())
    assert record["recipe"]["steady"] is True
    assert record["found"]["thickest"] == pytest.approx((y - flicker).max(), rel=0.02)
    assert record["found"]["unsteadiness"] == pytest.approx(0.1, rel=0.5)


def test_python_and_the_browser_get_the_setting(extended, tmp_path):
    program = f"""
import inspect, tomogpu as tg
from tomogpu.web.settings import form
assert "steady" in inspect.signature(tg.reconstruct).parameters and "Remove an offset" in tg.reconstruct.__doc__
assert [field["group"] for field in form({{}})["fields"] if field["name"] == "steady"] == ["Corrections"]
scan, out = {str(exchange_file(tmp_path / "scan.h5"))!r}, {str(tmp_path / "x.npy")!r}
steadied = tg.reconstruct(scan, out=out, steady=True)
assert (tg.reconstruct(scan, recipe=out) == steadied).all() and (tg.reconstruct(scan) != steadied).any()
try:
    tg.reconstruct(scan, out=out, resume=True)
except FileExistsError:
    print("another fingerprint")
"""
    assert "another fingerprint" in extended("-c", program)
