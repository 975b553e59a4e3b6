"""Properties that every method must have."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import ball, distance, error, noise, projector, turn
from tomogpu.simulate import project_exactly

# Each takes the projector, the data and the object's attenuation.
METHODS = {
    "fbp": lambda A, y, mu: tg.fbp(A, y),
    "sirt": lambda A, y, mu: tg.sirt(A, y, 40),
    "sart": lambda A, y, mu: tg.sart(A, y, 3, relaxation=0.5),
    "cgls": lambda A, y, mu: tg.cgls(A, y, 5),
    "dfi": lambda A, y, mu: tg.dfi(A, y),
    "landweber": lambda A, y, mu: tg.landweber(A, y, 40),
    "fista": lambda A, y, mu: tg.fista(A, y, 20),
    "mlem": lambda A, y, mu: tg.mlem(A, y, 15),
    "art": lambda A, y, mu: tg.art(A, y, 2),
    "tv": lambda A, y, mu: tg.tv(A, y, 20, subsets=min(4, len(y))),
    "sdart": lambda A, y, mu: tg.sdart(A, y, [0, mu], 2, strength=0.3 * A.grid.voxel_size[-1]).image,
    "segment": lambda A, y, mu: tg.segment(A, y, [0, mu], 3).image,
    "dart": lambda A, y, mu: tg.dart(A, y, [0, mu], 2, solver="sirt").image,
}
pytestmark = pytest.mark.filterwarnings("ignore:ART takes one ray")
every_method = pytest.mark.parametrize(
    "method",
    [
        pytest.param(run, id=name, marks=[pytest.mark.long_on_cuda] * (name == "segment"))
        for name, run in METHODS.items()
    ],
)


@every_method
@pytest.mark.parametrize("sides", [(0.5, 0.5), (1, 1), (2, 2), (0.8, 1.6)])
def test_the_attenuation_does_not_depend_on_the_voxels(method, sides, backend):
    grid = tg.Grid([round(32 / side) for side in sides], voxel_size=sides)
    A = tg.Projector(tg.ParallelBeam(turn(24, np.pi), 32), grid, backend=backend)
    x = method(A, project_exactly(ball(A, 12, 0.03), A.geometry), 0.03)
    assert x[distance(grid) < 8].mean() == pytest.approx(0.03, rel=0.02)


@every_method
@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize("keep_data", [True, False])
def test_the_unit_of_length_does_not_matter(method, scale, keep_data, backend):
    def run(unit, mu):
        beam = tg.ParallelBeam(turn(12, np.pi), (3, 16), pixel_size=unit)
        A = tg.Projector(beam, backend=backend)
        return method(A, project_exactly(ball(A, 5.3 * unit, mu, (unit, 0, 0)), beam), mu) / mu

    assert error(run(scale, 1 / scale if keep_data else 1), run(1, 1)) < 2e-3


@every_method
def test_all_zero_data(method, backend):
    A = projector("parallel", 6, 10, backend)
    assert not method(A, np.zeros(A.projection_shape), 1).any()


@every_method
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_values_are_located(method, bad, backend):
    A = projector("stack", 6, 8, backend)
    y = noise(A.projection_shape)
    y[4, 2, 7] = bad
    with pytest.raises(ValueError, match=r"\(view, row, column\) = \(4, 2, 7\)"):
        method(A, y, 1)


@every_method
def test_a_single_view_of_a_single_slice_prints_nothing(method, backend, capfd):
    A = tg.Projector(tg.ParallelBeam([0.0], (1, 33)), backend=backend)
    x = method(A, 33 * (np.arange(33) < 12)[None, None], 1)
    assert x.shape == (1, 33, 33)
    assert x[..., :12].mean() > x[..., 12:].mean() + 0.5
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["fbp", "sirt", "sart", "cgls", "dfi", "art", "tv"])
def test_the_order_of_the_views_does_not_matter(name, backend):
    A, order = projector("parallel", 13, 12, backend), np.random.default_rng(0).permutation(13)
    y = A.forward(noise(A.volume_shape))
    assert error(METHODS[name](A.subset(order), y[order], 1), METHODS[name](A, y, 1)) < 1e-3
