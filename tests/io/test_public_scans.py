import numpy as np
import pytest
import tifffile
from skimage.filters import threshold_otsu
from skimage.io import imread

import tomogpu as tg
from tests.support.files import run


def test_the_tooth_is_sharpest_at_its_centre(data, tmp_path):
    assert run("reconstruct", data / "tooth/tooth.h5", "--center", 296, "-o", tmp_path / "x.tif").exit_code == 0
    x = tifffile.imread(tmp_path / "x.tif")
    assert x.shape == (2, 640, 640)
    # A wrong centre smears each edge into arcs, which undershoot zero.
    for center in (292, 300):
        assert x.min() > 0.9 * tg.reconstruct(data / "tooth/tooth.h5", center=center).min()


def test_a_helsinki_scan_matches_its_truth(data, tmp_path):
    scan = data / "htc2022/htc2022_ta_full.mat"
    assert run("reconstruct", scan, "--size", 512, "-o", tmp_path / "x.npy").exit_code == 0
    x = np.load(tmp_path / "x.npy").clip(0)
    truth = imread(data / "htc2022/htc2022_ta_full_recon_fbp_seg.png", as_gray=True) > 0
    assert np.corrcoef((x > threshold_otsu(x)).ravel(), truth.ravel())[0, 1] >= 0.99


@pytest.mark.parametrize(("name", "views"), [("ta_subsample73.mat", 61), ("htc2022_ta_sparse_example.mat", 121)])
def test_both_matlab_forms(data, name, views):
    scan = tg.load(data / "htc2022" / name)
    assert scan.projections.shape == (views, 560)
    assert (scan.geometry.source_axis, scan.geometry.pixel_size, scan.unit) == (410.66, 0.2, "mm")
    assert np.diff(scan.geometry.angles) == pytest.approx(np.deg2rad(0.5))
