"""Integer outputs, and the coarser copies in OME-Zarr."""

import json

import numpy as np
import pytest
import tifffile
import zarr
from skimage.transform import downscale_local_mean

import tomogpu as tg
from tests.support.files import simulated
from tomogpu.io import volumes
from tomogpu.io.scaling import Scale


@pytest.mark.parametrize(
    ("name", "dtype"), [("x.tif", "uint16"), ("x.mrc", "uint8"), ("x.zarr", "uint16"), ("x", "uint8")]
)
def test_one_scale_for_all_slabs(name, dtype, tmp_path, caplog):
    caplog.set_level("INFO", "tomogpu")
    x = tg.reconstruct(scan := simulated("stack"))
    tg.reconstruct(scan, out=tmp_path / name, dtype=dtype, memory="200kB")
    stored, record = volumes.opened(tmp_path / name)
    offset, slope = record["scale"]["offset"], record["scale"]["slope"]
    assert "slabs" in caplog.text
    assert np.abs(offset + slope * np.asarray(stored) - x).max() < 0.52 * slope + 1e-7
    assert np.ptp(stored) == np.iinfo(dtype).max
    assert not list(tmp_path.glob("*.unfinished"))


def test_a_given_range_clips_and_reaches_imagej(tmp_path):
    x = tg.reconstruct(scan := simulated("parallel"))
    tg.reconstruct(scan, out=tmp_path / "x.tif", dtype="uint8", range=(0, 0.02))
    with tifffile.TiffFile(tmp_path / "x.tif") as file:
        assert np.abs(file.asarray() - (x * 255 / 0.02).clip(0, 255)).max() < 0.51
        assert file.imagej_metadata["c1"] == pytest.approx(0.02 / 255)
    with pytest.raises(ValueError, match="--dtype"):
        tg.reconstruct(scan, range=(0, 1))


def test_one_wild_voxel_does_not_set_the_range():
    volume = np.random.default_rng(0).random((4, 200, 200))
    volume[1, 2, 3] = 1e4
    assert 1 < Scale(volume, "uint8", None).high < 1.3


def test_coarser_copies(tmp_path):
    tg.reconstruct(simulated("stack"), out=tmp_path / "x.zarr", size=160, slices=slice(8, 16))
    group = zarr.open_group(tmp_path / "x.zarr", mode="r")
    levels = json.loads((tmp_path / "x.zarr/.zattrs").read_text())["multiscales"][0]["datasets"]
    assert [level["coordinateTransformations"][0]["scale"] for level in levels] == [[side] * 3 for side in (1, 2, 4)]
    assert group[levels[2]["path"]][...] == pytest.approx(downscale_local_mean(group["0"][...], 4), abs=1e-7)
