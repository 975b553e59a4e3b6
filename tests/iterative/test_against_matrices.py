"""Each method against its formula on a dense matrix."""

import numpy as np
import pytest
import scipy.optimize

import tomogpu as tg
from tests.support.cases import GEOMETRIES, dense, error, noise, turn


@pytest.fixture(params=["fan", "cone"])
def case(request, backend):
    grid = tg.Grid((8, 8) if request.param == "fan" else (3, 5, 5), voxel_size=1.3)
    A = tg.Projector(GEOMETRIES[request.param](turn(9, start=0.1), 9), grid, backend=backend)
    matrix = dense(A)
    y = matrix @ np.abs(noise(grid.shape)).ravel() * (1 + 0.05 * noise(len(matrix), 1))
    return A, matrix, y, y.reshape(A.projection_shape)


def inverse(sums):
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)


def normalised_step(matrix, x, y, weights=1.0):
    weights = np.broadcast_to(weights, y.shape)
    return inverse(weights @ matrix) * (matrix.T @ (weights * inverse(matrix.sum(axis=1)) * (y - matrix @ x)))


def test_sirt(case):
    A, matrix, y, data = case
    weights, mask = np.abs(noise(data.shape, 2)), noise(A.volume_shape, 3) > -0.5
    start = np.abs(noise(A.volume_shape, 4)).clip(0.2, 1.5)
    free, x = mask.ravel(), start.ravel().astype(float)
    for _ in range(5):
        rest = y - matrix[:, ~free] @ x[~free]
        x[free] = np.clip(x[free] + 1.4 * normalised_step(matrix[:, free], x[free], rest, weights.ravel()), 0.2, 1.5)
    found = tg.sirt(A, data, 5, relaxation=1.4, x0=start, bounds=(0.2, 1.5), mask=mask, weights=weights)
    assert error(found.ravel(), x) < 1e-4


@pytest.mark.parametrize("order", ["sequential", [3, 8, 0, 5, 1, 7, 2, 6, 4]])
def test_sart(case, order):
    A, matrix, y, data = case
    x, blocks = np.zeros(matrix.shape[1]), np.arange(len(y)).reshape(9, -1)
    for view in list(range(9) if order == "sequential" else order) * 2:
        x += 0.7 * normalised_step(matrix[blocks[view]], x, y[blocks[view]])
    assert error(tg.sart(A, data, 2, order=order, relaxation=0.7).ravel(), x) < 1e-4


def test_sart_with_one_subset_is_sirt(case):
    A, _, _, data = case
    assert error(tg.sart(A, data, 3, subsets=1), tg.sirt(A, data, 3)) < 1e-5


def test_cgls_reaches_the_least_squares_solution_and_stays(case):
    A, matrix, y, data = case
    weights = np.abs(noise(data.shape, 2)) + 0.5
    root = np.sqrt(weights.ravel())
    expected = np.linalg.lstsq(matrix * root[:, None], y * root)[0]
    found = tg.cgls(A, data, 400, weights=weights).ravel()
    assert error(matrix @ found, matrix @ expected) < 1e-4


def test_cgls_with_a_tikhonov_term(case):
    A, matrix, y, data = case
    pull, prior = np.abs(noise(A.volume_shape, 2)) + 0.5, noise(A.volume_shape, 3)
    square = pull.ravel().astype(float) ** 2
    expected = np.linalg.solve(matrix.T @ matrix + np.diag(square), matrix.T @ y + square * prior.ravel())
    assert error(tg.cgls(A, data, 60, tikhonov=pull, prior=prior).ravel(), expected) < 1e-4


def test_cgls_with_bounds(case):
    A, matrix, y, data = case
    n = matrix.shape[1]
    expected = scipy.optimize.lsq_linear(np.r_[matrix, np.eye(n)], np.r_[y, np.zeros(n)], (0.3, 1.2), tol=1e-12).x
    assert error(tg.cgls(A, data, 80, tikhonov=1, bounds=(0.3, 1.2)).ravel(), expected) < 1e-3


def test_landweber(case):
    A, matrix, y, data = case
    x = np.zeros(matrix.shape[1])
    for _ in range(6):
        x += 1.5 / np.linalg.norm(matrix, 2) ** 2 * matrix.T @ (y - matrix @ x)
    assert error(tg.landweber(A, data, 6, relaxation=1.5).ravel(), x) < 1e-4


def kaczmarz(matrix, y, passes, relaxation, side=1):
    x = np.zeros(matrix.shape[1])
    for row, value in list(zip(matrix, y, strict=True)) * passes:
        x += relaxation * (value - row @ x) / max(row @ row, (side / 100) ** 2) * row
    return x


