import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import noise
from tomogpu import metrics


def test_distances():
    x, truth = [[3, 4], [0, 0]], [[0, 0], [0, 0.0]]
    assert (metrics.rmse(x, truth), metrics.l1(x, truth), metrics.linf(x, truth)) == (2.5, 7, 4)
    assert metrics.relative_error([3, 5], [3, 4]) == pytest.approx(0.2)
    A = tg.Projector(tg.ParallelBeam([0], 2))
    assert metrics.projection_error(A, x, [[1, 2]]) == pytest.approx(2)
    with pytest.raises(ValueError, match="same shape"):
        metrics.rmse([1, 2], [[1, 2]])


def test_ssim_ignores_the_unit():
    truth = tg.simulate.phantom("square", tg.Grid((32, 32)))
    x = truth + 0.05 * noise(truth.shape)
    assert metrics.ssim(truth, truth) == pytest.approx(1)
    assert metrics.ssim(1e-6 * x, 1e-6 * truth) == pytest.approx(metrics.ssim(x, truth), rel=1e-4)
    assert metrics.ssim(x, truth) < 0.9


def test_classes():
    a = noise(1000) > 0.3
    b = a ^ (noise(1000, 1) > 1)
    assert metrics.mcc(b, a) == pytest.approx(np.corrcoef(a, b)[0, 1])
    assert metrics.misclassified(b, a) == np.mean(a != b)
    assert metrics.mcc(np.zeros(1000), a) == 0
    assert metrics.misclassified([0.01, 0.03, 0.019], [0, 0.04, 0.04]) == pytest.approx(1 / 3)
    assert metrics.misclassified([0, 2, 1], [0, 1, 1]) == pytest.approx(1 / 3)
    assert (metrics.misclassified([0, 99], [0, 100]), metrics.misclassified([0, 0.02], [0, 0])) == (0, 0.5)
    assert metrics.mcc([0, 1, 2, 2], [0, 1, 2, 2]) == pytest.approx(1)
