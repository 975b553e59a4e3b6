"""`segment` on parts under a tube, and the misfit of all discrete methods. Any warning that is not expected fails."""

import numpy as np
import pytest
import scipy.ndimage

import tomogpu as tg
from tests.support.cases import casting, turn
from tests.support.objects import random_scan
from tests.support.tube_parts import FAMILIES, measured, part
from tomogpu.simulate import Ellipsoid, Tube, poisson_noise, project_exactly, rasterize

UNEXPLAINED = "do not explain the scan"
TUBE = Tube(120, {"Al": 1})


def pipe(outer, inner):
    return [Ellipsoid(1, (1, 0), outer), Ellipsoid(-1, (1, 0), inner)]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_number_of_materials_is_enough(family):
    own = part(family, scatter=0.02)
    found = tg.segment(own.A, own.y, len(own.levels), 25, confidence=True)
    assert own.error(found.labels) < 0.01
    assert found.levels == pytest.approx(own.levels, rel=0.35)
    assert 0.6 < found.misfit < 1.3
    assert np.mean(found.confidence > 0.95) > 0.85


@pytest.mark.parametrize("family", ["casting", "insert"])
def test_the_levels_of_thin_layers_may_be_given(family):
    own = part(family, 1)
    assert own.error(tg.segment(own.A, own.y, own.levels, 25).labels) < 0.01


@pytest.mark.long_on_cuda
def test_a_solid_part(fast_backend):
    own = part("insert", size=32, views=15, axes=3, backend=fast_backend)
    found = tg.segment(own.A, own.y, 3, 12)
    assert own.error(found.labels) < 0.01


def test_a_small_light_body_around_metal_is_not_cut_off():
    own = part("connector", 2, size=64)
    wide = tg.Projector(own.A.geometry, tg.Grid((128, 128), voxel_size=own.A.grid.voxel_size))
    assert own.error(tg.segment(wide, own.y, 3, 25).labels[32:96, 32:96]) < 0.02


@pytest.mark.parametrize("inclusion", [1.1, 100])
def test_materials_may_differ_by_a_tenth_or_a_hundredfold(inclusion):
    A = tg.Projector(tg.ParallelBeam(turn(90, np.pi), 96))
    body, inner = Ellipsoid(1, (0, 0), 38), Ellipsoid(1, (9, -6), 14 if inclusion < 2 else 4)
    y = project_exactly([body], A.geometry) + (inclusion - 1) * project_exactly([inner], A.geometry)
    found = tg.segment(A, poisson_noise(y * (2.5 / y.max()), 1e6), 3, 25)
    truth = sum(rasterize([shape], A.grid, samples=3) > 0.5 for shape in (body, inner))
    assert np.mean(found.labels != truth) < 0.01
    assert found.levels[2] / found.levels[1] == pytest.approx(inclusion, rel=0.03 if inclusion < 2 else 0.2)


@pytest.mark.filterwarnings("ignore:the scan does not determine")
@pytest.mark.parametrize("fault", ["a material too few", "a texture", "the centre", "the levels"])
def test_labels_that_do_not_explain_the_scan_are_warned_of(fault):
    own = part("insert" if fault == "a material too few" else "casting")
    grain = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(own.A.volume_shape), 4)
    y = {
        "a texture": own.y + own.A(0.3 * own.levels[1] * own.shares[1] * grain / grain.std()),
        "the centre": np.roll(own.y, 2, axis=-1),
    }.get(fault, own.y)
    with pytest.warns(UserWarning, match=UNEXPLAINED):
        assert tg.segment(own.A, y, own.levels / 5 if fault == "the levels" else 2, 15).misfit > 2


@pytest.mark.parametrize("method", [tg.dart, tg.sdart, tg.tvmin_dart, tg.bart])
def test_the_dart_family_is_judged_by_the_same_test(method):
    A = tg.Projector(tg.ParallelBeam(turn(40, np.pi), 64))
    y = poisson_noise(tg.simulate.project_finely("block", A) / 30, 1e4)
    assert method(A, y, [0, 1 / 30], 8).misfit < 1.3
    with pytest.warns(UserWarning, match=UNEXPLAINED):
        method(A, y, [0, 0.5 / 30], 8)


