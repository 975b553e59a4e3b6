"""What a file leaves open is found rightly, or warned of with the flag that decides it."""

import json
import warnings

import mrcfile
import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import GEOMETRIES, turn
from tests.support.discs import BEAM, DEGREES, SHAPES, Y, exchange, miss
from tests.support.files import run
from tests.support.ordinary import ordinary, outcome
from tomogpu.simulate import Ellipsoid, project_exactly


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 600), marks=pytest.mark.long)], ids=str)
def test_ordinary_scans_give_the_right_image(seeds):
    warned = []
    errors = []
    for case in map(ordinary, seeds):
        result = outcome(case)
        # Only an open beam that nothing shows may be wrong, and only with its own warning.
        excused = case.unknown_beam and "flats-missing" in result.warnings
        errors.append(result.error_beyond_beam if excused else result.error)
        assert errors[-1] < 0.06 or "log-undecided" in result.warnings, case.about
        warned.append(bool(case.alarms(result.warnings)))
    assert np.median(errors) < 0.004
    assert sum(warned) <= max(0.02 * len(seeds), 1)


def found(views, tmp_path, **settings):
    """Return what is found in views of unknown kind, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scan = tg.Scan(projections=views, logged=None, center_known=False)
        tg.reconstruct(scan, out=tmp_path / "x.npy", overwrite=True, **settings)
    return json.loads((tmp_path / "x.npy.json").read_text())["found"], " ".join(str(w.message) for w in caught)


def test_half_acquisition_with_the_axis_near_the_edge(tmp_path):
    beam = tg.ParallelBeam(turn(180), 100, center=4.3)
    y = project_exactly(
        [Ellipsoid(0.01, (0, 0), 80), Ellipsoid(0.03, (30, 20), 15), Ellipsoid(0.03, (-50, 5), 9)], beam
    )
    decided, messages = found(y, tmp_path, angles="0:360")
    assert (decided["log"], decided["center"]) == (False, pytest.approx(4.3, abs=0.2))
    assert 160 <= int(messages.partition("--size ")[2].split()[0]) <= 192


@pytest.mark.parametrize("fault", ["vignetting", "borders"])
def test_counts_with_dark_edges(fault, tmp_path):
    across = np.abs(np.linspace(-1, 1, 64))
    light = 1 - 0.7 * across**2 if fault == "vignetting" else np.where(across > 0.9, 0.01, 1)
    decided, _ = found(np.round(9000 * light * np.exp(-Y / 2)).astype(np.uint16), tmp_path, angles="0:180")
    assert decided["log"]
    assert fault == "vignetting" or decided["center"] == pytest.approx(33.2, abs=0.2)


def test_angles_that_wrap(tmp_path):
    beam = tg.ParallelBeam(turn(90, np.pi, 5.0) % (2 * np.pi), (8, 64), center=29.4)
    assert found(project_exactly(SHAPES, beam), tmp_path, angles=beam.angles)[0]["center"] == pytest.approx(
        29.4, abs=0.2
    )


def test_no_centre_is_found_in_noise(tmp_path):
    decided, messages = found(np.random.default_rng(0).normal(0, 0.01, (90, 64)), tmp_path, angles="0:360", log=False)
    assert "center" not in decided
    assert "--center" in messages


def test_radians_of_many_turns(tmp_path):
    beam = tg.ParallelBeam(np.arange(90) * np.pi * (np.sqrt(5) - 1) / 2, (8, 64), center=33.2)
    y = project_exactly(SHAPES, beam)
    path = exchange(tmp_path / "a.h5", data=np.exp(-y), data_white=None, data_dark=None, theta=beam.angles)
    assert miss(tg.reconstruct(path), beam, y) < 0.03


@pytest.mark.parametrize(("angles", "message"), [("0:-360", "other direction"), ("0:180", "--angles|--center")])
def test_wrong_angles_are_warned_of(angles, message):
    beam = GEOMETRIES["fan"](turn(120), 64)
    shapes = [Ellipsoid(0.02, (2, -1), (26, 22)), Ellipsoid(0.1, (16, 8), 3), Ellipsoid(0.1, (-8, 14), 2)]
    scan = tg.Scan(projections=project_exactly(shapes, beam), geometry=beam, logged=True, center_known=False)
    with pytest.warns(UserWarning) as caught:
        tg.reconstruct(scan, angles=angles)
    assert any(word in str(warning.message) for warning in caught for word in message.split("|"))


def test_a_horizontal_axis():
    beam = tg.ParallelBeam(BEAM.angles, (40, 64), center=33.2)
    y = project_exactly(SHAPES, beam)
    scan = tg.Scan(projections=y.swapaxes(1, 2), logged=True, center_known=False)
    with pytest.warns(UserWarning, match="--axis horizontal"):
        tg.reconstruct(scan, angles="0:180")
    assert miss(tg.reconstruct(scan, angles="0:180", axis="horizontal"), beam, y) < 0.02


def test_an_offset_in_electron_data(tmp_path):
    beam = tg.ParallelBeam(BEAM.angles, (8, 64))
    y = 5000 * project_exactly(SHAPES, beam)
    mrcfile.write(tmp_path / "a.mrc", np.round(y - 31000).astype(np.int16))
    np.savetxt(tmp_path / "a.tlt", DEGREES)
    assert miss(tg.reconstruct(tmp_path / "a.mrc"), beam, y) < 0.005


def test_transmission_within_a_black_border(tmp_path):
    decided, _ = found(np.pad(np.exp(-Y), ((0, 0), (0, 0), (4, 4))), tmp_path, angles="0:180")
    assert (decided["log"], decided["lit_columns"]) == (True, [4, 68])


def test_line_integrals_beside_flats_of_one_are_warned_of(tmp_path):
    done = run("info", exchange(tmp_path / "a.h5", data=Y + 0.01, data_white=np.ones((1, 8, 64)), data_dark=None))
    assert "--no-log" in done.stderr


def test_counts_beyond_their_type(tmp_path):
    counts = np.random.default_rng(0).poisson(80000 * np.exp(-Y))
    assert "saturated" in found(counts.clip(0, 65535).astype(np.uint16), tmp_path, angles="0:180")[1]
    assert "signed type" in found((counts // 2).astype(np.int16), tmp_path, angles="0:180", log=False)[1]


def test_the_centre_of_half_a_turn_without_its_first_view(tmp_path):
    assert found(Y, tmp_path, angles="0:180", drop_views=[0])[0]["center"] == pytest.approx(33.2, abs=0.2)


@pytest.mark.parametrize("seed", [11530, 13467, 14527])
def test_a_glimpse_of_air_beside_a_wide_object_tells_the_logarithm(seed):
    result = outcome(ordinary(seed))
    assert "log-undecided" not in result.warnings
    assert result.error < 0.06
