import re

import numpy as np
import pytest
import tifffile
from skimage.filters import threshold_otsu
from skimage.io import imread

import tomogpu as tg
from tests.support.cases import distance
from tests.support.files import run
from tomogpu.io.angle_lists import read_angles


@pytest.mark.filterwarnings("ignore:the views fit far better with the centre")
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


def test_the_centres_of_measured_scans(data):
    neutron = ["neutron/sinogram_360_neutron_image.tif", "--angles", "0..360"]
    for (name, *flags), center in ((["tooth/tooth.h5"], 296), (neutron, 244.8)):
        found = re.search(r"found at column ([\d.]+)", run("info", data / name, *flags).stdout)
        assert float(found[1]) == pytest.approx(center, abs=0.7)


@pytest.mark.filterwarnings("ignore:repaired")
def test_the_neutron_scan_loses_its_rings(data):
    def rings(**options):
        path = data / "neutron/sinogram_360_neutron_image.tif"
        x = tg.reconstruct(path, angles=np.linspace(0, 2 * np.pi, 459), **options)
        assert np.isfinite(x).all()
        radius = np.round(distance(tg.Grid(x.shape))).astype(int)
        profile = np.array([np.median(x[radius == r]) for r in range(120)])
        return [np.abs(np.diff(profile[r - 3 : r + 4], 2)).max() for r in (69, 101)]

    assert np.all(np.array(rings(rings=True)) < 0.25 * np.array(rings()))  # the noise alone gives 0.1


def test_a_nexus_file_with_dangling_links(data):
    scan = tg.load(data / "nexus/k11-18014.nxs")
    assert (scan.projections.shape, len(scan.flats), len(scan.darks)) == ((3001, 22, 26), 100, 100)
    assert np.rad2deg(scan.geometry.angles[[0, -1]]) == pytest.approx([90, 270], abs=0.01)
    assert np.mean(scan.darks) < np.mean(scan.projections[:50]) < 1.05 * np.mean(scan.flats)


@pytest.mark.parametrize("name", ["TS_001.tlt", "TS_001.rawtlt"])
def test_tilt_files(data, name):
    assert np.rad2deg(read_angles(data / "tilts" / name)) == pytest.approx(np.loadtxt(data / "tilts" / name))


CYLINDER = {"source_axis": 30.87, "source_detector": 45.77, "pixel_size": 0.037026, "slices": slice(220, 260)}


@pytest.mark.long
def test_every_scan_is_described_and_reconstructed(data, tmp_path):
    flags = {"neutron": "--angles 0..360", "cylinder": "--angles 0:-360 --axis horizontal --bin 2 --beam parallel"}
    kinds = ("htc2022*/*.mat", "tooth/*.h5", "nexus/*.nxs", "zeiss/*.txrm", "neutron/*.tif")
    scans = [path for kind in kinds for path in data.glob(kind)]
    assert len(scans) >= 16
    for path in (*scans, data / "cylinder/frames"):
        own = flags.get(path.parent.name, "").split()
        assert run("info", path).exit_code == 0, path
        assert run("reconstruct", path, *own, "-o", tmp_path / "x.npy", "--overwrite").exit_code == 0, path
        assert 0 < np.load(tmp_path / "x.npy").std() < np.inf, path


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:there is no flat field", "ignore:the views do not show")
def test_a_measured_cone_beam_shows_its_lattice(data):
    def lattice(**settings):
        """The contrast of the strongest wave in the cylinder, whose lattice has a period of about 16 voxels."""
        inner = tg.reconstruct(data / "cylinder/frames", **CYLINDER, **settings).mean(axis=0)[111:239, 111:239]
        waves = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128, 1 / 128)] * 2))
        return np.abs(np.fft.fft2(inner))[(waves > 5) & (waves < 10)].max() / inner.sum()

    sharp = lattice(angles="0:-360", axis="horizontal")
    with pytest.warns(UserWarning, match="other direction"):
        assert lattice(angles="0:360", axis="horizontal") < 0.9 * sharp
    with pytest.warns(UserWarning, match="further left; check --center"):
        assert lattice(angles="0:-360", axis="horizontal", center=179) < 0.7 * sharp
    with pytest.warns(UserWarning, match="--axis horizontal"):
        lattice(angles="0:-360")
