"""Grids that hold a part of the object, masks of one slice, and photon counts as weights."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import distance, error, turn
from tomogpu.simulate import Ellipsoid, project_exactly

POSE = {"source_axis": 120, "source_detector": 240, "pixel_size": 2}
BODY = [Ellipsoid(0.02, (0, 0), 18), Ellipsoid(0.02, (5, 4), 4)]
FAN = tg.FanBeam(turn(30), 48, **POSE)
ITERATIVE = [tg.sirt, tg.sart, tg.cgls, tg.tv, tg.fista, tg.mlem, tg.landweber]


@pytest.mark.parametrize("method", [*ITERATIVE, tg.art, tg.tsvd, tg.segment, tg.dart, tg.sdart, tg.tvmin_dart])
def test_a_region_is_warned_of_once(method):
    A = tg.Projector(FAN, tg.Grid((16, 16), offset=(3, 6)))
    levels = [] if method in [*ITERATIVE, tg.art, tg.tsvd] else [[0, 0.02]]
    with pytest.warns(UserWarning) as caught:
        method(A, project_exactly(BODY, FAN), *levels, 1)
    assert sum("grid cannot hold" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("beam", [FAN, tg.ParallelBeam(turn(40, np.pi, 0.3), 48)])
def test_an_object_that_juts_out_a_little_is_warned_of(beam):
    y = project_exactly(BODY, beam)
    tg.sirt(tg.Projector(beam, tg.Grid((36, 36))), y, 1)
    with pytest.warns(UserWarning, match="wider than it"):
        tg.sirt(tg.Projector(beam, tg.Grid((30, 28))), y, 1)


def test_a_few_slices_of_a_cone_are_warned_of(backend):
    beam = tg.ConeBeam(turn(12), (16, 48), **POSE)
    with pytest.warns(UserWarning, match="grid cannot hold"):
        tg.sirt(tg.Projector(beam, tg.Grid((4, 48, 48)), backend=backend), project_exactly(BODY, beam), 1)
    ball = project_exactly([Ellipsoid(1, (0, 0, 0), 7)], beam)
    tg.sirt(tg.Projector(beam, tg.Grid((14, 16, 16)), backend=backend), ball, 1)
    with pytest.warns(UserWarning, match="taller than it"):
        tg.sirt(tg.Projector(beam, tg.Grid((10, 16, 16)), backend=backend), ball, 1)


@pytest.mark.parametrize("seed", range(5))
def test_noise_uneven_air_and_other_slices_are_not_warned_of(seed):
    stack = tg.ParallelBeam(turn(20, np.pi), (16, 96))
    y = project_exactly(BODY, stack) + 0.02 + np.random.default_rng(seed).normal(0, 0.2, (20, 16, 96))
    for beam in stack, tg.geometry.vectors.shifted(stack, np.zeros((20, 2))):
        assert tg.sirt(tg.Projector(beam, tg.Grid((2, 38, 38), offset=(5, 0, 0))), y, 3).any()


def test_rays_without_a_weight_are_not_warned_of():
    y = project_exactly(BODY, beam := tg.ParallelBeam(turn(20, np.pi), 96))
    y[:, :10] = 9
    assert tg.sirt(tg.Projector(beam, tg.Grid((40, 40))), y, 3, weights=np.arange(96) >= 10).max() < 0.05


@pytest.mark.parametrize("method", [tg.sirt, tg.sart, tg.tv])
def test_a_mask_of_one_slice_serves_them_all(method, backend):
    A = tg.Projector(tg.ParallelBeam(turn(8, np.pi), (3, 12)), backend=backend)
    y, disc = A(np.ones((3, 12, 12))), distance(tg.Grid((12, 12))) < 5
    expected = method(A, y, 2, mask=np.stack([disc] * 3))
    for mask in disc, disc[None], A.xp.asarray(disc):
        assert np.array_equal(method(A, y, 2, mask=mask), expected)
    assert np.array_equal(A.restrict(disc).T(y), A.T(y) * disc)


@pytest.mark.parametrize("method", [tg.sart, tg.art])
@pytest.mark.parametrize("seed", range(6))
def test_photon_counts_as_weights_do_not_stall_a_thick_sample(seed, method):
    random = np.random.default_rng(seed)
    shapes = [Ellipsoid(1, (0, 0), random.uniform(15, 22, 2))]
    shapes += [Ellipsoid(random.uniform(-1, 2), random.uniform(-9, 9, 2), random.uniform(2, 5)) for _ in range(3)]
    A = tg.Projector(tg.ParallelBeam(turn(60, np.pi), 48) if seed % 2 else tg.FanBeam(turn(90), 48, **POSE))
    y = project_exactly(shapes, A.geometry)
    scale = random.uniform(4, 9) / y.max()
    counts = random.poisson(1e7 * np.exp(-scale * y))
    truth, y = scale * tg.simulate.rasterize(shapes, A.grid, samples=3), np.log(1e7 / counts)
    assert error(method(A, y, weights=counts), truth) < 1.3 * error(tg.sirt(A, y, weights=counts), truth)
