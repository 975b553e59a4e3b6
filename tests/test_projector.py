import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse.linalg

import tomogpu as tg
from tests.support.cases import GEOMETRIES, dense, distance, error, mismatch, noise, projector, turn

every_geometry = pytest.mark.parametrize("name", GEOMETRIES)


@every_geometry
def test_agrees_with_the_reference(name, fast_backend):
    A, reference = projector(name, 8, 19, fast_backend), projector(name, 8, 19, "numpy")
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    assert error(A.forward(x), reference.forward(x)) < 1e-4
    assert error(A.adjoint(y), reference.adjoint(y)) < 1e-4


@every_geometry
def test_adjoint_is_the_transpose(name, backend):
    assert mismatch(projector(name, 16, 18, backend)) < 1e-4


@every_geometry
def test_two_runs_give_the_same_bits(name, fast_backend):
    A = projector(name, 40, 24, fast_backend)
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    assert np.array_equal(A.forward(x), A.forward(x))
    assert np.array_equal(A.adjoint(y), A.adjoint(y))


@every_geometry
def test_projects_a_gaussian_to_its_line_integrals(name, backend):
    A, center, width = projector(name, 5, 40, backend), (1.5, -2.0, 1.0), 4.6
    center = center[: len(A.volume_shape)]
    # A Gaussian is a sum of nested balls, whose projections are exact.
    radii = np.linspace(0, 4.5 * width, 201)
    drops = -np.diff(np.exp(-(radii**2) / (2 * width**2)))
    balls = [tg.simulate.Ellipsoid(d, center, r) for d, r in zip(drops, radii[1:] - radii[1] / 2, strict=True)]
    x = np.exp(-(distance(A.grid, center) ** 2) / (2 * width**2))
    assert error(A.forward(x), tg.simulate.project_exactly(balls, A.geometry)) < 0.01


@pytest.mark.parametrize(("shape", "columns"), [((100, 100), 100), ((91, 104), 141)])
def test_agrees_with_astra(shape, columns, backend):
    astra = pytest.importorskip("astra")
    angles = turn(60, np.pi)
    A = tg.Projector(tg.ParallelBeam(angles, columns), tg.Grid(shape), backend=backend)
    beam = astra.create_proj_geom("parallel", 1.0, columns, angles)
    peer = astra.OpTomo(astra.create_projector("linear", beam, astra.create_vol_geom(*shape)))
    x, y = np.abs(noise(shape)), np.abs(noise(A.projection_shape))
    assert error(A.forward(x), peer.FP(x)) < 1e-4
    assert error(A.adjoint(y), peer.BP(y)) < 1e-4


def test_fan_has_the_orientation_of_astra():
    astra = pytest.importorskip("astra")
    A = projector("fan", 12, 64, "cpu")
    beam = astra.create_proj_geom("fanflat", 1.5, 64, A.geometry.angles, 192, 96)
    peer = astra.OpTomo(astra.create_projector("line_fanflat", beam, astra.create_vol_geom(64, 64)))
    x = np.exp(-(distance(A.grid, (9, 5)) ** 2) / 50).astype(np.float32)
    assert error(A.forward(x), peer.FP(x)) < 0.01


