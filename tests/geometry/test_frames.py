"""Nothing depends on the frame or the unit in which a scan's vectors are given."""

from types import SimpleNamespace

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, turn
from tests.support.vectors import moved, random_beam, vectors_of
from tomogpu.geometry.vectors import shifted
from tomogpu.simulate import Ellipsoid, project_exactly

QUARTER = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
# Each takes the attenuation of the first material too.
LINEAR = {
    "fbp": lambda A, y, level: tg.fbp(A, y),
    "tiled": lambda A, y, level: tg.fbp(A, y, algorithm="tiled"),
    **{
        method.__name__: lambda A, y, level, method=method: method(A, y, 4)
        for method in (tg.sirt, tg.landweber, tg.cgls, tg.fista, tg.mlem)
    },
    "sart": lambda A, y, level: tg.sart(A, y, 2, order="sequential"),
    "sart with a window": lambda A, y, level: tg.sart(A, y, 1, window="hamming", order="sequential"),
    "art": lambda A, y, level: tg.art(A, y, 1, order="sequential"),
}
# These take differences or random numbers along the array's axes, or order the views from one of them. A turn of the
# scan alone does not move those.
ALONG_AXES = {
    "sart": lambda A, y, level: tg.sart(A, y, 2),
    "sart by subsets": lambda A, y, level: tg.sart(A, y, 2, subsets=5),
    "art": lambda A, y, level: tg.art(A, y, 1),
    "tv": lambda A, y, level: tg.tv(A, y, 5),
    **{
        method.__name__: lambda A, y, level, method=method: method(A, y, level * np.arange(3), 2).image
        for method in (tg.dart, tg.sdart, tg.tvmin_dart, tg.bart, tg.segment)
    },
}


def scan_of(beam, random):
    grid = tg.Projector(beam).grid
    half = grid.shape[-1] * grid.voxel_size[-1] / 2
    inside = (0.2 * half, -0.1 * half, *grid.offset[:-2])
    shapes = [
        Ellipsoid(1 / half, (0, 0), (0.7 * half, 0.55 * half), random.uniform(0, 3)),
        Ellipsoid(1 / half, inside, half / 4),
    ]
    return project_exactly(shapes, beam), half


def seeds(quick, long):
    return pytest.mark.parametrize(
        "seeds", [range(quick), pytest.param(range(quick, long), marks=pytest.mark.long)], ids=str
    )


@seeds(25, 400)
def test_our_beams_as_vectors_keep_their_grid_and_image(seeds):
    for seed in seeds:
        beam = random_beam(random := np.random.default_rng(seed))
        A, B = tg.Projector(beam), tg.Projector(moved(beam))
        assert B.grid.shape == A.grid.shape, seed
        np.testing.assert_allclose(B.grid.voxel_size + B.grid.offset, A.grid.voxel_size + A.grid.offset, atol=1e-8)
        y = scan_of(beam, random)[0]
        assert error(tg.fbp(B, y), tg.fbp(A, y)) < 1e-4, seed


def _compare(seed, methods, turns):
    beam = random_beam(random := np.random.default_rng(seed), plain=seed % 3 > 0 or not turns)
    y, half = scan_of(beam, random)
    A = tg.Projector(moved(beam))
    scale, quarters = 10 ** random.uniform(-3, 3), random.integers(1, 4) * turns
    shift = scale * half * random.uniform(-20, 20, 3)
    B = tg.Projector(moved(beam, shift, np.linalg.matrix_power(QUARTER, quarters), scale))
    offset = scale * np.array(A.grid.offset) + shift[: len(A.volume_shape)][::-1]
    np.testing.assert_allclose(B.grid.offset, offset, atol=1e-5 * scale * half)
    np.testing.assert_allclose(B.grid.voxel_size, scale * np.array(A.grid.voxel_size), rtol=1e-6)
    is_parallel = len(beam.detector_shape) == 1 and isinstance(beam, tg.ParallelBeam)
    for name, method in (methods | ({"dfi": lambda A, y, level: tg.dfi(A, y)} if is_parallel else {})).items():
        found = scale * np.rot90(method(B, y, 1 / half / scale), -quarters, (-2, -1))
        assert error(found, method(A, y, 1 / half)) < 1e-3, (seed, name)


