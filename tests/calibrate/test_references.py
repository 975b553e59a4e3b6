"""Flats and darks that are faulty or change, and views without beam."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.discs import BEAM, DARK, FLAT, GAIN, Y, counts, exchange, miss, nxtomo
from tests.support.files import run
from tests.support.ordinary import told

TIME = np.linspace(0, 1, 90)[:, None, None]


def scan(views, flats=(FLAT,), darks=(DARK,)):
    return tg.Scan(projections=views, geometry=BEAM, flats=np.array(flats), darks=np.array(darks))


@pytest.mark.parametrize(
    ("flats", "darks", "message"),
    [
        ([FLAT, 0 * FLAT, FLAT, DARK], [DARK], "4 flats, those numbered 1, 3"),
        ([FLAT, counts()[0], FLAT], [DARK], "3 flats, those numbered 1 "),
        ([FLAT], [DARK, FLAT // 2, DARK, 0 * DARK], "4 darks, those numbered 1, 3"),
    ],
)
def test_faulty_frames_are_left_out(flats, darks, message):
    with pytest.warns(UserWarning, match=message):
        assert miss(tg.reconstruct(scan(counts(), flats, darks))) < 0.005


def test_noise_is_no_shadow_in_a_dim_flat():
    for seed in range(8):
        random = np.random.default_rng(seed)
        views, flats = random.poisson(60 * np.exp(-Y[:, :1])), random.poisson(60, (20, 1, Y.shape[2]))
        assert "references-left-out" not in told(tg.Scan(projections=views, flats=flats), angles=BEAM.angles)[1]


def test_dim_flats_are_noticed_without_air():
    y = tg.simulate.project_exactly([tg.simulate.Ellipsoid(0.01, (2, 1), (38, 34))], BEAM)
    assert "beam-changed" in told(scan(counts(y, 2.0)), pad="auto")[1]
    assert "beam-changed" not in told(scan(counts(y)), pad="auto")[1]


def test_swapped_references_are_refused():
    with pytest.raises(ValueError, match="swapped"):
        tg.reconstruct(scan(counts(), [DARK], [FLAT]))


def test_flats_before_and_after_are_interpolated(backend, tmp_path):
    change = 0.3 * np.cos(np.arange(64) / 7)
    frames = np.array([DARK, FLAT, *counts(beam=1 + TIME * change), counts(0, 1 + change)])
    path = nxtomo(tmp_path / "a.nx", frames=frames, keys=(2, 1, *[0] * 90, 1))
    assert miss(tg.reconstruct(path, center=33.2, backend=backend)) < 0.01


def test_a_beam_that_decays_is_followed_in_the_air(backend):
    decaying = scan(counts(beam=1 - 0.3 * TIME))
    assert miss(tg.reconstruct(decaying, backend=backend)) < 0.01
    assert miss(tg.reconstruct(decaying, follow_beam=False)) > 0.1


@pytest.mark.filterwarnings("ignore:the object is wider")
def test_a_monitor_serves_where_there_is_no_air(tmp_path):
    beam, y = 1 + 0.2 * np.sin(9 * TIME), Y + np.cos((np.arange(64) - 33.2) / 30)
    path = nxtomo(
        tmp_path / "a.nx", {"control/data": np.r_[0, 1, beam.ravel()]}, np.array([DARK, FLAT, *counts(y, beam)])
    )
    assert miss(tg.reconstruct(path, center=33.2), y=y) < 0.005


def test_views_without_beam_are_dropped_and_named(tmp_path):
    views = counts()
    views[20:23], views[60] = np.random.default_rng(0).poisson(300, (3, *GAIN.shape)), 0
    views[70] = FLAT
    kept = np.setdiff1d(np.arange(90), [5, 20, 21, 22, 60, 70])
    done = run("reconstruct", exchange(tmp_path / "a.h5", data=views), "-o", tmp_path / "x.npy", "--drop-views", "5:6")
    assert "views 20 to 22, 60, 70 had no beam" in done.stderr
    assert miss(np.load(tmp_path / "x.npy"), tg.ParallelBeam(BEAM.angles[kept], (8, 64), center=33.2), Y[kept]) < 0.02
    assert "are dropped" not in run("info", tmp_path / "a.h5", "--drop-views", "none").output
