import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import distance, error, noise, turn
from tomogpu.metrics import rmse
from tomogpu.simulate import project_exactly, rasterize, shepp_logan


@pytest.mark.parametrize(("size", "columns", "center"), [(96, 96, None), (95, 130, 52.3)])
def test_as_good_as_fbp_on_the_head(size, columns, center, backend):
    A = tg.Projector(tg.ParallelBeam(turn(150, np.pi), columns, center=center), tg.Grid((size, size)), backend=backend)
    shapes = shepp_logan(A.grid)
    y, truth = project_exactly(shapes, A.geometry), rasterize(shapes, A.grid, samples=3)
    x = tg.dfi(A, y)
    assert rmse(x, truth) < 1.1 * rmse(tg.fbp(A, y), truth)
    assert x.mean() == pytest.approx(truth.mean(), rel=0.003)


@pytest.mark.parametrize("arc", [np.pi, -2 * np.pi])
def test_a_gaussian_on_an_uneven_grid_off_centre(arc, backend):
    grid, center = tg.Grid((41, 60), voxel_size=(1.2, 0.7), offset=(3, -2)), (-4, 6)
    A = tg.Projector(tg.ParallelBeam(turn(90, arc), 80, center=42.7), grid, backend=backend)
    t = A.geometry.angles[:, None]
    side = np.arange(80) - 42.7 - center[0] * np.cos(t) - center[1] * np.sin(t)
    y = 5 * np.sqrt(2 * np.pi) * np.exp(-(side**2) / 50)
    assert np.abs(tg.dfi(A, y) - np.exp(-(distance(grid, center) ** 2) / 50)).max() < 0.005


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 37, 20), (9, 8, 45)])
def test_agrees_with_the_reference(shape, fast_backend):
    beam = tg.ParallelBeam(np.r_[turn(8), 0.1, 1.5, 4], (shape[0], 31))
    A, reference = (tg.Projector(beam, tg.Grid(shape), backend=name) for name in (fast_backend, "numpy"))
    y = noise(A.projection_shape)
    assert error(tg.dfi(A, y, "hann"), tg.dfi(reference, y, "hann")) < 1e-4


def test_refuses_a_fan():
    with pytest.raises(ValueError, match="use fbp"):
        tg.dfi(tg.Projector(tg.FanBeam([0], 8, source_axis=50, source_detector=90)), np.zeros((1, 8)))


@pytest.mark.parametrize(
    ("views", "rows", "columns", "plane"),
    [(21, 5, 37, None), (40, 3, 60, (45, 27)), (3, 2, 8, (5, 9)), (9, 4, 600, (540, 230))],
)
def test_the_kernels_for_stacks_agree_with_the_reference(views, rows, columns, plane):
    beam = tg.ParallelBeam(np.arange(views) * 2 * np.pi / views + 0.1, (rows, columns), center=columns / 2 + 1)
    grid, y = (
        plane and tg.Grid((rows, *plane), offset=(0, 2, 1)),
        np.random.default_rng(0).random((views, rows, columns)),
    )
    tuned, plain = (tg.dfi(tg.Projector(beam, grid, backend=name), y) for name in ("cpu", "numpy"))
    assert np.abs(tuned - plain).max() < 1e-4 * plain.std()


@pytest.mark.parametrize("grid", [(100, 1, 0), (32, 1, 0), (100, 0.2, 0), (96, 1, 60)], ids=str)
def test_a_region_within_a_wider_object(grid):
    beam, (size, side, offset) = tg.ParallelBeam(np.arange(400) * np.pi / 400, 256), grid
    y = tg.simulate.project_exactly([tg.simulate.Ellipsoid(1, (0, 0), 122)], beam)
    x = tg.dfi(tg.Projector(beam, tg.Grid((size, size), voxel_size=side, offset=(0, offset))), y)
    assert x.mean() == pytest.approx(1, abs=1e-3)
