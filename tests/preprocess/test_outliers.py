"""Hits and faulty pixels go, and what follows the object stays."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import norm

import tomogpu as tg
from tests.support.cases import error, turn
from tests.support.hits import DETAILS, hit, rod
from tests.support.ordinary import told
from tests.support.stripes import sound
from tomogpu.preprocess import remove_outliers
from tomogpu.preprocess.outliers import Motion, without_hits


@pytest.mark.parametrize("detail", DETAILS)
@pytest.mark.parametrize(("views", "rows", "arc"), [(90, 12, 2 * np.pi), (24, 12, np.pi), (120, 1, np.pi)])
def test_details_stay_and_hits_go(detail, views, rows, arc):
    y, added = rod(7, detail, views, (rows, 96), arc)
    assert norm(remove_outliers(y) - y) < 0.15 * norm(added)
    spoiled = hit(7, y, 0.002)
    assert np.mean(np.abs(remove_outliers(spoiled) - y)[spoiled != y] < 0.15) > (0.5 if detail == "grains" else 0.8)


@pytest.mark.parametrize("scan", ["half", "offset"])
@pytest.mark.parametrize("rows", [1, 9])
def test_the_fringes_of_a_centred_tube_stay(scan, rows):
    for seed in range(4):
        case = sound(seed, "tube", scan, 128, 90, photons=1e5, blur=0.5, fringes=3)
        scan_of_rows = tg.Scan(
            projections=np.stack([case.y] * rows, 1),
            geometry=replace(case.beam, detector_shape=(rows, 128)),
            logged=True,
        )
        with warnings.catch_warnings(action="ignore"):
            assert error(tg.reconstruct(scan_of_rows, outliers=True), tg.reconstruct(scan_of_rows)) < 0.02


def test_a_slow_grain_of_one_pixel_stays(backend):
    beam = tg.ParallelBeam(turn(400, np.pi)[:40], (8, 32))
    y = tg.simulate.project_exactly([tg.simulate.Ellipsoid(0.2, (4.5, 0, 0.5), (1.05, 1.05, 0.8))], beam)
    y += np.random.default_rng(0).normal(0, 0.003, y.shape).astype("f4")
    own = tg.backends.select(backend)
    kept = own.to_host(without_hits(own, own.asarray(y), np.arange(40), Motion(2, 1), 8.0))
    assert np.abs(kept - y).max() < 0.05 < 0.3 < y.max()


def test_faulty_pixels_go():
    y, _ = rod(1, "pores", 60, (16, 96))
    spoiled = y.copy()
    spoiled[:, 3:6, 30:33] = 4
    spoiled[:, 9, 48] = -1
    spoiled[:, :, 60] = 3
    spoiled[20:35, 12, 20] = -1
    assert np.abs(remove_outliers(spoiled) - y).max() < 0.1


def scan_of(y, arc=np.pi):
    return tg.Scan(projections=y, geometry=tg.ParallelBeam(turn(len(y), arc), y.shape[1:]), logged=True)


@pytest.mark.parametrize("order", [np.arange(89) * 55 % 89, np.arange(88).reshape(-1, 4).T.ravel()])
def test_views_in_another_order_are_compared_by_angle(order, fast_backend, tmp_path):
    y = hit(3, rod(3, "pores", len(order), (8, 48), 2 * np.pi)[0], 0.003)
    in_turn = scan_of(y, 2 * np.pi)
    mixed = replace(in_turn, projections=y[order], geometry=replace(in_turn.geometry, angles=turn(len(y))[order]))
    wanted = told(in_turn, outliers=True)[0]
    assert error(told(in_turn)[0], wanted) > 0.05
    assert error(told(mixed, outliers=True, backend=fast_backend)[0], wanted) < 1e-3


def test_a_run_sees_the_views_beside_each_piece(fast_backend, tmp_path):
    y = hit(2, rod(2, "grains", 45, (14, 48), 2 * np.pi)[0])
    y[:, 4, 11] = 3
    wanted = tg.reconstruct(scan_of(remove_outliers(y), 2 * np.pi), backend="numpy")
    for k, memory in enumerate((None, "120kB")):
        x = tg.reconstruct(
            scan_of(y, 2 * np.pi), out=tmp_path / f"{k}.npy", outliers=True, memory=memory, backend=fast_backend
        )
        assert error(np.asarray(x), wanted) < 0.01


@pytest.mark.parametrize("rows", [1, 8])
def test_rings_are_removed_as_well_beside_outliers(rows):
    y, _ = rod(3, "pores", 120, (rows, 96))
    spoiled = y.copy()
    spoiled[..., 30] = -np.log(np.maximum(1.3 * np.exp(-y[..., 30]) - 0.35, 1e-3))
    spoiled[..., 58] += 0.2
    wanted = tg.reconstruct(scan_of(y))
    alone, both = (error(tg.reconstruct(scan_of(spoiled), rings=True, outliers=on), wanted) for on in (False, True))
    assert both < 1.05 * alone < 0.1 * error(told(scan_of(spoiled))[0], wanted)
