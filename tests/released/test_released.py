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


@pytest.fixture(autouse=True, params=["10550f8", "8528e22"])
def results(request, tmp_path, monkeypatch):
    """Work in a copy of a release's files."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(request.param), tmp_path / "copy"))
    os.utime("scan.h5", ns=write.STAMP)
    return dict(np.load("results.npz"))


def test_every_line_of_the_interface_has_only_gained_options():
    def words(line):
        return re.findall(r"[^\s,()]*\([^()]*\)(?=.*\))|[^\s,()]+", line)

    present = list(map(words, lines()))
    for line in Path("interface.txt").read_text("utf-8").splitlines():
        old = words(line)
        rests = [iter(new) for new in present if new[0] == old[0]]
        assert any(all(word in rest for word in old) for rest in rests), line


def test_the_methods_give_the_same_results(results):
    for name, found in write.results():
        if name.startswith("tvmin_dart"):  # it no longer ends worse than its start, which changes a few labels
            assert np.mean(found != results[name]) < 0.03, name
            continue
        if name == "fbp cone":  # its end slices no longer lose the rays that miss the detector
            assert error(found[1:-1], results[name][1:-1]) < 1e-4
            continue
        # Landweber's step comes from the operator's norm, which is an estimate.
        assert error(found, results[name]) < (2e-3 if name == "landweber cone" else 1e-4), name


@pytest.mark.parametrize("name", write.VOLUMES)
def test_a_volume_opens_and_serves_as_a_recipe(name):
    assert error(tg.reconstruct("scan.h5", out=name, resume=True, **write.SETTINGS), np.load("x.npy")) == 0
    assert error(tg.reconstruct("scan.h5", recipe=name), np.load("x.npy")) < 1e-5


@pytest.mark.parametrize("name", write.UNFINISHED | write.LATER)
def test_an_unfinished_run_resumes(name, results, caplog, monkeypatch):
    from tomogpu.run import resume

    if name not in results:
        pytest.skip("this release had no such run")
    offers = []
    monkeypatch.setattr(resume.Checkpoint, "offer", lambda self, state: offers.append(int(next(state)[1])))
    with caplog.at_level("INFO", "tomogpu"):
        found = tg.reconstruct("scan.h5", out=name, resume=True, **(write.UNFINISHED | write.LATER)[name])
    if name == "sure.npy":  # segment has another model of the beam
        assert "start anew" in caplog.text
        assert np.mean((found.labels > 0) != (results[name] > 0)) < 0.01
        return
    assert offers[:1] == [3] or "resuming after" in caplog.text
    assert error(getattr(found, "image", found), results[name]) < 1e-4


def test_a_step_that_a_release_knew_only_in_part_is_warned_of():
    if not Path("step.npy").exists() or sys.version_info[:2] != (3, 11):
        pytest.skip("this release had no steps, or its Python compiled them differently")
    with pytest.warns(UserWarning, match="did not note all the values"):
        found = tg.reconstruct("scan.h5", out="step.npy", steps=[write.scaled_by([1, 2])], resume=True)
    assert error(found, 3 * tg.reconstruct("scan.h5")) < 1e-5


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
