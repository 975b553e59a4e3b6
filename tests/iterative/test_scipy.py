"""A projector as a matrix, and SciPy's matrices in the solvers."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tomogpu as tg
from tests.support.cases import dense, error, noise, projector

METHODS = [tg.sirt, tg.landweber, tg.cgls, tg.fista, tg.mlem, partial(tg.tsvd, rcond=0.05)]
KINDS = [scipy.sparse.csr_matrix, scipy.sparse.coo_array, aslinearoperator]


def test_the_matrix_product(backend):
    A = projector("fan", 5, 6, backend)
    matrix, x, y, several = dense(A), noise((6, 6)), noise((5, 6)), noise((36, 3))
    assert np.array_equal(A @ x, A(x))
    assert np.array_equal(A.T @ y, A.T(y))
    assert error(A.T @ (A @ x.ravel()), matrix.T @ matrix @ x.ravel()) < 1e-5
    assert error(A @ several, matrix @ several) < 1e-5
    assert isinstance(A @ A.xp.asarray(several), A.xp.ndarray)
    with pytest.raises(ValueError, match=r"shape \(35,\), but the grid has \(6, 6\)"):
        A @ np.ones(35)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_gives_the_projector_s_result(method, kind):
    A = projector("parallel", 9, 8, "cpu")
    y = A(np.abs(noise((8, 8))))
    passes = () if isinstance(method, partial) else (4,)
    found = method(kind(dense(A)), y.ravel(), *passes)
    assert found.shape == (64,)
    assert error(found, method(A, y, *passes).ravel()) < 2e-3


@pytest.mark.parametrize("kind", KINDS)
def test_the_arrays_give_a_matrix_its_shapes(kind):
    A = projector("parallel", 9, 8, "cpu")
    y, matrix, start = A(np.abs(noise((8, 8)))), kind(dense(A)), np.zeros((8, 8))
    assert error(tg.sart(matrix, y, 2, order="sequential", x0=start), tg.sart(A, y, 2, order="sequential")) < 1e-4
    assert error(tg.tv(matrix, y, 30, strength=1, subsets=1, x0=start), tg.tv(A, y, 30, strength=1, subsets=1)) < 1e-3
    assert error(tg.sirt(matrix, y=y, mask=np.eye(8) == 0), tg.sirt(A, y, mask=np.eye(8) == 0)) < 1e-4
    with pytest.warns(UserWarning, match="one flat vector"):
        tg.tv(matrix, y, 1)
    with pytest.raises(ValueError, match="view by view"):
        tg.sart(matrix, y.ravel())


def test_a_faulty_matrix_is_named():
    matrix = scipy.sparse.eye(4, 3)
    with pytest.raises(ValueError, match=r"y has shape \(5,\), but A has 4 rows"):
        tg.cgls(matrix, np.ones(5))
    with pytest.raises(ValueError, match=r"x0 has shape \(2, 2\), but A has 3 columns"):
        tg.cgls(matrix, np.ones(4), x0=np.ones((2, 2)))
    with pytest.raises(TypeError, match="real matrix"):
        tg.cgls(1j * matrix, np.ones(4))
    with pytest.raises(TypeError, match="give it an rmatvec"):
        tg.cgls(LinearOperator((4, 3), matvec=matrix.dot), np.ones(4))
