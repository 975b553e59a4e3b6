"""The plain solvers on operators that are not projectors, and the two methods that are written on the protocol."""

from functools import partial

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize

import tomogpu as tg
from tests.support.cases import dense, error, noise, projector

SOLVERS = [tg.sirt, tg.landweber, tg.cgls, partial(tg.tv, strength=1e-6), tg.fista, tg.mlem]


class Dense:
    def __init__(self, matrix, volume_shape=None, projection_shape=None):
        self.matrix, self.projection_shape = matrix, projection_shape or matrix.shape[:1]
        self.volume_shape = volume_shape or matrix.shape[1:]

    def forward(self, x):
        return (self.matrix @ x.ravel()).reshape(self.projection_shape)

    def adjoint(self, y):
        return (y.ravel() @ self.matrix).reshape(self.volume_shape)


class Wrapped:
    def __init__(self, A):
        self.forward, self.adjoint, self.xp = A.forward, A.adjoint, A.xp
        self.volume_shape, self.projection_shape = A.volume_shape, A.projection_shape


def test_call_transpose_and_namespace(backend):
    A = projector("fan", 5, 8, backend)
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    assert np.array_equal(A(x), A.forward(x))
    assert np.array_equal(A.T(y), A.adjoint(y))
    assert A.T.T is A
    assert isinstance(A, tg.Operator) and isinstance(A.T, tg.Operator) and not isinstance(x, tg.Operator)
    assert isinstance(A(A.xp.asarray(x)), A.xp.ndarray)
    assert A.xp.__name__ == ("cupy" if backend == "cuda" else "numpy")


@pytest.mark.parametrize("method", [*SOLVERS[:3], partial(tg.tv, subsets=3), tg.fista, partial(tg.mlem, subsets=3)])
def test_a_wrapped_projector_gives_the_projector_s_result(method, backend):
    A = tg.Projector(tg.ParallelBeam(np.arange(9) * np.pi / 9, 12), backend=backend)
    y = A(np.abs(noise(A.volume_shape)))
    assert error(method(Wrapped(A), y, 4), method(A, y, 4)) < 1e-4


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("shapes", [((12,), (60,)), ((3, 4), (5, 2, 2, 3))])
@pytest.mark.parametrize("signed", [False, True])
def test_a_dense_matrix_is_solved(method, shapes, signed):
    matrix, x = noise((60, 12)).astype(float), 1 + np.abs(noise(shapes[0], 1))
    A = Dense(matrix if signed else np.maximum(matrix - 0.5, 0), *shapes)
    if signed and method is tg.mlem:
        with pytest.raises(ValueError, match="negative entries"):
            method(A, np.abs(A.forward(x)))
        return
    assert error(method(A, A.forward(x), 600), x) < 2e-3


def test_masks_and_weights_on_any_operator():
    A, x, mask = Dense(noise((40, 12)).astype(float)), noise(12, 1), np.arange(12) % 3 > 0
    y, weights = A.forward(x), np.arange(40) > 4
    y[:5] = 99
    for method in SOLVERS[:3]:
        assert error(method(A, y, 400, mask=mask, x0=x * ~mask, weights=weights), x) < 1e-3


def test_a_subclass_is_solved_with_its_own_projection():
    class Doubled(tg.Projector):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    A = projector("parallel", 9, 8, "cpu")
    y = A(noise(A.volume_shape))
    assert error(2 * tg.cgls(Doubled(A.geometry), y, 3), tg.cgls(A, y, 3)) < 1e-4


def test_a_faulty_operator_is_named():
    A = Dense(noise((6, 4)))
    with pytest.raises(TypeError, match="lacks forward, adjoint"):
        tg.cgls(A.matrix, np.ones(6))
    with pytest.raises(TypeError, match="Projector"):
        tg.dart(A, np.ones(6), 2)
    A.adjoint = lambda y: 2 * y @ A.matrix
    with pytest.warns(UserWarning, match="not the transpose"):
        tg.cgls(A, np.ones(6))
    A.adjoint = lambda y: y
    with pytest.raises(ValueError, match=r"A.adjoint returns the shape \(6,\)"):
        tg.cgls(A, np.ones(6))


def test_the_norm_takes_ten_passes_once(monkeypatch):
    from tomogpu.operators.projection import Projection

    A, calls, real = projector("cone", 12, 10, "cpu"), [], Projection.adjoint
    monkeypatch.setattr(Projection, "adjoint", lambda *given: calls.append(1) or real(*given))
    assert A.norm() == pytest.approx(np.linalg.norm(dense(A), 2), rel=2e-3)
    assert len(calls) <= 10
    calls.clear()
    tg.landweber(A, np.ones(A.projection_shape), 2)
    assert len(calls) == 2
    assert A.subset([0]).norm() < A.norm() / 2


def test_fista_reaches_the_constrained_minimum_sooner_than_plain_steps(backend):
    A = projector("fan", 14, 8, backend)
    y = A(noise(A.volume_shape))
    best = scipy.optimize.nnls(dense(A), y.ravel())[0].reshape(8, 8)
    fast, plain = tg.fista(A, y, 150, lambda x, step: A.xp.maximum(x, 0)), tg.landweber(A, y, 150, bounds=(0, None))
    assert error(fast, best) < min(0.01, error(plain, best) / 3)


def test_fista_hands_its_step_to_any_denoiser(backend):
    A, steps = projector("parallel", 6, 8, backend), []

    def denoise(x, step):
        smooth = scipy.ndimage.gaussian_filter(x, 1)
        steps.append(step)
        return smooth

    y = noise(A.projection_shape)
    assert error(tg.fista(A, y, 1, denoise), scipy.ndimage.gaussian_filter(A.T(y), 1) / A.norm() ** 2) < 1e-5
    assert steps == [pytest.approx(A.norm() ** -2)]
    with pytest.raises(ValueError, match="prox must return the shape"):
        tg.fista(A, y, 1, lambda x, step: x[1:])


@pytest.mark.parametrize("subsets", [None, 3, 12])
def test_mlem_follows_its_formula(subsets, backend):
    A = tg.Projector(tg.ParallelBeam(np.arange(12) * np.pi / 12, 8), tg.Grid((6, 6)), backend=backend)
    blocks, y = dense(A).reshape(12, 8, 36), A(np.abs(noise((6, 6)))).astype(float)
    x, count = np.ones(36), subsets or 1
    for k in 2 * list(np.argsort(np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1))):
        matrix, data = blocks[k::count].reshape(-1, 36), y[k::count].ravel()
        sums = matrix.sum(axis=0)
        x *= np.where(sums > 0, data / np.maximum(matrix @ x, 1e-30) @ matrix / np.maximum(sums, 1e-30), 1)
    assert error(tg.mlem(A, y, 2, subsets).ravel(), x) < 1e-4
    with pytest.warns(UserWarning, match="negative"):
        assert tg.mlem(A, y - y.mean(), 2).min() >= 0


@pytest.mark.parametrize("method", [tg.fista, tg.mlem])
def test_a_callback_sees_the_residual_and_may_stop(method):
    A, seen = projector("fan", 9, 8, "cpu"), []
    y = A(np.abs(noise((8, 8))))
    x = method(A, y, 9, callback=lambda k, image, residual: seen.append(residual) or k == 3)
    assert np.array_equal(x, method(A, y, 3))
    assert seen[-1] == pytest.approx(np.linalg.norm(y - A(x)), rel=1e-4)
