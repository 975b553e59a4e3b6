"""No correction harms a scan that did not need it, and each still mends one that did."""

from dataclasses import replace

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error
from tests.support.ordinary import told
from tests.support.sound import CHOICES, CORRECTIONS, KINDS, MOTIONS, blur, harm, miss, sound, tried
from tomogpu.simulate import Ellipsoid, poisson_noise, project_exactly

MOST = 1.2
SLOW = {"align", "hardening", "scatter", "metal"}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_no_correction_and_no_pair_harms_a_sound_scan(kind):
    """The slow choices are shared out among the kinds, each of which also gets all corrections at once."""
    quick = [names for names in CHOICES if SLOW.isdisjoint(names)]
    slow = [names for names in CHOICES if names not in quick][list(KINDS).index(kind) :: len(KINDS)]
    case = sound(kind, 3)
    plain = tried(case)[0]
    ratios = {names: harm(case, plain, names) for names in (*quick, *slow, tuple(CORRECTIONS))}
    assert {names: ratio for names, ratio in ratios.items() if not ratio <= MOST} == {}


@pytest.mark.parametrize(
    ("kind", "seed", "name"),
    [
        ("offset", 0, "align"),
        ("wide", 0, "align"),
        ("wide", 0, "roll"),  # the ends of this half turn show a wrong centre
        ("few", 72, "roll"),  # and these too, with a small error
        ("fan", 0, "metal"),  # dense inclusions in a light core, at one energy
        ("fan", 12, "hardening"),  # a tube, whose wall passes for cupping
        ("fan", 4, "scatter"),
    ],
)
def test_a_correction_that_is_easily_misled(kind, seed, name):
    case = sound(kind, seed)
    assert harm(case, tried(case)[0], [name]) < 1.05


def test_a_beam_is_not_followed_in_matter_without_a_word():
    case = sound("wide", 0)
    volume, codes = tried(case, follow_beam=True)
    assert "air-unseen" in codes
    assert np.array_equal(volume, tried(case)[0])
    # The middle of a wide tube is as level as air.
    assert "air-unseen" in tried(sound("wide cone", 6), follow_beam=True)[1]


def test_steady_views_are_left_as_they_are():
    found = tg.calibrate(sound("few", 0).scan, align=True)
    assert not found.shifts.any()


def mended(kind, seed, motion):
    """Return the error of a sample that moves, without and with aligning, over that of a steady one."""
    steady, moving = sound(kind, seed), sound(kind, seed, MOTIONS[motion])
    least = miss(steady, tried(steady)[0])
    volume, codes = tried(moving, align=True)
    assert set(codes) <= {"align-drift-undecided"}
    return blur(moving, tried(moving)[0]) / least, blur(moving, volume) / least


def test_a_drift_in_an_offset_scan_is_mended():
    before, after = mended("offset", 2, "drift")
    assert after < MOST < 2 < before


def test_a_wide_object_that_sinks_is_lifted():
    before, after = mended("wide", 4, "drift")
    assert after < MOST < before


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "motion"),
    [
        ("half", "jump"),
        ("full", "shake"),
        ("fan", "drift"),
        ("cone", "jump"),
        ("short", "shake"),
        ("offset", "shake"),
        ("offset cone", "jump"),
        ("wide", "jump"),
    ],
)
def test_a_sample_that_moves_is_mended(kind, motion):
    before, after = mended(kind, 1, motion)
    assert after < MOST < before


@pytest.mark.parametrize(("kind", "seed"), [("offset", 1), pytest.param("offset cone", 0, marks=pytest.mark.long)])
def test_the_roll_of_an_offset_scan(kind, seed):
    found = tg.calibrate(sound(kind, seed, roll=np.deg2rad(1.5), shape=(40, 56)).scan)
    assert np.rad2deg(found.roll) == pytest.approx(1.5, abs=0.2)


def test_a_narrow_overlap_shows_the_roll_to_a_plain_run():
    assert "roll-suspected" in tried(sound("offset", 3, roll=np.deg2rad(-2), shape=(56, 72)))[1]


def test_rays_that_starve_at_one_energy_lose_their_weight():
    beam = tg.FanBeam(np.arange(120) * np.pi / 60, 64, source_axis=300, source_detector=300)
    y = project_exactly([Ellipsoid(0.01, (0, 0), 28), Ellipsoid(0.55, (10, 5), 5)], beam)
    scan = tg.Scan(projections=poisson_noise(y, 3e3), geometry=beam, logged=True)
    plain, calm = (tg.reconstruct(scan, metal=metal)[22:42, 12:26].std() for metal in (False, True))
    assert calm < 0.8 * plain


def noisy(shapes, degrees, center=63.5):
    """Return a scan whose pixels each average three rays."""
    beam = tg.ParallelBeam(np.deg2rad(degrees), 128, center=center)
    fine = tg.ParallelBeam(beam.angles, 384, pixel_size=1 / 3, center=3 * center + 1)
    y = project_exactly(shapes, fine).reshape(len(degrees), 128, 3).mean(axis=2)
    return tg.Scan(projections=poisson_noise(y, 8e4), geometry=beam, logged=True)


@pytest.mark.parametrize("passes", [np.arange(180).reshape(-1, 4).T.ravel(), np.tile(np.arange(0, 180, 2), 2)])
def test_rings_in_a_scan_of_several_passes(passes, fast_backend):
    scan = noisy([Ellipsoid(0.01, (2, -1), (48, 40)), Ellipsoid(0.02, (-5, 22), 4)], passes)
    wanted = told(scan)[0]
    striped = replace(scan, projections=scan.projections + np.float32(0.03) * (np.arange(128) == 80))
    assert error(told(striped, rings=True, backend=fast_backend)[0], wanted) < 0.3 * error(told(striped)[0], wanted)


@pytest.mark.parametrize(
    "shapes",
    [
        [Ellipsoid(0.02, (3, 8), (50, 5))],
        [Ellipsoid(0.05, (0, 0), (55, 3))],
        [Ellipsoid(0.03, (0, 0), 50), Ellipsoid(-0.03, (0, 0), 46)],
    ],
    ids=["plate", "thin plate", "tube"],
)
@pytest.mark.parametrize("center", [63.5, 65.2])
def test_plates_and_thin_walls_are_no_fault(shapes, center):
    plain, warned = told(scan := noisy(shapes, np.arange(180), center))
    assert not warned
    assert error(told(scan, rings=True)[0], plain) < 0.05
