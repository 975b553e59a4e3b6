import numpy as np
import pytest

import tomogpu as tg
from tomogpu.simulate import Ellipsoid, project_exactly, rasterize


def test_chords_of_a_turned_ellipse():
    shape = [Ellipsoid(2, (0, 0), (6, 3), 0.4)]
    y = project_exactly(shape, tg.ParallelBeam([0.4, 0.4 + np.pi / 2], 15))
    s = np.arange(15) - 7
    expected = [2 * 2 * b * np.sqrt(np.maximum(1 - (s / a) ** 2, 0)) for a, b in ((6, 3), (3, 6))]
    np.testing.assert_allclose(y, expected, atol=1e-5)


def test_a_cone_ray_through_a_ball():
    beam = tg.ConeBeam([0.0], (3, 3), source_axis=40, source_detector=80, pixel_size=8)
    # The top right pixel's ray passes through (4, 0, 4).
    assert project_exactly([Ellipsoid(1, (4, 0, 4), 1.5)], beam)[0].tolist() == [[0, 0, 3], [0, 0, 0], [0, 0, 0]]


def test_rasterized_volume_and_place():
    grid = tg.Grid((20, 24, 28), voxel_size=0.5)
    x = rasterize([Ellipsoid(1, (1, 2, -1), (4, 3, 2), 0.3)], grid, samples=3)
    assert x.sum() * 0.5**3 == pytest.approx(4 / 3 * np.pi * 24, rel=0.005)
    assert [(x * at).sum() / x.sum() for at in grid.coordinates()] == pytest.approx([-1, 2, 1], abs=0.01)
