"""The roll and the views' shifts, on exact projections along rays that the tests build themselves."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import tomogpu as tg
from tests.support.cases import error, turn
from tests.support.instruments import ellipsoids, scan, shaken, shift_error, vectors
from tomogpu.cli import main
from tomogpu.simulate import Ellipsoid, project_exactly, rasterize

TILTS = np.deg2rad(np.arange(-60, 61.0, 3))


@pytest.mark.parametrize(
    ("angles", "distance", "rod"),
    [(turn(100, np.pi), None, True), (turn(61), None, False), (turn(60), 400, False), (turn(90, 3.7), 400, True)],
)
def test_the_roll_and_the_centre(angles, distance, rod):
    roll, pose = np.deg2rad(-2.2), {"center": 66.3, "distance": distance}
    found = tg.calibrate(scan(ellipsoids(7, 128, rod=rod), angles, (128, 128), roll=roll, **pose))
    assert np.rad2deg(found.geometry.roll) == pytest.approx(-2.2, abs=0.07)
    assert found.geometry.center == found.center == pytest.approx(66.3, abs=0.1)
    assert abs(found.roll - roll) < 5 * found.roll_error + 2e-4


@pytest.mark.parametrize("degrees", [3.5, -7])
def test_a_large_roll(degrees):
    own = scan(ellipsoids(3, 128, rod=True), turn(60), (128, 128), roll=np.deg2rad(degrees))
    assert np.rad2deg(tg.calibrate(own).roll) == pytest.approx(degrees, abs=0.05)


def test_stripes_on_the_detector_do_not_pull_the_roll_to_zero():
    own = scan(ellipsoids(1, 128, rod=True), turn(60), (128, 128), roll=0.02)
    stripes = 1 + 0.03 * np.random.default_rng(0).standard_normal((128, 1))
    assert tg.calibrate(replace(own, projections=own.projections * stripes)).roll == pytest.approx(0.02, abs=0.002)


@pytest.mark.parametrize("angles", [turn(60), turn(60, np.pi)])
def test_a_sphere_on_the_axis_shows_no_roll(angles):
    with pytest.warns(UserWarning, match="cannot decide the detector's roll"):
        found = tg.calibrate(scan([Ellipsoid(0.02, (0, 0, 0), 35)], angles, (96, 96), roll=0.03))
    assert (found.roll, found.geometry.roll) == (None, 0)


@pytest.mark.parametrize("distance", [None, 300])
def test_a_roll_is_warned_of_and_mended(distance, fast_backend):
    shapes = ellipsoids(3, 40, 96, rod=True)
    leaning, upright = (scan(shapes, turn(48), (96, 40), 1e6, roll=r, distance=distance) for r in (0.04, 0))
    with pytest.warns(UserWarning, match="roll of 2.[23].*--roll auto"):
        blurred = tg.reconstruct(leaning, filter="hann")
    sharp = tg.reconstruct(upright, filter="hann")
    mended = tg.reconstruct(leaning, filter="hann", roll="auto", backend=fast_backend)
    assert error(mended[5:15], sharp[5:15]) < 0.25 * error(blurred[5:15], sharp[5:15])


@pytest.mark.parametrize("distance", [None, 200])
def test_iteration_on_a_rolled_scan_takes_the_upright_kernels(distance):
    shapes, seen = ellipsoids(2, 48), []

    def method(A, y):
        seen.append(A.geometry.roll)
        return tg.cgls(A, y, 10)

    x = tg.reconstruct(scan(shapes, turn(40), (48, 48), 1e6, roll=0.05, distance=distance), method, roll=0.05)
    assert seen == [0]
    assert error(x, tg.reconstruct(scan(shapes, turn(40), (48, 48), 1e6, distance=distance), method)) < 0.1


@pytest.mark.parametrize("distance", [None, 100])
@pytest.mark.parametrize(("roll", "tilt"), [(0.1, 0), (0, 0.5), (-0.05, -0.7)])
def test_the_beams_rays(roll, tilt, distance):
    shapes, angles, pose = ellipsoids(0, 32), turn(7), {"roll": roll, "tilt": tilt, "center": 17.2}
    beam = replace(scan([], angles, (24, 32), distance=distance).geometry, **pose)
    exact = project_exactly(shapes, vectors(angles, (24, 32), distance=distance, **pose))
    assert project_exactly(shapes, beam) == pytest.approx(exact, abs=1e-4)
    A = tg.Projector(beam, tg.Grid((32, 32, 32)))
    assert error(A(rasterize(shapes, A.grid, samples=3)), exact) < 0.08


@pytest.mark.parametrize(
    ("angles", "distance", "roll", "rod"),
    [
        (turn(60, np.pi), None, 0, True),
        (TILTS, None, -0.4, False),
        (TILTS, None, 0.1, True),
        (turn(60), 300, 0.02, True),
    ],
)
def test_shifts_are_found(angles, distance, roll, rod):
    moves = shaken(1, len(angles), 8)
    own = scan(ellipsoids(4, 112, rod=rod), angles, (112, 112), shifts=moves, roll=roll, distance=distance)
    found = tg.calibrate(own, align=True)
    assert shift_error(found.shifts + np.array([0, found.center - 55.5]), moves, angles, roll) < 0.15
    assert found.roll == pytest.approx(roll, abs=0.006)


def test_aligned_images_on_every_backend_and_by_slabs(backend, tmp_path):
    shapes, angles = ellipsoids(5, 32, 16), turn(16, np.pi)
    own = scan(shapes, angles, (20, 40), 1e6, shifts=shaken(0, 16, 3))
    options = {"iterations": 10, "roll": 0, "align": True}
    x = tg.reconstruct(own, "cgls", tmp_path / "x.npy", backend=backend, **options)
    found, y = tg.calibrate(own, roll=False, align=True), -np.log(own.projections / 1e6)
    assert error(x, tg.cgls(tg.Projector(found.geometry), y, 10)) < 0.15
    assert error(x, tg.cgls(tg.Projector(own.geometry), y, 10)) > 0.3
    record = json.loads((tmp_path / "x.npy.json").read_text())
    assert np.array(record["found"]["shifts"]) == pytest.approx(found.shifts, abs=0.02)
    assert record["recipe"]["align"] is True


def test_a_sinogram_is_aligned_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    angles, moves = turn(90, np.pi), shaken(2, 90, 5) * (0, 1)
    np.save("y.npy", project_exactly(ellipsoids(0, 96), vectors(angles, (1, 96), shifts=moves))[:, 0])
    done = CliRunner().invoke(main, ["reconstruct", "y.npy", "--angles", "0:180", "--no-log", "--align", "-o", "x.npy"])
    assert "the views are aligned" in done.output
    found = json.loads((tmp_path / "x.npy.json").read_text())["found"]
    assert shift_error(found["shifts"] + np.array([0, found["center"] - 47.5]), moves, angles) < 0.1


def test_a_slab_wider_than_the_detector_is_warned_of():
    shapes = [Ellipsoid(0.05, at, 5) for at in np.random.default_rng(0).uniform(-1, 1, (90, 3)) * (90, 8, 35)]
    with warnings.catch_warnings(record=True, action="always") as seen:
        tg.calibrate(scan(shapes, TILTS, (64, 64), shifts=shaken(0, len(TILTS), 3)), roll=False, align=True)
    assert any("cannot tell a slow drift" in str(item.message) for item in seen)


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1)])
def test_a_file_s_shifts_are_applied_in_the_direction_that_fits(signs):
    shapes, moves = ellipsoids(6, 64), shaken(3, 60, 5)
    own, still = (scan(shapes, turn(60), (64, 64), 1e6, shifts=s, center=33.0, distance=300) for s in (moves, 0))
    own = replace(own, context=replace(own.context, shifts=moves * signs))
    whole = tg.reconstruct(own, filter="hann")
    assert error(whole, tg.reconstruct(still, filter="hann")) < 0.05
    assert tg.reconstruct(own, filter="hann", memory="2MB") == pytest.approx(whole, abs=1e-6)


def test_the_measured_cylinder(data):
    setup = {"axis": "horizontal", "angles": "0:-360", "source_axis": 30.87, "source_detector": 45.77}
    with pytest.warns(UserWarning, match="no flat field"):
        found = tg.calibrate(data / "cylinder", pixel_size=0.037026, **setup)
    assert np.rad2deg(found.roll) == pytest.approx(0.95, abs=0.2)  # the lean of its walls, read off the mean view


def test_tall_pixels():
    own = scan(ellipsoids(2, 96, 128), turn(60), (128, 96), roll=0.06)
    beam = tg.ParallelBeam(own.geometry.angles, (64, 96), pixel_size=(2, 1))
    tall = replace(
        own, projections=own.projections[:, ::2] + own.projections[:, 1::2], flats=2 * own.flats[:, ::2], geometry=beam
    )
    assert tg.calibrate(tall).roll == pytest.approx(0.06, abs=0.002)
