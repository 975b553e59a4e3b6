"""One slice for each of several centres, and pixels with two sides."""

import numpy as np
import pytest
import tifffile

import tomogpu as tg
from tests.support.cases import error, turn
from tests.support.discs import BEAM, SHAPES, Y, exchange
from tests.support.files import run
from tomogpu.io import volumes
from tomogpu.web import settings
from tomogpu.web.folder import Folder
from tomogpu.web.scan import ScanPage, one_slice

SCAN = tg.Scan(projections=Y, geometry=BEAM, logged=True)
CONE = tg.ConeBeam(turn(60), (8, 64), center=33.2, source_axis=200, source_detector=220)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of the wrong centres that are given one by one
@pytest.mark.parametrize(
    ("beam", "more", "z"),
    [
        (BEAM, {}, 4),
        (BEAM, {"binning": 2, "pad": 5, "method": "sirt", "iterations": 2, "slices": slice(1, 2)}, 1),
        (CONE, {"slices": slice(-3, -2)}, 5),
    ],
)
def test_each_image_is_the_slice_of_its_centre(beam, more, z, fast_backend):
    scan = tg.Scan(projections=tg.simulate.project_exactly(SHAPES, beam), geometry=beam, logged=True)
    stack = tg.reconstruct(scan, center="31:34:1.5", backend=fast_backend, **more)
    for image, center in zip(stack, (31, 32.5, 34), strict=True):
        alone = tg.reconstruct(scan, center=center, backend=fast_backend, **more | {"slices": slice(z, z + 1)})
        assert error(image, alone[0]) < 1e-4


def test_the_files_say_which_centre_each_is(tmp_path):
    scan = exchange(tmp_path / "a.h5")
    for _ in range(2):
        made = run("reconstruct", scan, "-o", tmp_path / "slices", "--center", "32.2:34.2:0.25", "--overwrite")
        assert "32.2 + 0.25 k" in made.output
        assert "Warning" not in made.stderr
    files = sorted((tmp_path / "slices").glob("*.tif"))
    truth = tg.fbp(tg.Projector(BEAM), Y)[4]
    assert len(files) == 9
    assert min(files, key=lambda file: error(tifffile.imread(file), truth)).name == "center_0033.20.tif"

    tg.reconstruct(scan, out=tmp_path / "x.tif", recipe=tmp_path / "slices", dtype="uint8", preview=tmp_path / "x.png")
    with tifffile.TiffFile(tmp_path / "x.tif") as file:
        assert file.imagej_metadata["Labels"] == [path.stem for path in files]
    stack, record = volumes.opened(tmp_path / "x.tif")
    assert (record["centers"], record["slice"]) == (pytest.approx(32.2 + np.arange(9) / 4), 4)
    assert error(record["scale"]["offset"] + record["scale"]["slope"] * stack[4], truth) < 0.03


def test_a_sinogram_downwards_in_steps_of_one_with_its_events():
    heard = []
    scan = tg.Scan(projections=Y[:, 4], logged=True)
    stack = tg.reconstruct(scan, angles="0:180", center="35.2:33", on_event=heard.append)
    assert error(stack[2], tg.reconstruct(scan, angles="0:180", center=33.2)) < 1e-4
    assert [event.share for event in heard if event.name == "centres"] == pytest.approx([0, 1 / 3, 2 / 3, 1], abs=1e-5)
    assert [event.name for event in heard if event.kind == "stage"] == ["open", "calibrate", "prepare", "plan", "solve"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"center": "30:35:0"}, "such as 290:300:0.5"),
        ({"center": "30:nan:1"}, "such as 290:300:0.5"),
        ({"center": "30:30.2:1"}, "has 1"),
        ({"center": "30:35:1e-9"}, "2 to 2000"),
        ({"center": "60:70:1"}, "on the detector"),
        ({"slices": slice(2, 5)}, "selects 3"),
        ({"method": "segment", "levels": 2}, "gives labels"),
        ({"resume": True, "out": "x.npy"}, "leave out --resume"),
    ],
)
def test_sweeps_that_are_refused(keywords, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        tg.reconstruct(SCAN, **{"center": "30:35:1"} | keywords)


def test_the_other_commands_and_the_browser(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = exchange(tmp_path / "a.h5")
    assert "center 33.2" in run("info", scan, "--center", "30:35:1").output
    with pytest.raises(ValueError, match="only reconstruct"):
        tg.calibrate(scan, center="30:35:1")
    flags = {"center": "32:34:1", "pixel_size": "0.5,0.25", "layout": "view,row,column", "dataset": "exchange/data"}
    answer = ScanPage(Folder(tmp_path)).in_turn(one_slice, {"scan": "a.h5", "flags": flags})
    assert (answer["center"], answer["voxel"]) == (33, (0.25, 0.25))
    settings.save(Folder(tmp_path), {"path": "r.json", "flags": flags})
    assert settings.load(Folder(tmp_path), {"path": "r.json"})["flags"] == flags | {"method": "fbp"}


@pytest.mark.parametrize("text", ["2,1", "2x1"])
def test_a_pixel_s_height_and_width(text, tmp_path):
    sides = {"source_axis": 60, "source_detector": 70, "pixel_size": (2, 1)}
    beam = tg.ConeBeam(turn(60), (12, 64), **sides)
    np.save(tmp_path / "a.npy", y := tg.simulate.project_exactly(SHAPES, beam))
    flags = ["--angles", "0:360", "--source-axis", 60, "--source-detector", 70, "--center", 31.5, "--no-log"]
    run("reconstruct", tmp_path / "a.npy", "-o", tmp_path / "x.npy", *flags, "--pixel-size", text)
    volume, record = volumes.opened(tmp_path / "x.npy")
    assert record["voxel_size"] == pytest.approx(np.array([2, 1, 1]) * 6 / 7)
    assert error(volume[6], tg.fbp(tg.Projector(beam), y)[6]) < 0.02
    said = run("info", tmp_path / "a.npy", *flags, "--pixel-size", text).output
    assert "2 high and 1 wide" in said
    assert "voxels of 1.71429 x 0.857143 x 0.857143" in said
    for wrong in "1,2,3", "1,05":
        assert "a height and a width" in run("info", tmp_path / "a.npy", "--pixel-size", wrong).stderr
