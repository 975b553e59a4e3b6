"""What a release stored still opens, and what it offered is still there. `write.py` made the files."""

import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tomogpu as tg
from tests.released import write
from tests.support.cases import error, noise
from tests.test_interface import lines

FOLDER = Path(__file__).with_name("10550f8")
RESULTS = np.load(FOLDER / "results.npz")


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "copy"))
    os.utime("scan.h5", ns=write.STAMP)


def test_every_line_of_the_interface_has_only_gained_options():
    def words(line):
        return re.findall(r"[^\s,()]*\([^()]*\)(?=.*\))|[^\s,()]+", line)

    present = list(map(words, lines()))
    for line in (FOLDER / "interface.txt").read_text("utf-8").splitlines():
        old = words(line)
        rests = [iter(new) for new in present if new[0] == old[0]]
        assert any(all(word in rest for word in old) for rest in rests), line


def test_the_methods_give_the_same_results():
    for name, found in write.results():
        if name.startswith("tvmin_dart"):  # it no longer ends worse than its start, which changes a few labels
            assert np.mean(found != RESULTS[name]) < 0.03, name
            continue
        # Landweber's step comes from the operator's norm, which is an estimate.
        assert error(found, RESULTS[name]) < (2e-3 if name == "landweber cone" else 1e-4), name


@pytest.mark.parametrize("name", write.VOLUMES)
def test_a_volume_opens_and_serves_as_a_recipe(name):
    assert error(tg.reconstruct("scan.h5", out=name, resume=True, **write.SETTINGS), np.load("x.npy")) == 0
    assert error(tg.reconstruct("scan.h5", recipe=name), np.load("x.npy")) < 1e-5


@pytest.mark.parametrize("name", write.UNFINISHED)
def test_an_unfinished_run_resumes(name, caplog, monkeypatch):
    from tomogpu.run import resume

    offers = []
    monkeypatch.setattr(resume.Checkpoint, "offer", lambda self, state: offers.append(int(next(state)[1])))
    with caplog.at_level("INFO", "tomogpu"):
        found = tg.reconstruct("scan.h5", out=name, resume=True, **write.UNFINISHED[name])
    assert offers == [3, 4, 5] or "resuming after" in caplog.text
    assert error(getattr(found, "image", found), RESULTS[name]) < 1e-4


def test_pickles():
    subprocess.run([sys.executable, "-c", "import pickle; pickle.load(open('things.pickle', 'rb'))"], check=True)
    things = pickle.loads(Path("things.pickle").read_bytes())
    assert things["beams"][:3] == list(write.BEAMS.values())
    assert tg.Projector(things["beams"][3]).forward(np.ones((4, 4))) == pytest.approx(np.full((1, 4), 4))
    assert things["grid"] == tg.Grid((2, 3, 4), voxel_size=0.5, offset=(1, 0, 0))
    for scan in things["scans"]:
        assert error(tg.reconstruct(scan, **write.SETTINGS), np.load("x.npy")) < 1e-5
    for found in things["segmentations"]:
        assert isinstance(found, tg.Segmentation)
        assert np.array_equal(found.image, found.levels[np.load("labels.npy")])
    x = noise((12, 12))
    assert error(things["projector"](x), tg.Projector(write.BEAMS["parallel"])(x * (1 - np.eye(12)))[[1, 4]]) < 1e-5
