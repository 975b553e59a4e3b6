"""The small copy of a scan that a correction may ask for."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error
from tests.support.files import simulated
from tomogpu.calibrate.estimators import calibrate
from tomogpu.calibrate.source import open_source
from tomogpu.run.coarse import Coarse
from tomogpu.run.corrections import corrected
from tomogpu.settings.recipe import Recipe


def steps_of(scan, **settings):
    recipe = Recipe(**settings)
    return corrected(calibrate(open_source(scan, recipe), recipe), recipe)


@pytest.mark.parametrize("name", ["parallel", "stack", "cone"])
def test_it_has_passed_the_steps_before_it(name, fast_backend):
    scan = simulated(name)
    coarse = Coarse(steps_of(scan, hardening=[2], views=slice(0, None, 2), backend=fast_backend), size=16)
    y, beam = tg.preprocess.bin_pixels(2 * scan.projections, scan.geometry, -(-max(scan.projections.shape[1:]) // 16))
    assert error(coarse.y, y[::2]) < 1e-5
    assert coarse.A.geometry == tg.Projector(beam, backend="numpy").subset(np.arange(0, 24, 2)).geometry


@pytest.mark.filterwarnings("ignore:the object is wider")
def test_a_slope_is_enlarged_to_itself():
    views, rows, columns = np.indices((6, 12, 20), np.float32)
    y = 100 * views + 3 * rows + columns
    scan = tg.Scan(projections=y, geometry=tg.ParallelBeam(np.arange(6) / 2, (12, 20)), logged=True)
    coarse = Coarse(steps_of(scan, drop_views=[1]), size=10)
    found = coarse.enlarged(coarse.y).at(np.array([2, 5]), slice(3, 9))
    np.testing.assert_allclose(found[..., 1:-1], y[[2, 5], 3:9, 1:-1], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:the object is wider")
def test_rows_that_fill_no_bin_are_seen():
    y = np.zeros((4, 15, 64), np.float32)
    y[:, 8:] = 1
    scan = tg.Scan(projections=y, geometry=tg.ParallelBeam(np.arange(4) / 2, (15, 64)), logged=True)
    assert Coarse(steps_of(scan), size=8).y.mean(axis=(0, 2)) == pytest.approx([0, 1])
