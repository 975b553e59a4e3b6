"""Beam hardening, phase retrieval, laminography, and objects that are longer than the cone's view."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, turn
from tests.support.instruments import ellipsoids, propagated_sphere, scan, two_energies
from tomogpu.simulate import Ellipsoid, rasterize

PARTS = [Ellipsoid(0.022, (3, -2), (52, 44), 0.4), Ellipsoid(-0.022, (20, 5), 9), Ellipsoid(0.012, (-15, -8), 12)]


@pytest.mark.parametrize("distance", [None, pytest.param(400, marks=pytest.mark.long)])
@pytest.mark.filterwarnings("ignore:the beam hardens")
@pytest.mark.long_on_cuda
def test_hardening_is_found(distance, fast_backend):
    own = scan(PARTS, turn(100), (6, 128), 1e6, respond=two_energies, distance=distance)
    plain, flat = (tg.reconstruct(own, hardening=h, filter="hann", backend=fast_backend)[3] for h in (None, "auto"))
    rim, core = np.s_[28:33, 66:76], np.s_[60:66, 64:70]
    assert plain[rim].mean() > 1.1 * plain[core].mean()
    assert flat[rim].mean() == pytest.approx(flat[core].mean(), rel=0.01)


@pytest.mark.parametrize(
    "shapes",
    [
        PARTS,
        *([Ellipsoid(0.02, at, 40), Ellipsoid(-less, at, 29)] for less in (0.001, 0.003) for at in ((0, 0), (9, 4))),
    ],
)
def test_a_monochromatic_scan_is_left_alone(shapes):
    own = scan(shapes, turn(120, np.pi), (2, 128))
    assert np.array_equal(tg.reconstruct(own, hardening="auto"), tg.reconstruct(own))


@pytest.mark.parametrize(("radius", "arc", "reason"), [(40, 1.5, "half a turn"), (90, np.pi, "wider than")])
@pytest.mark.filterwarnings("ignore:the arc of")
def test_hardening_that_cannot_be_found_is_warned_of(radius, arc, reason):
    own = scan([Ellipsoid(0.01, (0, 0), radius)], turn(60, arc), (2, 128))
    with pytest.warns(UserWarning, match=reason):
        tg.reconstruct(own, hardening="auto", center=63.5)


def retrieved(own, **settings):
    """Return the line integrals that reach a method."""
    seen = []
    tg.reconstruct(own, lambda A, y: seen.append(y.get() if hasattr(y, "get") else y.copy()) or A.T(y), **settings)
    return seen[0]


@pytest.mark.parametrize("magnification", [1, 3])
def test_phase_gives_a_sphere_s_thickness(magnification, fast_backend):
    optics = {"energy": 20, "distance": 3e4 * magnification, "delta": 4e-7, "beta": 2e-9}
    intensity, thickness = propagated_sphere(35, 112, 1.0, magnification=magnification, **optics)
    beam, asked = tg.ParallelBeam([0, 1], (112, 112), pixel_size=1e-3), {"distance": "30 mm"}
    if magnification > 1:
        beam, asked = tg.ConeBeam([0, 1], (112, 112), source_axis=45, source_detector=135, pixel_size=3e-3), {}
    own = tg.Scan(projections=np.array([intensity] * 2), geometry=beam, flats=np.full((1, 112, 112), 1), unit="mm")
    y = retrieved(own, phase=200, energy=20, size=4, follow_beam=False, backend=fast_backend, **asked)[0]
    found = y / (4 * np.pi * 2e-9 / (1.23984198e-3 / 20))
    assert found[thickness > 35] == pytest.approx(thickness[thickness > 35], rel=0.03)


def test_phase_is_the_plain_formula_and_slabs_change_nothing(tmp_path):
    own = replace(scan(ellipsoids(0, 48, 80), turn(30, np.pi), (80, 48)), unit="um", center_known=True)
    settings, ratio = {"phase": 100, "energy": 25, "distance": 2e4}, np.pi * 1.23984198e-3 / 25 * 2e4 * 100
    padded, f = np.pad(own.projections / 1e4, ((0, 0), (88, 88), (104, 104)), "edge"), np.fft.fftfreq(256)
    expected = np.fft.ifft2(np.fft.fft2(padded) / (1 + ratio * (f**2 + f[:, None] ** 2))).real[:, 88:-88, 104:-104]
    assert retrieved(own, **settings) == pytest.approx(-np.log(expected), abs=2e-4)
    whole = tg.reconstruct(own, **settings)
    assert tg.reconstruct(own, slices=slice(38, 41), **settings) == pytest.approx(whole[38:41], abs=1e-6)

    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = own.projections, own.flats
        file["exchange/theta"] = np.rad2deg(own.geometry.angles)
        instrument = file.create_group("measurement/instrument")
        values = {"detector/actual_pixel_size_x": (1, "um"), "monochromator/energy": (25000, "eV")}
        for name, (value, unit) in (values | {"sample/detector_distance": (20, "mm")}).items():
            instrument.create_dataset(name, data=value).attrs["units"] = unit
    assert tg.reconstruct(tmp_path / "s.h5", phase=100, center=23.5) == pytest.approx(whole, abs=1e-6)


@pytest.mark.parametrize(
    ("unit", "settings", "message"),
    [
        (None, {"phase": 9, "energy": 9, "distance": 9}, "--pixel-size and --unit"),
        ("um", {"phase": 9}, "--energy .* and --distance"),
        ("um", {"phase": 9, "energy": 9, "distance": "9 furlongs"}, "such as 50mm"),
        ("um", {"energy": 9}, "pass --phase"),
        ("um", {"phase": -1}, "above zero"),
        ("um", {"tilt": 30}, "within 80°"),
        ("um", {"hardening": "some"}, "hardening"),
        ("um", {"roll": "yes"}, "roll"),
    ],
)
def test_bad_settings(unit, settings, message):
    with pytest.raises(ValueError, match=message):
        tg.reconstruct(replace(scan(PARTS, turn(8), (2, 128)), unit=unit, center_known=True), **settings)


BEADS = [Ellipsoid(0.03, at, 5) for at in ((12, -5, 3), (-10, 8, -4))]


@pytest.mark.parametrize(("degrees", "distance"), [(20, None), (45, None), (-30, 250), (45, 250)])
def test_laminography_by_fbp(degrees, distance, fast_backend):
    tilt = np.deg2rad(degrees)
    own = scan(BEADS, turn(60), (48, 56), 1e8, tilt=tilt, distance=distance, center=28.7)
    x = tg.reconstruct(own, tilt=tilt, backend=fast_backend)
    found, true = np.fft.fftn(x), np.fft.fftn(rasterize(BEADS, tg.Grid(x.shape), samples=3))
    z, y, u = np.meshgrid(*map(np.fft.fftfreq, x.shape), indexing="ij")
    size = np.sqrt(z**2 + y**2 + u**2)
    measured = (np.abs(z) < size * np.cos(abs(tilt) + 0.3)) & (size > 0.04) & (size < 0.2)
    assert np.vdot(true[measured], found[measured]) / np.vdot(true[measured], true[measured]) == pytest.approx(
        1, abs=0.05
    )
    assert error(np.abs(found - true)[measured] + np.abs(true)[measured], np.abs(true)[measured]) < 0.15


@pytest.mark.parametrize("distance", [None, 150])
@pytest.mark.parametrize(
    ("method", "most_error", "mass_error"),
    [("sirt", 0.39, 0.01), ("sart", 0.38, 0.04), ("cgls", 0.39, 0.02), ("tv", 0.14, 0.02), ("dart", 0.25, 0.1)],
)
def test_laminography_by_iteration(method, most_error, mass_error, distance):
    own = replace(scan(BEADS, turn(24), (32, 40), 1e8, tilt=0.6, distance=distance), center_known=True)
    x = tg.reconstruct(own, method, tilt=0.6, **({"levels": [0, 0.03], "iterations": 10} if method == "dart" else {}))
    x = getattr(x, "image", x)
    truth = rasterize(BEADS, tg.Grid(x.shape), samples=2)
    # No view measures a cone of frequencies about the axis. Only TV and DART make up for some of it.
    assert error(x, truth) < most_error
    assert x.sum() == pytest.approx(truth.sum(), rel=mass_error)


def test_laminography_over_half_a_turn_is_warned_of():
    with pytest.warns(UserWarning, match="needs a full turn"):
        tg.fbp(tg.Projector(tg.ParallelBeam(turn(20, np.pi), (8, 8), tilt=0.5)), np.ones((20, 8, 8)))


@pytest.mark.parametrize("slices", [None, slice(4, 12)])
@pytest.mark.long_on_cuda
def test_a_long_rod_has_no_bright_ends(slices, fast_backend):
    own = replace(scan([Ellipsoid(0.03, (1, 0), 13)], turn(24), (24, 32), 1e7, distance=60), center_known=True)
    x = tg.reconstruct(
        own, "sirt", iterations=30, slices=slices, x0=np.zeros((8 if slices else 24, 32, 32)), backend=fast_backend
    )
    assert x[:, 8:24, 8:24].mean(axis=(1, 2)) == pytest.approx(0.03, rel=0.06)
    assert x.max() < 0.042


def test_a_short_object_needs_no_more_slices():
    own, seen = scan(BEADS, turn(24), (32, 48), distance=100), []
    tg.reconstruct(own, lambda A, y: seen.append(A.volume_shape) or A.T(y))
    assert seen == [(32, 48, 48)]


@pytest.mark.parametrize(("distance", "tilt"), [(120, 0), (120, 0.4), (None, 0.2)])
def test_some_slices_are_those_of_the_whole_volume(distance, tilt):
    own = scan([Ellipsoid(0.02, (2, 0, 0), 16)], turn(40), (40, 48), 1e7, tilt=tilt, distance=distance)
    whole, some = (tg.reconstruct(own, "cgls", tilt=tilt, center=23.5, slices=s) for s in (None, slice(6, 9)))
    assert error(some, whole[6:9]) < 0.15
