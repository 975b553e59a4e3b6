"""Stripes of every kind go, and what is round about the axis stays."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error
from tests.support.stripes import OBJECTS, SCANS, projected, sound, striped
from tomogpu.preprocess import remove_rings

# Algotom's best filter leaves about 0.3, 0.4, 0.8, 0.6, 0.55 and 0.5 of these; see experiments/rings.py.
MOST_LEFT = {"sharp": 0.1, "gains": 0.4, "broad": 0.4, "partial": 0.35, "changing": 0.2, "mixed": 0.45}
COLUMNS = np.arange(256)


def bell(place, deviation):
    return np.exp(-0.5 * ((COLUMNS - place) / deviation) ** 2)


@pytest.fixture(scope="module")
def cases():
    things = "rod", "shells", "ellipse", "wires", "wide"
    return [sound(200 + k, thing, SCANS[k % 4], views=180) for k, thing in enumerate(things)]


@pytest.mark.parametrize("kind", MOST_LEFT)
def test_stripes_go(kind, cases):
    left = []
    for seed, case in enumerate(cases):
        spoiled = striped(seed, kind, case.y)
        left.append(case.left(spoiled, remove_rings(spoiled, center=case.beam.center)))
    assert np.median(left) < MOST_LEFT[kind]
    assert max(left) < 1


@pytest.mark.parametrize("deviation", [2.3, 3.5, 4.4])
def test_a_bell_of_any_width_goes_whole(deviation):
    y = np.sqrt(np.maximum(1 - ((COLUMNS - 128) / 80) ** 2, 0)) + np.random.default_rng(0).normal(0, 0.003, (40, 256))
    assert np.abs((remove_rings(y + 0.08 * bell(100.4, deviation), center=128) - y).mean(axis=0)).max() < 0.007


@pytest.mark.parametrize("scan", ["half", "full", "fan"])
def test_a_stripe_on_a_wall_goes_where_the_opposite_rays_lack_it(scan):
    case = sound(1, "tube", scan, photons=1e6)
    wall = np.argmax(case.y.mean(axis=0) > 0.02)
    spoiled = case.y + 0.08 * (bell(wall + 6, 3) + bell(wall + 13, 4))
    assert case.left(spoiled, remove_rings(spoiled, center=case.beam.center)) < 0.4


@pytest.mark.parametrize("scan", ["half", "full"])
def test_a_wrong_centre_is_no_stripe(scan):
    case = sound(949, "tube", scan, 128, 180, photons=1e6)
    assert case.error(remove_rings(case.y, center=case.beam.center - 1)) < 1.1 * case.error(case.y)


@pytest.mark.parametrize(("views", "start", "stop"), [(240, 60, 150), (240, 170, 240), (1001, 0, 410)])
def test_a_soft_stripe_that_comes_or_goes_is_followed(views, start, stop):
    case = sound(2, "rod", "half", views=views, photons=1e5)
    spoiled = case.y.copy()
    spoiled[start:stop] += 0.08 * bell(170, 3.5)
    assert case.left(spoiled, remove_rings(spoiled, center=case.beam.center)) < 0.3


@pytest.mark.cuda
def test_a_gpu_finds_the_same_soft_stripe():
    import cupy

    clean = sound(2, "rod", "half", 64, 500, photons=1e5).y
    spoiled = clean.copy()
    spoiled[100:410] += 0.08 * bell(40, 2.5)[:64]
    mended = remove_rings(cupy.asarray(spoiled)).get()
    assert np.abs(mended - remove_rings(spoiled)).max() < 1e-3
    assert np.linalg.norm(mended - clean) < 0.4 * np.linalg.norm(spoiled - clean)


def test_an_erratic_pixel_is_found_inside_a_broad_stripe():
    case = sound(2, "rod", "full", photons=1e6)
    spoiled = case.y + 0.15 * (np.abs(COLUMNS - 172) < 5)
    spoiled[:, 170] += np.random.default_rng(0).normal(0, 0.05, len(spoiled))
    assert (remove_rings(spoiled, center=case.beam.center) - case.y)[:, 170].std() < 0.015


def test_an_edge_that_passes_quickly_is_no_stripe():
    case = sound(1239, "wide", "offset", 192, 144, photons=1e6, blur=0.7)
    assert case.error(remove_rings(case.y, center=case.beam.center)) < 1.05 * case.error(case.y)


@pytest.mark.parametrize("wall", [1.5, 3, 8])
@pytest.mark.parametrize(("center", "stated"), [(93.3, None), (93.3, 93.3), (30.6, 30.6)])
@pytest.mark.parametrize("away", [0, 0.015])
def test_a_tubes_wall_stays_while_stripes_go(wall, center, stated, away):
    shapes = [(3, away, 0, 1, 1, 0), (-3, away, 0, 1 - wall / 80, 1 - wall / 80, 0), (1, 0.4, 0, 0.2, 0.2, 0)]
    across = (np.arange(3 * 192) - 1) / 3 - center
    y = projected(shapes, 80, np.arange(120) * np.pi / 60, across).reshape(120, 192, 3).mean(axis=2)
    y += 0.003 * np.random.default_rng(0).standard_normal(y.shape)
    stripes = np.zeros(192)
    stripes[[50, 71, 72]] = 0.1, -0.06, -0.06
    assert np.abs((remove_rings(y + stripes, center=stated) - y).mean(axis=0)).max() < (
        0.08 if wall < 2 and center < 50 else 0.025
    )  # it is 1.2 high


def test_a_pair_of_thin_lines_about_the_axis_is_a_capillary():
    y = np.zeros((40, 128)) + np.sqrt(np.maximum(1 - ((np.arange(128) - 64) / 55) ** 2, 0))
    y[:, [44, 84]] += 0.1
    assert np.abs(remove_rings(y) - y).max() < 0.01
    assert np.abs(remove_rings(y, center=58) - y).max() > 0.08


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 40), (30, 2, 12), (3, 13)])
def test_small_and_flat_scans_pass(shape):
    assert np.array_equal(remove_rings(np.ones(shape)), np.ones(shape))


def stack():
    """Return a scan of rows that each have other stripes, and the same without them."""
    case = sound(3, "rod", "half", 96, 100, photons=1e5)
    rows = [striped(row, ("partial", "changing", "mixed")[row % 3], case.y) for row in range(9)]
    scan = tg.Scan(projections=np.stack(rows, 1), geometry=replace(case.beam, detector_shape=(9, 96)), logged=True)
    return scan, replace(scan, projections=np.stack([case.y] * 9, 1))


def test_a_run_does_not_depend_on_its_slabs_or_its_backend(fast_backend, tmp_path):
    scan, clean = stack()
    options = {"views": slice(1, None), "drop_views": [40]}
    wanted = tg.reconstruct(clean, **options)
    whole = tg.reconstruct(scan, rings=True, backend="numpy", **options)
    assert error(whole, wanted) < 0.6 * error(tg.reconstruct(scan, **options), wanted)
    for k, memory in enumerate(("500kB", "900kB")[: 1 + (fast_backend == "cpu")]):
        x = tg.reconstruct(scan, out=tmp_path / f"{k}.npy", rings=True, memory=memory, backend=fast_backend, **options)
        assert error(np.asarray(x), whole) < 1e-3


def test_a_rolled_tube_keeps_its_wall():
    beam = tg.ParallelBeam(np.arange(60) * np.pi / 60, (48, 96), roll=0.1)
    shapes = [tg.simulate.Ellipsoid(value, (0, 0), (r, r)) for value, r in ((0.01, 40), (0.2, 20), (-0.2, 19))]
    scan = tg.Scan(projections=tg.simulate.project_exactly(shapes, beam), geometry=beam, logged=True)
    rows = slice(4, 8)
    assert error(tg.reconstruct(scan, rings=True, slices=rows), tg.reconstruct(scan, slices=rows)) < 0.05


@pytest.mark.long
@pytest.mark.parametrize(("thing", "scan"), list(itertools.product(OBJECTS, (*SCANS, "short"))))
def test_a_sound_scan_is_not_harmed(thing, scan):
    for seed, (columns, views, fringes) in enumerate([(72, 80, 0), (128, 30, 0), (128, 180, 1.5), (256, 200, 0)]):
        case = sound(3000 + seed, thing, scan, columns, views, blur=0.7 * (seed % 2), fringes=fringes)
        assert case.error(remove_rings(case.y, center=case.beam.center)) < 1.2 * case.error(case.y)
