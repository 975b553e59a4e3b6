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
        x[free] = np.clip(
            x[free] + 1.4 * normalised_step(matrix[:, free], x[free], rest, weights.ravel()), 0.2, 1.5
        )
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
    expected = scipy.optimize.lsq_linear(
        np.r_[matrix, np.eye(n)], np.r_[y, np.zeros(n)], (0.3, 1.2), tol=1e-12
    ).x
    assert error(tg.cgls(A, data, 80, tikhonov=1, bounds=(0.3, 1.2)).ravel(), expected) < 1e-3