@pytest.mark.parametrize("shape", [(9, 9, 9), (8, 10, 12), (1, 9, 10)])
@pytest.mark.parametrize("cone", [False, True])
def test_a_bright_voxel_lands_where_the_conventions_put_it(shape, cone, backend):
    t, index = 0.5, (shape[0] // 3, 2, 6)
    z, y, x = ((n - 1) / 2 - i for n, i in zip(shape, index, strict=True))
    x = -x
    if cone:
        beam = tg.ConeBeam([t], (31, 41), source_axis=50, source_detector=100, center=22, center_row=14)
        zoom, row = 100 / (50 - x * np.sin(t) + y * np.cos(t)), 14
    else:
        beam, zoom, row = tg.ParallelBeam([t], (31, 41), pixel_size=0.5, center=22), 2, 15
    volume = np.zeros(shape)
    volume[index] = 1
    view = tg.Projector(beam, tg.Grid(shape), backend=backend).forward(volume)[0]
    centroid = [(view * at).sum() / view.sum() for at in np.indices(view.shape)]
    assert centroid == pytest.approx([row - zoom * z, 22 + zoom * (x * np.cos(t) + y * np.sin(t))], abs=0.1)


def test_roll_and_pitch_have_the_documented_signs():
    def centroid(**pose):
        beam = tg.ConeBeam([pose.pop("t", 0)], (21, 21), source_axis=1e4, source_detector=1e4, **pose)
        view = tg.Projector(beam, tg.Grid((1, 1, 1), offset=(0, 0, 6))).forward([[[1]]])[0]
        return [(view * at).sum() / view.sum() for at in np.indices(view.shape)]

    # The columns turn upwards, so a point to the right falls on a lower row. Likewise as the source rises.
    assert centroid(roll=0.5) == pytest.approx([10 + 6 * np.sin(0.5), 10 + 6 * np.cos(0.5)], abs=0.1)
    assert centroid(t=2 * np.pi, pitch=3) == pytest.approx([13, 16], abs=0.1)


@pytest.mark.parametrize("n", [12, 13])
@pytest.mark.parametrize("columns", [15, 16])
def test_rays_along_axes_diagonals_and_edges(n, columns, backend):
    cone = tg.ConeBeam(turn(8), (5, columns), source_axis=40, source_detector=40)
    for beam, shape in ((tg.ParallelBeam(turn(8), columns), (n, n)), (cone, (5, n, n))):
        A = tg.Projector(beam, tg.Grid(shape), backend=backend)
        y = A.forward(np.ones(shape))
        np.testing.assert_allclose(y, y[..., ::-1], atol=1e-4)
        np.testing.assert_allclose(y, np.roll(y, 2, axis=0), atol=1e-4)
        assert mismatch(A) < 1e-4


@pytest.mark.parametrize("name", ["stack", "fan stack", "cone", "rolled cone", "helix"])
def test_slabs_add_up_to_the_whole(name, backend):
    A = projector(name, 6, 15, backend)
    x = noise(A.volume_shape)
    slabs = (
        tg.Projector(A.geometry, tg.Grid((b - a, 15, 15), offset=((15 - a - b) / 2, 0, 0)), backend=backend).forward(
            x[a:b]
        )
        for a, b in itertools.pairwise((0, 4, 5, 15))
    )
    assert error(sum(slabs), A.forward(x)) < 1e-5


@pytest.mark.parametrize("name", ["parallel", "stack", "curved fan", "cone"])
def test_coarse_pixels_miss_no_voxel(name, backend):
    geometry = GEOMETRIES[name](turn(8), 6)
    A = tg.Projector(geometry, tg.Grid((12,) * (len(geometry.detector_shape) + 1), voxel_size=0.25), backend=backend)
    for view in range(2):
        seen = A.subset([view]).adjoint(np.ones((1, *geometry.detector_shape)))
        assert seen.min() > 0.4 * seen.mean()
    assert mismatch(A) < 1e-4


def test_rays_steeper_than_the_diagonal(backend):
    t = turn(7, 2.5, -1.2)
    along, up = np.c_[0 * t, np.cos(t), np.sin(t)], np.c_[0 * t, -np.sin(t), np.cos(t)]
    beam = tg.VectorBeam((14, 12), direction=along, detector=(0, 0, 0), column_step=(1, 0, 0), row_step=-up)
    A = tg.Projector(beam, tg.Grid((11, 13, 12)), backend=backend)
    # It is a stack that turns about x, with z as the slices' x.
    stack = tg.Projector(tg.ParallelBeam(t, (12, 14)), tg.Grid((12, 13, 11)), backend="numpy")
    x = noise(A.volume_shape)
    assert error(A.forward(x), stack.forward(x.transpose(2, 1, 0)).swapaxes(1, 2)) < 1e-4
    assert mismatch(A) < 1e-4


AWKWARD = {
    "transposed": np.asfortranarray,
    "reversed": lambda a: a[::-1].copy()[::-1],
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "read-only": lambda a: np.frombuffer(a.tobytes(), a.dtype).reshape(a.shape),
    "unaligned": lambda a: np.frombuffer(b" " + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
    "float64": lambda a: a.astype(float),
    "uint16": lambda a: a.astype(np.uint16),
    "big-endian": lambda a: a.astype(">f4"),
    "list": lambda a: a.tolist(),
}


@pytest.mark.parametrize("form", AWKWARD)
@pytest.mark.parametrize("name", ["fan", "stack", "cone", "rolled cone"])
def test_awkward_arrays_give_the_clean_result(form, name, backend):
    A = projector(name, 4, 9, backend)
    x, y = (np.round(9 * np.abs(noise(shape))) for shape in (A.volume_shape, A.projection_shape))
    for call, clean in ((A.forward, x), (A.adjoint, y), (lambda y: tg.fbp(A, y), y), (lambda y: tg.sirt(A, y, 1), y)):
        given = AWKWARD[form](clean.copy())
        result = call(given)
        assert result.dtype == np.float32
        assert np.array_equal(result, call(clean))
        assert np.array_equal(given, clean)


def test_out_receives_the_result(backend):
    A = tg.Projector(tg.ParallelBeam(turn(9), 9), backend=backend)
    x = noise((9, 9))
    for call in (A.forward, A.adjoint):
        for out in (np.full((9, 9), np.nan, np.float32), np.empty((9, 18), np.float32)[:, ::2]):
            assert call(x, out=out) is out
            assert np.array_equal(out, call(x))
        same = x.copy()
        assert np.array_equal(call(same, out=same), call(x))
    with pytest.raises(ValueError, match="out must be float32"):
        A.forward(x, out=np.empty((9, 9)))


@pytest.mark.parametrize("views", [slice(1, None, 3), [5, 0, 5], np.arange(8) > 4, -1])
@pytest.mark.parametrize("name", ["fan", "helix", "cone vectors"])
def test_subset(views, name, backend):
    A = projector(name, 8, 9, backend)
    x, part = noise(A.volume_shape), A.subset(views)
    assert error(part.forward(x), A.forward(x)[np.atleast_1d(np.arange(8)[views])]) < 1e-6
    assert error(tg.Projector(part.geometry, A.grid, backend=backend).forward(x), part.forward(x)) < 1e-6


def test_restrict_norm_and_linear_operator(backend):
    A = projector("fan", 7, 10, backend)
    matrix, mask = dense(A), noise((10, 10)) > 0
    x, y, part = noise((10, 10), 1), noise(A.projection_shape), A.restrict(mask)
    assert error(part.forward(x).ravel(), matrix @ (x * mask).ravel()) < 1e-5
    assert error(part.adjoint(y).ravel(), matrix.T @ y.ravel() * mask.ravel()) < 1e-5
    assert A.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-4)
    assert part.norm() == pytest.approx(np.linalg.norm(matrix * mask.ravel(), 2), rel=1e-4)
    assert A.restrict(np.zeros((10, 10), bool)).norm() == 0
    found = scipy.sparse.linalg.lsqr(A.as_linear_operator(), y.ravel(), damp=2)[0]
    assert error(found, np.linalg.solve(matrix.T @ matrix + 4 * np.eye(100), matrix.T @ y.ravel())) < 1e-3


def test_pickles(backend):
    A = projector("cone", 5, 8, backend).restrict(noise((8, 8, 8)) > 0).subset([1, 3])
    x = noise(A.volume_shape, 1)
    assert np.array_equal(A.forward(x), pickle.loads(pickle.dumps(A)).forward(x))


def test_wide_detector_and_thousands_of_views(fast_backend):
    wide = tg.Projector(tg.ParallelBeam([0.0, 0.3], 70_000), tg.Grid((4, 70_000)), backend=fast_backend)
    np.testing.assert_allclose(wide.forward(np.ones((4, 70_000)))[0], 4, rtol=1e-5)
    many = tg.Projector(tg.ParallelBeam(turn(70_000), 8), tg.Grid((4, 4)), backend=fast_backend)
    np.testing.assert_allclose(many.forward(np.ones((4, 4))).sum(axis=1), 16, rtol=0.05)
    np.testing.assert_allclose(many.adjoint(np.ones((70_000, 8))), 70_000, rtol=0.05)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((12, 5), "transposed"), ((4, 12), "4 views, but the geometry has 5 angles"), ((5, 1, 12), "has shape")],
)
def test_wrong_shapes_name_their_cause(shape, message):
    with pytest.raises(ValueError, match=message):
        projector("parallel", 5, 12, "cpu").adjoint(np.zeros(shape))


def test_other_bad_arguments(monkeypatch):
    A = projector("fan", 5, 12, "cpu")
    for call, message in (
        (lambda: A.forward(np.zeros((12, 12), complex)), "real numbers"),
        (lambda: A.forward(np.full((12, 12), 1e300)), "infinite in float32"),
        (lambda: A.subset([7]), "5 views"),
        (lambda: A.subset([]), "one or more"),
        (lambda: A.restrict(noise((12, 12))), "true and false"),
        (lambda: tg.Projector(A.geometry, (12, 12)), "tomogpu.Grid"),
        (lambda: tg.Projector(A.geometry, tg.Grid((2, 12, 12))), "does not fit"),
        (lambda: tg.Projector(A.geometry, tg.Grid((90, 90))), "reaches the source"),
        (lambda: tg.Projector(A.geometry, backend="gpu"), "backend must be one of"),
        (lambda: tg.fbp(A.geometry, np.zeros((5, 12))), "must be a tomogpu.Projector"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    monkeypatch.setenv("TOMOGPU_BACKEND", "numpy")
    assert tg.Projector(A.geometry).backend == "numpy"
