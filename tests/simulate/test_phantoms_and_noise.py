import numpy as np
import pytest
import scipy.ndimage

import tomogpu as tg
from tests.support.cases import error, projector
from tomogpu import simulate


@pytest.mark.parametrize("name", simulate.PHANTOMS)
@pytest.mark.parametrize("kind", ["parallel", "cone"])
def test_a_finer_grid_shows_the_same_object(name, kind):
    A = projector(kind, 3, 100, "cpu")
    x = simulate.phantom(name, A.grid)
    assert (x.dtype, x.shape, x.min(), x.max()) == (np.float32, A.volume_shape, 0, 1)
    assert 0 < error(simulate.project_finely(name, A, factor=2), A.forward(x)) < 0.2


def test_what_the_phantoms_hold():
    def holes(name):
        return scipy.ndimage.label(simulate.phantom(name, grid) == 0)[1] - 1

    grid = tg.Grid((128, 128))
    assert (holes("blob"), holes("block"), holes("square")) == (1, 6, 0)
    assert np.unique(simulate.phantom("shepp-logan", grid)) == pytest.approx([0, 0.1, 0.2, 0.3, 0.4, 1])
    edges = np.flatnonzero(np.diff(simulate.phantom("line-pairs", grid)[64]))
    assert np.diff(edges)[::2].tolist() == np.repeat([1, 2, 3, 4, 5], 3).tolist()


def test_noise():
    y = np.tile([0.0, 3.0], (20000, 1))
    noisy = simulate.poisson_noise(y, 400, scale=3)
    assert noisy.std(axis=0) == pytest.approx(3 / np.sqrt(400 * np.exp([0, -1])), rel=0.03)
    assert noisy.mean(axis=0) == pytest.approx([0, 3], abs=0.02)
    assert error(simulate.gaussian_noise(y, 0.05), y) == pytest.approx(0.05)
    assert np.mean(simulate.salt_and_pepper_noise(y, 0.2) != y) == pytest.approx(0.1, rel=0.05)
    with pytest.warns(UserWarning, match="no photons"):
        simulate.poisson_noise(100 * y, 400)
