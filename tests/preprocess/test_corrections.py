import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import GEOMETRIES, ball, distance, error, noise, turn
from tomogpu import preprocess
from tomogpu.simulate import project_exactly, shepp_logan

BEAM = tg.ParallelBeam(turn(120, np.pi), 128)
CLEAN = project_exactly(shepp_logan(tg.Grid((110, 110), offset=(3, 4))), BEAM) / 25
NOISY = CLEAN + 0.005 * noise(CLEAN.shape)


def test_normalize_and_log():
    counts = 10 + 90 * np.exp(-CLEAN)
    for flats in (100, np.full(128, 100), np.array([np.full(128, 90), np.full(128, 110)])):
        assert error(preprocess.minus_log(preprocess.normalize(counts, flats, 10)), CLEAN) < 1e-5
    counts[3, 60] = 5
    with pytest.warns(UserWarning, match="repaired 1 of"):
        assert error(preprocess.minus_log(preprocess.normalize(counts, 100, 10)), CLEAN) < 1e-3
    with pytest.raises(ValueError, match="flats has shape"):
        preprocess.normalize(counts, np.ones(5))


def test_outliers_go_and_edges_stay():
    spoiled = NOISY.copy()
    spoiled[:, 70], spoiled[9, 40] = 6, -3
    assert error(preprocess.remove_outliers(spoiled), CLEAN) < 0.03 < 0.3 < error(spoiled, CLEAN)
    assert np.mean(preprocess.remove_outliers(NOISY) != NOISY) < 0.003


def test_spots_go_and_wires_and_sheets_stay():
    y = 0.2 * np.sin(np.arange(128) / 20) + 0.005 * noise((40, 16, 128))
    y[:20, :, 30:33] += 1
    y[20:, 11:14] += 1
    spoiled = y.copy()
    for view, (row, column) in enumerate(np.random.default_rng(0).integers((0, 0), (6, 126), (40, 2))):
        spoiled[view, row : row + 3, column : column + 3] = -3
    left = np.abs(preprocess.remove_outliers(spoiled) - y) > 0.1
    assert left.sum() <= 3  # three spots in a line pass for a grain


def test_rings():
    spoiled = NOISY.copy()
    spoiled[:, [40, 77, 78]] += (0.15, -0.1, -0.1)
    spoiled[::4, 55] += 1
    assert error(preprocess.remove_rings(spoiled), CLEAN) < 0.25 * error(spoiled, CLEAN)
    assert error(preprocess.remove_rings(NOISY), CLEAN) < 0.02


def test_hardening():
    assert error(preprocess.correct_hardening(CLEAN, [1, 0.2, 0.1]), CLEAN + 0.2 * CLEAN**2 + 0.1 * CLEAN**3) < 1e-6


@pytest.mark.parametrize("name", ["parallel off centre", "curved fan", "cone off centre", "stack"])
def test_binning_keeps_the_object_in_place(name):
    beam = GEOMETRIES[name](turn(30), 50 if name != "stack" else 48)
    shapes = ball(tg.Projector(beam), 14, 1, (3, -2, 1))
    y, binned = preprocess.bin_pixels(project_exactly(shapes, beam), beam, 3)
    assert error(y, project_exactly(shapes, binned)) < 0.06
    scan = tg.Scan(projections=project_exactly(shapes, beam), geometry=beam, logged=True)
    assert error(tg.reconstruct(scan, binning=3), tg.fbp(tg.Projector(binned), y)) < 1e-4


@pytest.mark.parametrize("method", ["fbp", "sirt"])
@pytest.mark.filterwarnings("ignore:the object is wider")
def test_padding_flattens_an_object_wider_than_the_detector(method):
    beam = tg.ParallelBeam(turn(90, np.pi), 64)
    scan = tg.Scan(
        projections=project_exactly([tg.simulate.Ellipsoid(1, (0, 0), 50)], beam), geometry=beam, logged=True
    )
    inside = distance(tg.Grid((64, 64))) < 30
    plain, padded = (np.abs(tg.reconstruct(scan, method, pad=pad)[inside] - 1).max() for pad in (0, 18))
    assert padded < min(0.08, plain / 2)