@pytest.mark.filterwarnings("ignore:the rays carry")
@seeds(6, 80)
def test_a_scan_and_its_grid_move_together(seeds):
    for seed in seeds:
        _compare(seed, LINEAR, turns=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@seeds(1, 8)
def test_a_shift_and_a_scale_change_no_other_method_either(seeds):
    for seed in seeds:
        _compare(seed + 2, ALONG_AXES, turns=False)


def test_tv_is_the_same_if_the_array_s_axes_turn_too():
    beam = tg.FanBeam(turn(14, 4.2), 32, source_axis=90, source_detector=180, pixel_size=2)
    A, B = tg.Projector(beam), tg.Projector(moved(beam, (50, 9, 0), QUARTER))
    shapes = {"volume_shape": A.volume_shape, "projection_shape": A.projection_shape, "grid": A.grid}
    turned = SimpleNamespace(forward=lambda x: B(np.rot90(x)), adjoint=lambda y: np.rot90(B.T(y), -1), **shapes)
    y = scan_of(beam, np.random.default_rng(0))[0]
    assert error(tg.tv(turned, y, 30, subsets=1), tg.tv(A, y, 30, subsets=1)) < 1e-3


def test_a_turn_by_any_angle_turns_the_image():
    beam = tg.FanBeam(turn(90, 4.2), 48, source_axis=90, source_detector=180, pixel_size=2, center=22)
    y = project_exactly([Ellipsoid(1, (5, 3), (14, 9), 0.4)], beam)
    for angle, point in zip(turn(7), np.random.default_rng(0).uniform(-14, 14, (7, 2)), strict=True):
        matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        there = tg.Grid((1, 1), offset=(matrix @ point + (40, -70))[::-1])
        here = tg.fbp(tg.Projector(beam, tg.Grid((1, 1), offset=point[::-1])), y)
        assert tg.fbp(tg.Projector(moved(beam, (40, -70), matrix), there), y) == pytest.approx(here, abs=1e-4)


def test_vectors_in_float32_keep_their_grid():
    beam = tg.ConeBeam(turn(50), (9, 30), source_axis=80, source_detector=240, center_row=1, roll=0.05)
    rounded = tg.VectorBeam((9, 30), **{name: v.astype(np.float32) for name, v in vectors_of(beam).items()})
    ours, theirs = tg.Projector(beam).grid, tg.Projector(rounded).grid
    assert theirs.offset == (pytest.approx(ours.offset[0]), 0, 0)


@pytest.mark.parametrize("arc", [0.2, np.pi, 2 * np.pi])
@pytest.mark.parametrize("pose", [{}, {"source_axis": 150, "source_detector": 150}], ids=["parallel", "cone"])
def test_shifts_of_the_views_leave_the_default_grid_where_it_is(pose, arc):
    beam = (tg.ConeBeam if pose else tg.ParallelBeam)(turn(40, arc), (20, 64), **pose)
    shifts = np.random.default_rng(0).normal(0, 1, (40, 2)) + np.linspace(-2, 2, 40)[:, None]
    grid = tg.Projector(shifted(beam, shifts)).grid
    assert (grid.shape, grid.offset) == ((20, 64, 64), (0, 0, 0))


def test_the_default_grid_of_a_detector_on_its_side():
    named = vectors_of(tg.ConeBeam(turn(20), (9, 30), source_axis=80, source_detector=80, pixel_size=(2, 1)))
    named["column_step"], named["row_step"] = named["row_step"], named["column_step"]
    assert tg.Projector(tg.VectorBeam((30, 9), **named)).grid == tg.Grid((9, 30, 30), voxel_size=(2, 1, 1))


def test_views_from_all_sides_get_a_grid_where_they_cross():
    ahead = np.random.default_rng(0).normal(size=(30, 3))
    ahead /= np.linalg.norm(ahead, axis=1, keepdims=True)
    across = np.cross(ahead, (1, 2, 3))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    at = np.array([400, 50, -60])
    steps = {"column_step": 2 * across, "row_step": 2 * np.cross(ahead, across)}
    beam = tg.VectorBeam((8, 10), source=at - 90 * ahead, detector=at + 90 * ahead, **steps)
    assert tg.Projector(beam).grid == tg.Grid((8, 10, 10), offset=(-60, 50, 400))
