import numpy as np
import pytest
import scipy.ndimage
from skimage.io import imread

import tomogpu as tg
from tests.support.cases import turn
from tests.support.objects import random_scan, thresholded_tv
from tomogpu.metrics import mcc, misclassified
from tomogpu.simulate import phantom, poisson_noise, project_finely

pytestmark = pytest.mark.filterwarnings("ignore:the scan does not determine")


@pytest.mark.parametrize(("name", "levels"), [("blob", [0, 1]), ("grains", [0, 0.5, 1])])
def test_beats_the_best_tv_under_noise(name, levels):
    A = tg.Projector(tg.ParallelBeam(turn(10, np.pi), 128))
    truth, y = phantom(name, A.grid), project_finely(name, A)
    y = poisson_noise(y, 1000, scale=y.max())
    best = min(misclassified(tg.tv(A, y, 50, strength=w, bounds=(0, 1)), truth) for w in (5, 10, 20, 40))
    assert misclassified(tg.segment(A, y, levels).image, truth) < best


@pytest.mark.parametrize(
    "beam",
    [
        tg.FanBeam(turn(40, 1.3), 171, source_axis=500, source_detector=500, curved=True),
        tg.ParallelBeam(turn(40, 1.3), (2, 171), center=83),
    ],
    ids=["curved fan", "thin stack"],
)
def test_finds_offset_and_hardening_on_a_short_arc(beam):
    A = tg.Projector(beam)
    paths = project_finely("block", A, factor=2) / 120
    y = poisson_noise(0.05 - np.log(0.6 * np.exp(-1.2 * paths) + 0.4 * np.exp(-3 * paths)), 1e5)
    assert mcc(tg.segment(A, y, 2, 25).labels, phantom("block", A.grid)) > 0.97


@pytest.mark.long_on_cuda
def test_a_volume_goes_from_coarse_to_fine(fast_backend, monkeypatch):
    monkeypatch.setattr("tomogpu.discrete.pyramid._VOLUME_WIDTH", 16)
    beam = tg.ConeBeam(turn(9), (21, 25), source_axis=80, source_detector=80)
    A, seen = tg.Projector(beam, backend=fast_backend), []
    truth = phantom("blob", A.grid)
    result = tg.segment(A, A.forward(truth), [0, 1], 10, callback=lambda i, x, r: seen.append(x.shape) or i == 8)
    assert seen == [A.volume_shape] * 8
    assert misclassified(result.image, truth) < 0.005


def test_a_measured_scan_from_twenty_views(data):
    result = tg.reconstruct(
        data / "htc2022/htc2022_tb_full.mat", "segment", levels=2, size=512, views=slice(0, 720, 36)
    )
    assert mcc(result.labels, imread(data / "htc2022/htc2022_tb_full_recon_fbp_seg.png", as_gray=True) > 0) > 0.98


def test_small_particles_keep_their_level():
    A = tg.Projector(tg.ParallelBeam(turn(30, np.pi), 64))
    truth = tg.simulate.rasterize([tg.simulate.Ellipsoid(1, (4, -7), 2)], A.grid)
    result = tg.segment(A, A.forward(truth), 2)
    assert np.array_equal(result.labels, truth)
    assert result.levels == pytest.approx([0, 1], abs=0.15)


def test_an_object_without_air_and_a_detector_with_dead_columns():
    A = tg.Projector(tg.ParallelBeam(turn(30, np.pi), 92), tg.Grid((64, 64)))
    truth, weights = phantom("block", A.grid), np.arange(92) % 4 > 0
    result = tg.segment(A, A.forward(0.5 + 0.5 * truth) * weights, 2, 20, weights=weights)
    assert misclassified(result.labels, truth) < 0.003
    assert result.levels == pytest.approx([0.5, 1], abs=0.03)


def test_air_that_a_short_arc_smears_is_still_air(data):
    path = data / "htc2022/htc2022_tb_full.mat"
    result = tg.reconstruct(path, "segment", levels=2, iterations=10, binning=4, size=128, views=slice(0, 121, 3))
    assert result.levels[0] == 0
    assert 0.035 < result.levels[1] < 0.06  # a thin layer's lies above the mean along the rays


@pytest.mark.long
def test_a_true_mask_leaves_air_at_zero():
    A = tg.Projector(tg.ParallelBeam(turn(60, np.pi / 2), 128))
    truth, y = phantom("block", A.grid), project_finely("block", A)
    masked, plain = (tg.segment(A, y, 2, mask=mask) for mask in (scipy.ndimage.binary_fill_holes(truth), None))
    assert masked.levels[0] == 0
    assert mcc(masked.labels, truth) > mcc(plain.labels, truth) - 0.01


@pytest.mark.long_on_cuda
def test_a_thin_tube_in_a_wide_field(fast_backend):
    A = tg.Projector(tg.ParallelBeam(np.deg2rad(np.linspace(-50, 50, 36)), 200), backend=fast_backend)
    tube = [tg.simulate.Ellipsoid(value, (31, -18), radius) for value, radius in ((1, 9), (-1, 5.5))]
    found = tg.segment(A, tg.simulate.project_exactly(tube, A.geometry), 2, 25)
    assert mcc(found.labels, tg.simulate.rasterize(tube, A.grid) > 0.5) > 0.9
    assert found.levels[1] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("case", [(5, 128), (38, 128), (202, 64, 3)], ids=str)
@pytest.mark.long
def test_rare_materials_get_their_own_levels(case):
    A, y, truth, levels = random_scan(*case)
    assert np.bincount(truth.ravel()).min() < 0.004 * truth.size
    told = np.mean(thresholded_tv(A, y, levels) != truth)
    assert np.mean(tg.segment(A, y, len(levels)).labels != truth) < 1.2 * told
