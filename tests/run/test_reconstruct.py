import json

import numpy as np
import pytest
import tifffile

import tomogpu as tg
from tests.support.cases import error
from tests.support.files import BEAM, SHAPES, TRUTH, exchange_file


@pytest.fixture
def scan(tmp_path):
    return exchange_file(tmp_path / "scan.h5")


def test_flats_darks_and_log(scan, backend):
    assert error(tg.reconstruct(scan, center=21, backend=backend), TRUTH) < 0.08


def test_selections(scan):
    whole = tg.reconstruct(scan, center=21)
    assert error(tg.reconstruct(scan, center=21, slices=slice(1, 3), size=20), whole[1:3, 10:30, 10:30]) < 1e-4
    assert error(tg.reconstruct(scan, center=21, views=slice(0, None, 2)), TRUTH) < 0.1
    coarse = tg.reconstruct(scan, center=21, voxel_size=2, slices=slice(1, 2))
    assert coarse.shape == (1, 20, 20)
    assert coarse[0, 9:13, 9:13].mean() == pytest.approx(0.03, rel=0.02)


def test_bad_pixels_are_repaired_and_counted(tmp_path):
    def spoil(datasets):
        datasets["data"][3, 1, 20], datasets["data"][4, 0, 5], datasets["data"][5, 0, 6] = 10, np.nan, np.inf
        datasets["data"][9, 3] = 0
        datasets["data_white"][:, 2, 17] = 50

    with pytest.warns(UserWarning, match="repaired 103 of"):
        x = tg.reconstruct(exchange_file(tmp_path / "scan.h5", spoil), center=21)
    assert error(x, TRUTH) < 0.08


def test_outputs_hold_the_result_and_its_record(scan, tmp_path):
    x = tg.reconstruct(scan, out=tmp_path / "x.tif", center=21, voxel_size=2)
    with tifffile.TiffFile(tmp_path / "x.tif") as file:
        assert np.array_equal(file.asarray(), x)
        assert file.imagej_metadata["spacing"] == 2
        assert file.pages[0].resolution == (0.5, 0.5)
        assert json.loads(file.imagej_metadata["Info"])["record_version"] == 2
    result = tg.reconstruct(scan, "dart", tmp_path / "x.npy", center=21, levels=[0, 0.03], iterations=1)
    assert np.array_equal(np.load(tmp_path / "x.npy"), result.labels)
    assert json.loads((tmp_path / "x.npy.json").read_text())["levels"] == pytest.approx([0, 0.03])


def test_a_failed_write_leaves_the_old_file(scan, tmp_path, monkeypatch):
    def fail(path, *_, **__):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "x.tif").write_bytes(b"old")
    monkeypatch.setattr(tifffile, "imwrite", fail)
    with pytest.raises(OSError, match=r"x\.tif: No space"):
        tg.reconstruct(scan, out=tmp_path / "x.tif", center=21, overwrite=True)
    assert (tmp_path / "x.tif").read_bytes() == b"old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.h5", "x.tif"]


def test_implausible_scans_are_announced(scan, tmp_path):
    with pytest.warns(UserWarning, match="span only 3.09°"):
        tg.reconstruct(scan, center=21, angles=np.deg2rad(BEAM.angles))
    with pytest.warns(UserWarning, match="--no-log"):
        tg.reconstruct(tg.Scan(projections=tg.simulate.project_exactly(SHAPES, BEAM) + 0.01, geometry=BEAM))
    blank = exchange_file(tmp_path / "blank.h5", lambda datasets: datasets.update(theta=np.zeros(60)))
    with pytest.raises(ValueError, match="pass --angles"):
        tg.reconstruct(blank)
    assert error(tg.reconstruct(blank, center=21, angles=BEAM.angles), TRUTH) < 0.08


@pytest.mark.parametrize("pixel", [1.0, 1e-10])
def test_a_slab_records_its_place_in_any_unit(pixel, tmp_path):
    beam = tg.ParallelBeam(BEAM.angles, (8, 6), pixel_size=pixel)
    scan = tg.Scan(projections=np.ones((60, 8, 6)), geometry=beam, logged=True, unit="µm")
    tg.reconstruct(scan, out=tmp_path / "x.tif", slices=slice(0, 2))
    with tifffile.TiffFile(tmp_path / "x.tif") as file:
        assert json.loads(file.imagej_metadata["Info"])["offset"] == pytest.approx([3 * pixel, 0, 0], rel=1e-6, abs=0)