@pytest.mark.filterwarnings("ignore:ART takes one ray")
@pytest.mark.parametrize("side", [1.3, 0.5])
def test_art(case, side):
    A = tg.Projector(case[0].geometry, tg.Grid(case[0].volume_shape, voxel_size=side), backend=case[0].backend)
    matrix = dense(A)
    y = matrix @ np.abs(noise(matrix.shape[1]))
    found = tg.art(A, y.reshape(A.projection_shape), 2, order="sequential", relaxation=0.8)
    assert error(found.ravel(), kaczmarz(matrix, y, 2, 0.8, side)) < 1e-4


@pytest.mark.parametrize("weighting", ["length", "binary"])
@pytest.mark.parametrize("name", ["parallel", "fan"])
def test_art_has_the_intersection_lengths_of_astra(weighting, name):
    astra = pytest.importorskip("astra")
    A = tg.Projector(GEOMETRIES[name](turn(11, start=0.1), 8), tg.Grid((10, 10)))
    kind = ("parallel", 1.0) if name == "parallel" else ("fanflat", 1.5)
    beam = astra.create_proj_geom(*kind, 8, A.geometry.angles, *(24, 12) * (name == "fan"))
    peer = astra.create_projector("line" if name == "parallel" else "line_fanflat", beam, astra.create_vol_geom(10, 10))
    matrix = astra.matrix.get(astra.projector.matrix(peer)).toarray().astype(float)
    if weighting == "binary":
        matrix = (matrix > 0) * (matrix.sum(axis=1) / (matrix > 0).sum(axis=1))[:, None]
    y = matrix @ np.abs(noise(100))
    found = tg.art(A, y.reshape(11, 8), 2, weighting=weighting, order="sequential", relaxation=1)
    assert error(found.ravel(), kaczmarz(matrix, y, 2, 1)) < 1e-4


@pytest.mark.cuda
def test_art_says_that_it_runs_on_the_cpu():
    with pytest.warns(UserWarning, match="runs on the CPU"):
        tg.art(tg.Projector(tg.ParallelBeam([0], 4), backend="cuda"), np.ones((1, 4)), 1)


def test_sart_with_a_hamming_window(backend):
    A, t = tg.Projector(tg.ParallelBeam([0.4], 12), backend=backend), 0.4
    (y, x), data = A.grid.coordinates(), np.abs(noise((1, 12)))
    along, side = y * np.cos(t) - x * np.sin(t), x * np.cos(t) + y * np.sin(t)
    window = 0.54 + 0.46 * np.cos(np.pi * np.minimum(np.abs(along) / np.sqrt(np.maximum(36 - side**2, 1e-9)), 1))
    assert error(tg.sart(A, data, 1, window="hamming"), window * tg.sart(A, data, 1)) < 1e-4


@pytest.mark.long
def test_tsvd(case):
    A, matrix, y, data = case
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    rank = 10 + np.argmax(s[9:30] - s[10:31])
    assert error(tg.tsvd(A, data, rank).ravel(), vt[:rank].T @ (y @ u[:, :rank] / s[:rank])) < 1e-4
    assert error(tg.tsvd(A, data, rcond=0.05).ravel(), np.linalg.pinv(matrix, rcond=0.05) @ y) < 1e-4
    with pytest.raises(ValueError, match="limited to 8192 voxels"):
        tg.tsvd(tg.Projector(tg.ParallelBeam([0], 100)), np.zeros((1, 100)))


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.long
def test_tv_reaches_the_minimum_of_a_general_solver(case, isotropic):
    A, matrix, y, data = case
    shape, weights, weight = A.volume_shape, np.abs(noise(data.shape, 2)) + 0.5, 2.0
    units, w = np.eye(matrix.shape[1]).reshape(-1, *shape), weights.ravel()
    differences = np.array(
        [np.diff(units, axis=a, append=units.take([-1], a)).reshape(len(units), -1).T for a in range(1, units.ndim)]
    )

    def cost(x, smoothing=0.0):
        d, r = differences @ x, matrix @ x - y
        size = np.sqrt(((d**2).sum(axis=0) if isotropic else d**2) + smoothing**2 + 1e-300)
        gradient = matrix.T @ (w * r) + weight * np.einsum("aij,ai->j", differences, d / size)
        return w @ r**2 / 2 + weight * size.sum(), gradient

    best = np.zeros(len(units))
    for smoothing in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        options = {"ftol": 1e-15, "maxiter": 5000}
        best = scipy.optimize.minimize(
            cost, best, (smoothing,), jac=True, bounds=[(0.3, 1.4)] * len(best), options=options
        ).x
    found = tg.tv(A, data, 250, strength=weight, isotropic=isotropic, subsets=3, bounds=(0.3, 1.4), weights=weights)
    assert cost(found.ravel())[0] == pytest.approx(cost(best)[0], rel=1e-4)
    assert error(found.ravel(), best) < 2e-3
