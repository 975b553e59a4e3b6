"""FBP of per-view vectors rests on the path that they describe, in whatever frame."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import tomogpu as tg
from tests.support.cases import distance, error, noise, turn
from tests.support.vectors import in_modules, moved, vectors_of
from tomogpu.analytic.fbp import add_transposed_fbp
from tomogpu.geometry.beams import poses_of
from tomogpu.operators.checked import binding_of
from tomogpu.simulate import Ellipsoid, project_exactly

POSE = {"source_axis": 90, "source_detector": 180, "pixel_size": 2}
ROD = [Ellipsoid(1, (3, -2), 11)]


def cone(rows=12, views=72, arc=2 * np.pi, **more):
    return tg.ConeBeam(turn(views, arc), (rows, 40), **POSE, **more)


def off_in_rod(beam, grid=None):
    """Return how far FBP is from 1, well inside the rod."""
    A = tg.Projector(beam, grid)
    x = tg.fbp(A, project_exactly(ROD, beam))
    plane = tg.Grid(A.grid.shape[-2:], voxel_size=A.grid.voxel_size[-2:], offset=A.grid.offset[-2:])
    return np.abs(x[..., distance(plane, (3, -2)) < 8] - 1).max()


@pytest.mark.parametrize("kind", ["cone", "parallel"])
@pytest.mark.parametrize("axis", [(90, 0, 0), (0, 90, 0), (4, 0, 0), (25, -40, 10)], ids=str)
def test_an_axis_in_any_direction(axis, kind, backend):
    beam = cone(24, 48) if kind == "cone" else tg.ParallelBeam(turn(36, np.pi), (24, 40))
    matrix, shift = Rotation.from_rotvec(axis, degrees=True).as_matrix(), np.array([70, -30, 200])
    y = project_exactly([Ellipsoid(1, (4, -3, 2), 7)], beam)
    A = tg.Projector(moved(beam, shift, matrix), tg.Grid((22, 23, 24), offset=shift[::-1]), backend=backend)
    x, away = tg.fbp(A, y), distance(A.grid, matrix @ (4, -3, 2) + shift)
    assert np.abs(x[away < 5] - 1).max() < 0.04
    assert np.abs(x[(away > 8.5) & (away < 10)]).mean() < 0.04


def test_the_default_grid_follows_an_axis_along_y():
    beam = moved(cone(), (5, 6, 7), np.eye(3)[[0, 2, 1]])
    assert tg.Projector(beam).grid == tg.Grid((40, 12, 40), offset=(7, 6, 5))


def test_a_helix_about_another_axis_is_refused():
    beam = moved(cone(8, 200, 8 * np.pi, pitch=6), turn=np.eye(3)[[0, 2, 1]])
    with pytest.raises(ValueError, match=r"axis must be z, and not \(0, 1, 0\)"):
        tg.fbp(tg.Projector(beam), np.zeros((200, 8, 40)))


TILINGS = {
    "side by side": ((12, 10), [(0, -15), (0, -5), (0, 5), (0, 15)]),
    "overlapping": ((12, 24), [(0, 8), (0, -8)]),
    "two by two": ((6, 20), [(-3, -10), (-3, 10), (3, -10), (3, 10)]),
}


@pytest.mark.parametrize("beam", [cone(views=24), cone(12, 20, 4.2), tg.ParallelBeam(turn(16, np.pi), (12, 40))])
@pytest.mark.parametrize("tiling", TILINGS)
def test_modules_give_the_image_of_the_whole_detector(tiling, beam, fast_backend):
    shapes, A = [Ellipsoid(1, (3, -2, 1), 25), Ellipsoid(1, (5, 5, 2), 4)], tg.Projector(beam)
    parts = in_modules(beam, *TILINGS[tiling])
    order = np.random.default_rng(0).permutation(len(parts.detector))
    B = tg.Projector(tg.Projector(parts).subset(order).geometry, backend=fast_backend)
    assert B.grid == A.grid
    assert error(tg.fbp(B, project_exactly(shapes, B.geometry)), tg.fbp(A, project_exactly(shapes, beam))) < 1e-3


def test_modules_on_an_arc():
    t, lean = (a.ravel() for a in np.meshgrid(turn(90), 2 * np.arctan(14 / 180) * np.r_[-1, 0, 1]))
    source = 90 * np.c_[np.sin(t), -np.cos(t)]
    ahead, across = np.c_[-np.sin(t + lean), np.cos(t + lean)], np.c_[np.cos(t + lean), np.sin(t + lean)]
    assert off_in_rod(tg.VectorBeam(14, source=source, detector=source + 180 * ahead, column_step=2 * across)) < 0.015


def test_parallel_modules_by_every_algorithm():
    beam = tg.ParallelBeam(turn(60, np.pi), 40)
    parts = in_modules(beam, 22, [(0, -9), (0, 9)])
    for method in tg.dfi, lambda A, y: tg.fbp(A, y, algorithm="fourier"):
        whole, joined = (method(tg.Projector(each), project_exactly(ROD, each)) for each in (beam, parts))
        assert error(joined, whole) < 1e-3


def test_a_missing_module_is_named():
    parts = in_modules(cone(), (6, 20), TILINGS["two by two"][1][:3])
    with pytest.warns(UserWarning, match="% of their rectangle out"):
        tg.fbp(tg.Projector(parts), project_exactly(ROD, parts))


@pytest.mark.parametrize("beam", [cone(views=24), tg.ParallelBeam(turn(16, np.pi), (12, 40))])
def test_modules_may_be_mounted_upside_down(beam):
    named = vectors_of(in_modules(beam, *TILINGS["two by two"]))
    named["column_step"][::2] *= -1
    named["row_step"][::2] *= -1
    found, expected = (
        tg.fbp(tg.Projector(each), project_exactly([Ellipsoid(1, (3, -2, 1), 9)], each))
        for each in (tg.VectorBeam((6, 20), **named), beam)
    )
    assert error(found, expected) < 1e-3


@pytest.mark.parametrize(("center", "where"), [(0.5, "0.5 pixels within"), (42, "3.0 pixels beyond")])
def test_an_axis_that_the_detector_hardly_sees_is_named(center, where):
    with pytest.warns(UserWarning, match=where):
        off_in_rod(moved(tg.ParallelBeam(turn(40), 40, center=center), (9, 9)))


def test_a_gap_between_modules_is_bridged_and_named():
    y, parts = project_exactly(ROD, cone()), in_modules(cone(), (12, 17), [(0, -11.5), (0, 11.5)])
    y[..., 16:24] = np.linspace(y[..., 16], y[..., 23], 8, axis=-1)
    with pytest.warns(UserWarning, match="leave 6 pixels out"):
        assert error(tg.fbp(tg.Projector(parts), project_exactly(ROD, parts)), tg.fbp(tg.Projector(cone()), y)) < 1e-3


@pytest.mark.parametrize("name", ["modules", "oblique"])
def test_the_transpose_is_exact(name, fast_backend):
    beam = in_modules(cone(views=6), *TILINGS["two by two"])
    beam = beam if name == "modules" else moved(cone(views=8), turn=Rotation.from_rotvec((0.5, 0.2, 0)).as_matrix())
    A = tg.Projector(beam, tg.Grid((9, 10, 11)), backend=fast_backend)
    x, y, backend = noise(A.volume_shape), noise(A.projection_shape, 1), binding_of(A).backend
    add_transposed_fbp(A, backend.asarray(x), out := A.xp.zeros(y.shape, np.float32), "ram-lak", 1.0)
    assert np.vdot(backend.to_host(out), y) == pytest.approx(np.vdot(x, tg.fbp(A, y)), rel=1e-3)


@pytest.mark.parametrize("rows", [1, 2, 5, 16])
def test_a_source_that_shakes_is_on_a_circle(rows):
    for seed in range(12):
        named = vectors_of(cone(rows, arc=4.2 if seed % 2 else 2 * np.pi))
        shake = np.random.default_rng(seed).normal(0, 0.4, (72, 3))
        named |= {name: named[name] + shake for name in ("source", "detector")}
        beam = tg.VectorBeam((rows, 40), **named)
        assert tg.Projector(beam).grid.offset[1:] == (0, 0)
        assert off_in_rod(beam, tg.Grid((rows, 40, 40))) < 0.05, seed


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_helix_that_shakes(shuffled):
    named = vectors_of(cone(12, 288, 8 * np.pi, pitch=9))
    random = np.random.default_rng(0)
    shake = random.normal(0, 0.3, (288, 3))
    named |= {name: named[name] + shake for name in ("source", "detector")}
    order = random.permutation(288) if shuffled else np.arange(288)
    A = tg.Projector(tg.VectorBeam((12, 40), **{name: values[order] for name, values in named.items()}))
    assert A.volume_shape == (27, 40, 40)
    x = tg.fbp(A, project_exactly([Ellipsoid(1, (2, 1, 18), 11)], A.geometry))
    assert np.abs(x[distance(A.grid, (2, 1, 18)) < 8] - 1).max() < 0.06


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("turning", [False, True])
def test_a_level_detector_is_as_good_as_one_that_faces_the_source(turning, parallel):
    t, shapes = turn(60), [Ellipsoid(1, (0, 0, 0), (12, 12, 2)), Ellipsoid(1, (4, 3, 0), 3)]
    facing = tg.ParallelBeam(t, (40, 40), tilt=0.7) if parallel else cone(40, 60, tilt=0.7)
    named, side, t = vectors_of(facing), 1 if parallel else 2, t * turning
    named["column_step"] = side * np.c_[np.cos(t), np.sin(t), 0 * t]
    named["row_step"] = side * np.c_[np.sin(t), -np.cos(t), 0 * t]
    grid = tg.Grid((5, 32, 32))
    truth = tg.simulate.rasterize(shapes, grid, samples=2)
    level, known = (
        tg.fbp(tg.Projector(beam, grid), project_exactly(shapes, beam))
        for beam in (tg.VectorBeam((56, 56), **named), facing)
    )
    assert error(level, truth) < 1.05 * error(known, truth)
    assert error(level, known) < 0.1


def _bent(change, beam=None):
    named = vectors_of(beam := beam or cone())
    named |= change(named, beam.angles[:, None])
    return tg.VectorBeam(beam.detector_shape, **named)


@pytest.mark.parametrize("waves", [2, 3, 5])
def test_a_source_near_a_circle_is_taken(waves):
    assert off_in_rod(_bent(lambda v, t: {"source": v["source"] * (1 + 0.09 * np.cos(waves * t))})) < 0.03


@pytest.mark.parametrize(
    ("beam", "miss"),
    [
        (_bent(lambda v, t: {"source": v["source"] * (1 + 0.2 * np.cos(2 * t))}), "varies by ±18, or 20.0%, over 10%"),
        (_bent(lambda v, t: {"source": v["source"] + np.cos(2 * t) * (0, 0, 20)}), "by 20 along the axis, or 22.2%"),
        (_bent(lambda v, t: {"detector": v["detector"] + np.cos(2 * t) * (0, 0, 12)}), "by 4.2 along the axis"),
        (
            _bent(lambda v, t: {"detector": v["detector"] + 18 * np.cos(36 * t) * v["column_step"]}),
            "by 18.0 across the axis.*share their source",
        ),
        (
            _bent(
                lambda v, t: {"direction": v["direction"] + np.cos(2 * t) * (0, 0, 0.2)},
                tg.ParallelBeam(turn(72), (12, 40)),
            ),
            "slant to the axis varies by ±11.3°",
        ),
    ],
)
def test_other_paths_are_refused_with_their_miss(beam, miss):
    assert tg.Projector(beam).grid.offset == (0, 0, 0)
    with pytest.raises(ValueError, match=f"{miss}.*use sirt"):
        tg.fbp(tg.Projector(beam), np.zeros(poses_of(beam).shape))


def test_a_run_takes_a_detector_on_its_side():
    named, shapes = vectors_of(beam := cone(30)), [Ellipsoid(0.05, (2, 1, 0), 9)]
    named["column_step"], named["row_step"] = named["row_step"], named["column_step"]
    y = project_exactly(shapes, beam)
    scan = tg.Scan(projections=y.swapaxes(1, 2), geometry=tg.VectorBeam((40, 30), **named), logged=True)
    assert error(tg.reconstruct(scan), tg.fbp(tg.Projector(beam), y)) < 1e-4


def test_a_run_takes_vectors_of_any_frame(tmp_path):
    beam, shapes = cone(16), [Ellipsoid(0.02, (3, -2, 1), 6), Ellipsoid(0.01, (0, 0), 14)]
    expected = tg.fbp(tg.Projector(beam), y := project_exactly(shapes, beam))
    scan = tg.Scan(projections=y, geometry=moved(beam, (300, -200, 50)), logged=True)
    assert error(tg.reconstruct(scan), expected) < 1e-4
    scan = tg.Scan(projections=y, geometry=moved(beam, (300, -200, 50), np.eye(3)[[0, 2, 1]]), logged=True)
    assert error(tg.reconstruct(scan, out=tmp_path / "x.npy", memory="400kB"), expected.swapaxes(0, 1)) < 1e-4
    parts = in_modules(beam, (16, 20), [(0, -10), (0, 10)])
    scan = tg.Scan(projections=project_exactly(shapes, parts), geometry=parts, logged=True)
    assert error(tg.reconstruct(scan), expected) < 1e-3
