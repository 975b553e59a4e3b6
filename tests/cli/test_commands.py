import json

import h5py
import numpy as np
import pytest
import tifffile
from skimage.io import imread

import tomogpu as tg
from tests.support.cases import error
from tests.support.files import TRUTH, exchange_file, run


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exchange_file("scan.h5")


def test_demo():
    result = run("demo")
    wrong = [float(line.split()[1].rstrip("%")) for line in result.stdout.splitlines()[:3]]
    assert wrong[0] > wrong[1] > wrong[2]
    assert imread("tomogpu-demo.png").std() > 10


@pytest.mark.parametrize(
    "method",
    [
        "fbp --filter hann",
        "sirt --iterations 60",
        "sart --iterations 2",
        "cgls --iterations 8",
        "mlem --subsets 5 --iterations 3",
    ],
)
def test_methods(method):
    result = run(*f"reconstruct scan.h5 -o x.npy --center 21 --slices 1:3 --method {method}".split())
    assert "100%" in result.stderr
    assert error(np.load("x.npy"), TRUTH[1:3]) < 0.15


def test_discrete_methods_write_labels_and_print_levels():
    flags = "--center 21 --views ::8 --method dart --levels 0,0.03 --iterations 5 -q"
    result = run(*f"reconstruct scan.h5 -o x.npy {flags}".split())
    assert "Levels: 0, 0.03" in result.stdout
    assert np.mean(np.load("x.npy") != (TRUTH > 0.015)) < 0.02


@pytest.mark.parametrize("method", ["segment", "dart --estimate pdm", "sdart", "tvmin_dart", "bart"])
def test_estimated_levels_are_recorded(method):
    run(*f"reconstruct scan.h5 -o x.tif --center 21 --views ::6 --levels 2 --iterations 5 --method {method}".split())
    with tifffile.TiffFile("x.tif") as file:
        assert json.loads(file.imagej_metadata["Info"])["levels"] == pytest.approx([0, 0.03], abs=0.001)
        assert np.mean(file.asarray() != (TRUTH > 0.015)) < 0.02


def test_angles_from_a_range_or_a_file():
    exchange_file("bare.h5", lambda datasets: datasets.pop("theta"))
    np.savetxt("angles.txt", np.arange(60) * 3)
    assert "--angles" in run("reconstruct", "bare.h5", "-o", "x.npy").stderr
    for angles in ("0:180", "angles.txt"):
        run("reconstruct", "bare.h5", "-o", "x.npy", "--center", 21, "--angles", angles, "--overwrite")
        assert error(np.load("x.npy"), TRUTH) < 0.08


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.h5 -o x.tif", "No such file"),
        ("cut.h5 -o x.tif", "cannot read cut.h5"),
        ("old.tif -o x.tif", "not a readable TIFF"),
        ("cut.mat -o x.tif", "not a readable MATLAB file"),
        ("short.h5 -o x.tif", "60 views, but there are 59 angles"),
        ("scan.h5 -o old.tif", "--overwrite"),
        ("scan.h5 -o x.jpg", "must end in"),
        ("scan.h5 -o nowhere/x.tif", "does not exist"),
        ("scan.h5 -o x.tif --center 99", "center must lie on the detector"),
        ("scan.h5 -o x.tif --center 21 --slices 9:12", "some of the 4"),
        ("scan.h5 -o x.tif --views a:b", "not a range"),
        ("scan.h5 -o x.tif --method dart", "needs --levels"),
        ("scan.h5 -o x.tif --iterations 5", "fbp has no option 'iterations'"),
    ],
)
def test_errors_are_one_message(arguments, message, tmp_path):
    (tmp_path / "old.tif").write_bytes(b"old")
    (tmp_path / "cut.mat").write_bytes(b"MATLAB 5.0")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "scan.h5").read_bytes()[:5000])
    exchange_file("short.h5", lambda datasets: datasets.update(theta=datasets["theta"][1:]))
    result = run("reconstruct", *arguments.split())
    assert result.exit_code != 0
    assert message in result.stderr
    assert not (tmp_path / "x.tif").exists()
    assert (tmp_path / "old.tif").read_bytes() == b"old"


@pytest.mark.parametrize(
    ("scan", "method"),
    [
        ("--center 20.5", "dfi"),
        ("--beam fan --photons 1e4 --rows 2", "tv --bounds 0: --iterations 20"),
        ("--beam cone --arc 220", "fbp"),
        ("--size 24", "tsvd"),
        ("", "art --iterations 3 --relaxation 0.2"),
        ("", "landweber"),
    ],
)
def test_a_simulated_scan_comes_back(scan, method):
    run(*f"simulate -o s.h5 --truth t.npy --phantom blob --size 40 --views 60 {scan}".split())
    result = run(*f"reconstruct s.h5 -o x.npy -q --method {method}".split())
    assert not result.stderr
    assert tg.metrics.misclassified(np.load("x.npy"), np.load("t.npy")) < 0.015


def test_a_newer_scan_file_is_refused():
    run("simulate", "-o", "s.h5", "--size", 8)
    with h5py.File("s.h5", "r+") as file:
        file["exchange"].attrs["tomogpu_beam"] = '{"version": 2}'
    assert "newer tomogpu" in run("reconstruct", "s.h5", "-o", "x.npy").stderr
