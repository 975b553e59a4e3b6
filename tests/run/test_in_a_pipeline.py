"""Counts one frame at a time, warnings in a loop over scans, and the paths that programs make up."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import tomogpu as tg
from tests.support.acquisition import DARK, DEGREES, FLAT, FRAMES, expected
from tests.support.cases import error
from tests.support.files import run
from tomogpu.io import volumes
from tomogpu.io.writers import tiff

BEAM = tg.ParallelBeam(np.deg2rad(DEGREES), (4, 32))
SCAN = tg.Scan(projections=FRAMES, flats=FLAT, darks=DARK, geometry=BEAM)


def test_a_live_reconstruction_takes_counts(backend):
    A = tg.Projector(BEAM, backend=backend)
    live = tg.LiveReconstruction(A, flats=[FLAT - 1, FLAT + 1], darks=100)
    with pytest.raises(ValueError, match="view 0 is mostly no brighter than the darks"):
        live.push(0, DARK)
    for view, frame in enumerate(FRAMES):
        live.push(view, A.xp.asarray(frame) if view % 2 == 0 else frame)
    assert error(live.result(), expected()) < 1e-5


def test_live_repairs_are_told_once():
    live, frames = tg.LiveReconstruction(tg.Projector(BEAM), flats=FLAT, darks=DARK), FRAMES.copy()
    frames[:, 1, 2] = 0
    for view, frame in enumerate(frames):
        live.push(view, frame)
    with pytest.warns(UserWarning, match="repaired 36 of"):
        assert error(live.result(), tg.reconstruct(replace(SCAN, projections=frames))) < 1e-5


@pytest.mark.parametrize(
    "frame", [FRAMES[0], FRAMES[0].astype("f4"), FRAMES[0] / FLAT], ids=["u2", "f4", "transmission"]
)
def test_counts_without_flats_are_warned_of(frame):
    with pytest.warns(UserWarning, match="pass flats="):
        tg.LiveReconstruction(tg.Projector(BEAM)).push(0, frame)


@pytest.mark.parametrize("flats", [FLAT, np.array([FLAT - 1, FLAT + 1])], ids=["one", "several"])
def test_one_frame_is_normalised_pixel_by_pixel(flats):
    found = tg.preprocess.normalize(FRAMES[3], flats, DARK)
    np.testing.assert_allclose(found, (FRAMES[3] - DARK) / (FLAT - DARK), rtol=1e-6)


@pytest.mark.parametrize("name", ["x.tif", "big.tif", "x.h5", "x.npy", "x.mrc", "x.zarr", "slices"])
def test_each_run_shows_its_warnings_and_records_them(name, tmp_path, monkeypatch):
    if name == "big.tif":
        monkeypatch.setattr(tiff, "_CLASSIC_TIFF_BYTES", 0)
    frames = FRAMES.copy()
    frames[3, 1, 2] = frames[20] = 0
    scan = tg.Scan(projections=frames, flats=FLAT, darks=DARK, geometry=BEAM)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        for _ in range(3):
            x = tg.reconstruct(scan, out=tmp_path / name, overwrite=True)
    stored, record = volumes.opened(tmp_path / name)
    assert [warning["code"] for warning in record["warnings"]] == ["views-dropped", "pixels-repaired"]
    assert [str(warning.message) for warning in shown] == 3 * [warning["text"] for warning in record["warnings"]]
    assert {warning.filename for warning in shown} == {__file__}
    assert np.array_equal(tifffile.imread(tmp_path / name) if name.endswith("tif") else stored[:], x)


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "latest.npy").symlink_to("disk/x.npy")
    (tmp_path / "slices").symlink_to("disk/empty")
    (tmp_path / "disk/empty").mkdir()
    for name in "latest.npy", "slices", "latest.npy":
        tg.reconstruct(SCAN, out=tmp_path / name, overwrite=True)
        assert (tmp_path / name).is_symlink()
    assert error(np.load(tmp_path / "disk/x.npy"), expected()) < 1e-5
    assert len(list(tmp_path.glob("disk/empty/*.tif"))) == 4


def test_the_present_folder_takes_the_slices_and_stays(tmp_path, monkeypatch):
    np.save(tmp_path / "y.npy", FRAMES)
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    for slices, count in ("0:4", 4), ("0:2", 2):
        assert not run(
            "reconstruct", "../y.npy", "-o", ".", "--angles", "0:180", "--slices", slices, "--overwrite"
        ).exit_code
        assert len(list(Path().glob("*.tif"))) == count
    assert sorted(path.name for path in tmp_path.iterdir()) == ["here", "y.npy"]


@pytest.mark.parametrize("name", ["run.2", "part_0.5mm", "sample.v2/"])
def test_a_folder_may_have_a_dot_in_its_name(name, tmp_path):
    np.save(tmp_path / "y.npy", FRAMES)
    run("reconstruct", tmp_path / "y.npy", "-o", f"{tmp_path}/{name}", "--angles", "0:180", "--preview")
    assert len(list((tmp_path / name).glob("*.tif"))) == 4
    assert (tmp_path / f"{name.strip('/')}.png").exists()


def test_a_pattern_under_a_folder_with_brackets(tmp_path):
    (folder := tmp_path / "scan [2]").mkdir()
    for k in 0, 1:
        tifffile.imwrite(folder / f"ob_{k}.tif", FLAT)
    scan = tg.Scan(projections=FRAMES, darks=DARK, geometry=BEAM)
    assert error(tg.reconstruct(scan, flats=folder / "ob_[01].tif"), expected()) < 1e-5