def test_a_pore_that_is_lost_is_not_surely_absent():
    A = tg.Projector(tg.ParallelBeam(turn(20, np.pi), 96))
    places = [(x, y) for x in (-20, -7, 7, 20) for y in (-18, 0, 18)]
    pores = [Ellipsoid(-1, (x + 0.5, y + 0.5), 1.6) for x, y in places]
    y = poisson_noise(project_exactly([Ellipsoid(1, (0, 0), 40), *pores], A.geometry) / 50, 1200)
    found = tg.segment(A, y, [0, 1 / 50], confidence=True)
    lost = (rasterize(pores, A.grid, samples=3) < -0.9) & (found.labels == 1)
    assert lost.sum() > 20
    assert np.mean(found.confidence[lost] < 0.95) > 0.6
    assert np.mean(found.confidence > 0.95) > 0.85


def test_a_run_by_slabs_gives_the_worst_misfit():
    A = tg.Projector(tg.ParallelBeam(turn(20, np.pi), (40, 24)))
    y = poisson_noise(tg.simulate.project_finely("blob", A), 1000, scale=20)
    scan = tg.Scan(projections=y, geometry=A.geometry, logged=True)
    assert 0.3 < tg.reconstruct(scan, "dart", levels=[0, 1], iterations=4, memory="1.5MB").misfit < 1.3


@pytest.mark.long
def test_a_measured_casting(data):
    A, y = casting(data, "cast_pore_motor75")
    every, sixth = (tg.segment(A.subset(np.arange(0, 360, k)), y[::k], 2).labels for k in (1, 6))
    inner = scipy.ndimage.binary_erosion(every, iterations=2)
    assert 0.15 < every.mean() < 0.3
    assert scipy.ndimage.binary_fill_holes(every).sum() > every.sum() + 100
    assert sixth[inner].mean() > 0.99


@pytest.mark.filterwarnings("ignore:.*of all may be wrong")
def test_a_spare_level_on_a_blurred_edge_is_warned_of():
    A, y, _, levels = random_scan(37, 96)
    with pytest.warns(UserWarning, match="shows no material . apart from the others"):
        tg.segment(A, y, len(levels))


@pytest.mark.filterwarnings("ignore:.*of all may be wrong")
def test_metal_does_not_hide_the_pores_of_a_clean_scan():
    own = part("connector", 1, 64, 31, 1e9)
    assert own.error(tg.segment(own.A, own.y, 3, 20).labels) < 0.03


@pytest.mark.filterwarnings("ignore:.*lies between the levels")
def test_a_filling_that_a_strange_response_could_hide_is_warned_of():
    own = measured({"Fe": pipe(8, 7.3), "nylon": [Ellipsoid(1, (1, 0), 7.3)]}, TUBE, size=128, views=60)
    with pytest.warns(UserWarning, match="as well as one more material"):
        tg.segment(own.A, own.y, 2, 10)


def test_an_empty_pipe_is_not_filled_in_silence():
    own = measured({"Fe": pipe(7, 6.4)}, TUBE, size=64)
    with pytest.warns(UserWarning, match="shows no material 1 apart"):
        tg.segment(own.A, own.y, 3, 15)


def test_a_thin_wall_is_not_worn_away():
    own = measured({"nylon": pipe(7, 6.55)}, TUBE, views=60, photons=2e4)
    assert tg.segment(own.A, own.y, 2, 25).labels[own.shares[1] > 0.9].mean() > 0.95


def test_cupping_does_not_hide_a_material_a_tenth_denser():
    own = measured({"Al": [Ellipsoid(1, (0, 0), (8, 7)), Ellipsoid(0.1, (2, 1), 2.5)]}, TUBE, views=90, photons=2e5)
    truth = np.digitize(own.shares[1], [0.5, 1.05])
    assert np.mean(tg.segment(own.A, own.y, 3, 15).labels != truth) < 0.01


@pytest.mark.filterwarnings("ignore:the scan does not determine the labels")
def test_such_a_core_is_found_even_where_it_looks_like_less_cupping():
    shapes = {"Al": [Ellipsoid(1, (0, 0), (8, 7)), Ellipsoid(0.1, (0, 0), 3.5)]}
    own = measured(shapes, Tube(80, {"Al": 1}), size=64, views=60, photons=2e5)
    truth = np.digitize(own.shares[1], [0.5, 1.05])
    assert np.mean(tg.segment(own.A, own.y, 3, 15).labels != truth) < 0.2 * np.mean(truth == 2)


@pytest.mark.parametrize("level", [TUBE.attenuation("Fe"), 0.45])
def test_thick_steel_may_be_given_a_thin_layer_s_level_or_the_mean(level):
    own = measured({"Fe": [Ellipsoid(1, (0, 0), (6, 4)), Ellipsoid(-1, (2, 1), 1)]}, TUBE, scatter=0.02)
    assert own.error(tg.segment(own.A, own.y, [0, level], 15).labels) < 0.05
