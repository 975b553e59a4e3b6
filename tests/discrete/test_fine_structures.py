"""`segment` on parts that are mostly boundary: they are kept, or else warned of."""

import numpy as np
import pytest
import scipy.ndimage

import tomogpu as tg
from tests.support.cases import distance, turn
from tests.support.tube_parts import measured
from tomogpu.simulate import Ellipsoid, Tube, phantom, poisson_noise, project_finely


def foam(size, pores):
    """Return the scan of a disc that is half pores, and its labels."""
    A = tg.Projector(tg.ParallelBeam(turn(size * 3 // 4, np.pi), size))
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(A.volume_shape), pores)
    truth = (field > 0) & (distance(A.grid) < 0.45 * size)
    return A, poisson_noise(A(truth.astype(np.float32)) * (3 / size), 1e5), truth


@pytest.fixture
def coarse_search(monkeypatch):
    """Have a small image searched on voxels as much coarser as those of a large one."""
    monkeypatch.setattr("tomogpu.discrete.pyramid._WIDTH", 40)


def test_a_foam_is_not_taken_for_a_light_solid(coarse_search):
    A, y, truth = foam(160, 1.5)
    found = tg.segment(A, y, 2)
    assert np.mean(found.labels != truth) < 0.02
    assert found.levels[1] == pytest.approx(3 / 160, rel=0.1)


def test_a_foam_is_not_doubted_for_what_coarse_voxels_lose(coarse_search):
    A, y, truth = foam(160, 2.5)
    found = tg.segment(A, y, 2, confidence=True)
    assert np.mean(found.labels != truth) < 0.005
    assert found.confidence.mean() > 0.97


def test_bars_one_voxel_wide_are_kept():
    A = tg.Projector(tg.ParallelBeam(turn(60, np.pi), 100))
    found = tg.segment(A, project_finely("line-pairs", A), [0, 1], 30)
    assert np.array_equal(found.labels, phantom("line-pairs", A.grid))


def test_a_wall_that_is_too_faint_to_keep_is_warned_of():
    shapes = [Ellipsoid(1, (0, 0), 8), Ellipsoid(-1, (0, 0), 7.8), Ellipsoid(1, (0, 0), 3)]
    own = measured({"nylon": shapes}, Tube(120, {"Al": 1}), views=120, photons=5e3)
    with pytest.warns(UserWarning, match="lies between the levels"):
        found = tg.segment(own.A, own.y, 2, 25, confidence=True)
    lost = (own.shares[1] > 0.6) & (found.labels == 0)
    assert lost.sum() > 50
    assert np.mean(found.confidence[lost] < 0.95) > 0.9


@pytest.mark.filterwarnings("ignore:the scan does not determine")
def test_bars_that_no_view_shows_do_not_pass_for_a_solid_that_hardens():
    A = tg.Projector(tg.ParallelBeam(turn(60, np.pi / 3, start=np.pi / 3), 128))
    y = project_finely("line-pairs", A)
    with pytest.warns(UserWarning, match="as well as levels of 0, 0.[45]"):
        tg.segment(A, poisson_noise(y, 1e4, scale=y.max()), [0, 1], 25)
