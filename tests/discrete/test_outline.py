"""The smooth outline, on exact projections."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import helsinki, turn
from tomogpu.metrics import mcc
from tomogpu.simulate import Ellipsoid, poisson_noise, project_exactly, project_finely, rasterize

pytestmark = pytest.mark.filterwarnings("ignore:the scan does not determine")
HOLES = [Ellipsoid(-1, at, r) for at, r in (((15, -22), 9), ((-20, -5), (7, 12)), ((4, 14), 11), ((-18, 27), 6))]


def hardened(paths):
    return poisson_noise(0.03 - np.log(0.6 * np.exp(-0.012 * paths) + 0.4 * np.exp(-0.035 * paths)), 1e6)


@pytest.mark.parametrize(
    ("beam", "radii"),
    [
        pytest.param(tg.ParallelBeam(turn(25, 0.45), 128), 54, marks=pytest.mark.long),
        (tg.FanBeam(1 + turn(30, 0.7), 128, source_axis=400, source_detector=400, curved=True), (48, 56)),
    ],
)
def test_it_helps_on_a_short_arc(beam, radii):
    A, shapes = tg.Projector(beam), [Ellipsoid(1, (-2, 3), radii), *HOLES]
    y, truth = hardened(project_exactly(shapes, beam)), rasterize(shapes, A.grid, samples=3) > 0.5
    bound = np.mean(tg.segment(A, y, 2, outline="smooth").labels != truth)
    assert bound < 0.01
    if isinstance(beam, tg.ParallelBeam):  # the fan's arc is wide enough without it
        assert bound < 0.7 * np.mean(tg.segment(A, y, 2).labels != truth)


def test_the_surface_may_be_of_any_one_material():
    A = tg.Projector(tg.ParallelBeam(turn(30, 1.0), 128))
    shapes = [Ellipsoid(1, (0, 0), 54), HOLES[0], Ellipsoid(1.5, (-10, 10), 14)]
    found = tg.segment(A, project_exactly(shapes, A.geometry), [0, 1, 2.5], outline="smooth")
    assert tg.metrics.misclassified(found.image, rasterize(shapes, A.grid)) < 0.012


@pytest.mark.long_on_cuda
def test_a_cone_beam(fast_backend):
    beam = tg.ConeBeam(turn(8, 1.2), (20, 40), source_axis=150, source_detector=150)
    A = tg.Projector(beam, tg.Grid((24, 40, 40)), backend=fast_backend)
    shapes = [Ellipsoid(1, (1, -1, 0), (16, 16, 60)), Ellipsoid(-1, (3, 4, 0), 5)]
    found = tg.segment(A, project_exactly(shapes, A.geometry), [0, 1], 8, outline="smooth")
    assert mcc(found.labels[5:-5], rasterize(shapes, A.grid)[5:-5]) > 0.97


@pytest.mark.parametrize(
    "kind",
    [
        "corners",
        "two parts",
        "a notch",
        pytest.param("too wide", marks=pytest.mark.filterwarnings("ignore:the labels do not")),
    ],
)
def test_shadows_that_contradict_it_are_warned_of(kind):
    A = tg.Projector(tg.ParallelBeam(turn(40, 2.4), 128))
    shapes = {
        "two parts": [Ellipsoid(1, (0, -30), 22), Ellipsoid(1, (5, 28), 25)],
        "too wide": [Ellipsoid(1, (0, 0), 90)],
    }
    y = project_exactly(shapes[kind], A.geometry) if kind in shapes else project_finely("square", A)
    if kind == "a notch":
        disc, notch = (rasterize([Ellipsoid(1, (0, x), r)], A.grid, samples=3) for x, r in ((0, 54), (52, 12)))
        y = A(disc * (1 - notch))
    with pytest.warns(UserWarning, match="the outline is left out"):
        found = tg.segment(A, y, [0, 1], 20, outline="smooth")
    assert mcc(found.labels, tg.segment(A, y, [0, 1], 20).labels) > 0.97 or kind == "too wide"


def test_bad_arguments():
    A = tg.Projector(tg.ParallelBeam(turn(4), 8))
    with pytest.raises(ValueError, match="outline must be one of"):
        tg.segment(A, np.ones((4, 8)), 2, outline="round")
    with pytest.raises(ValueError, match="lowest of the levels must be 0"):
        tg.segment(A, np.ones((4, 8)), [1, 2], outline="smooth")


@pytest.mark.long
def test_a_measured_scan(data):
    A, y, truth = helsinki(data, "03b", 30, 120)
    assert mcc(tg.segment(A, y, 2, outline="smooth").labels, truth) > 0.92
