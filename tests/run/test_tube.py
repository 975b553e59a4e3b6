"""The corrections for a tube, and what a plain run says of them. Any warning that is not expected fails."""

import numpy as np
import pytest
import scipy.ndimage

import tomogpu as tg
from tests.support.cases import CASTINGS, casting, error, turn
from tests.support.tube_parts import measured, part
from tomogpu.run.tube_fit import fitted
from tomogpu.simulate import Ellipsoid, Tube, poisson_noise, project_exactly

plainly = pytest.mark.filterwarnings("ignore:the beam hardens", "ignore:the scan has metal")
HARD = "Al", [], Tube(250, {"Cu": 5})


def unevenness(own, image, label=1):
    values = image[own.inside(label)]
    return values.std() / np.median(values)


def test_hardening_of_two_metals_is_undone():
    own = part("insert", size=128, views=200, photons=1e6)
    with pytest.warns(UserWarning, match="--metal"):
        plain = tg.reconstruct(own.scan())
    mended = tg.reconstruct(own.scan(), hardening="auto")
    assert unevenness(own, mended) < 0.5 * unevenness(own, plain)
    assert np.median(mended[own.inside(1)]) == pytest.approx(own.levels[1], rel=0.15)


@plainly
def test_starved_rays_lose_their_weight_and_metal_keeps_its_shape():
    own = part("connector", size=128, views=200, photons=2000)
    plain, straight, mended = (tg.reconstruct(own.scan(), **s) for s in ({}, {"hardening": "auto"}, {"metal": True}))
    assert unevenness(own, mended) < min(0.5 * unevenness(own, plain), 0.9 * unevenness(own, straight))
    assert tg.metrics.mcc(mended > own.levels[2] / 2, own.shares[2] > 0.5) > 0.9


def insert_of(metal):
    """Return nylon around these shapes of copper, which fill a radius of 3.5."""
    shapes = {"nylon": [Ellipsoid(1, (0, 0), 8), Ellipsoid(-1, (0, 0), 3.5)], "Cu": metal}
    return measured(shapes, Tube(120, {"Al": 1}), size=128, views=200, photons=1e5)


@pytest.mark.filterwarnings("ignore:a few even materials miss")
def test_no_edge_is_drawn_in_a_graded_metal():
    steps = [Ellipsoid(0.02, (0.1 * k, 0), 3.5 - 0.1 * k) for k in range(1, 30)]
    row = tg.reconstruct(insert_of([Ellipsoid(0.4, (0, 0), 3.5), *steps]).scan(), metal=True)[63:65, 46:82].mean(0)
    assert np.abs(row[3:] - row[:-3]).max() < 0.3 * row.mean()


def test_what_the_labels_lack_stays_in_starved_rays():
    own = insert_of([Ellipsoid(0.3, (0, 0), 3.5), Ellipsoid(0.02, (1, 0), 1.3)])
    image = tg.reconstruct(own.scan(), metal=True)
    assert image[60:68, 66:74].mean() > 1.04 * image[60:68, 54:62].mean()


def test_a_material_that_hardly_helps_is_not_counted():
    own = part("casting", size=64, photons=1e8)
    estimate = fitted(own.A, own.y + 0.02 * np.random.default_rng(0).standard_normal((40, 1)), 40)[0]
    assert estimate.misfit > 1.2
    assert estimate.lumped


def test_a_plain_run_names_the_hardening():
    with pytest.warns(UserWarning, match="--hardening auto"):
        tg.reconstruct(part("casting", views=120).scan())


def test_a_plain_run_names_a_haze():
    beam = tg.FanBeam(turn(120), 96, source_axis=300, source_detector=300)
    paths = project_exactly([Ellipsoid(1, (0, 0), 40), Ellipsoid(-1, (10, 5), 8)], beam)
    y = HARD[2].measure({"Al": paths}, 1e6, scatter=0.05)
    with pytest.warns(UserWarning, match="--scatter auto"):
        tg.reconstruct(tg.Scan(projections=y, geometry=beam, logged=True))


def test_a_haze_is_removed_given_or_found():
    clear, hazy = (part(("Fe", *HARD[1:]), views=120, photons=1e7, scatter=share) for share in (0, 0.05))
    truth = tg.reconstruct(clear.scan(), scatter=0, hardening=[1])
    before = error(tg.reconstruct(hazy.scan(), hardening=[1]), truth)
    assert error(tg.reconstruct(hazy.scan(), scatter=0.05, hardening=[1]), truth) < 0.1 * before
    assert error(tg.reconstruct(hazy.scan(), scatter="auto", hardening=[1]), truth) < 0.5 * before


def test_dense_grains_at_one_energy_draw_no_warning():
    beam = tg.FanBeam(turn(120), 96, source_axis=300, source_detector=300)
    y = project_exactly([Ellipsoid(0.005, (0, 0), 40), Ellipsoid(0.2, (10, 5), 5)], beam)
    scan = tg.Scan(projections=poisson_noise(y, 1e5), geometry=beam, logged=True)
    assert np.array_equal(tg.reconstruct(scan), tg.reconstruct(scan, hardening="auto"))


@pytest.mark.parametrize(
    ("setting", "text"), [({"metal": True}, "no metal can"), ({"scatter": "auto"}, "scatter cannot")]
)
@pytest.mark.filterwarnings("ignore:the arc of")
def test_what_cannot_be_found_is_warned_of(setting, text):
    with pytest.warns(UserWarning, match=f"{text} be found .that needs half a turn"):
        tg.reconstruct(part("connector").scan(), "sirt", iterations=1, views=slice(0, 10), **setting)


@pytest.mark.parametrize("value", ["some", -0.1, 2])
def test_a_bad_share_is_refused(value):
    with pytest.raises(ValueError, match="scatter"):
        tg.reconstruct(part("casting").scan(), scatter=value)


def test_a_volume_by_slabs_and_on_every_backend(fast_backend):
    own = part("insert", size=32, views=40, axes=3, scatter=0.02)
    whole = tg.reconstruct(own.scan(), metal=True, backend="cpu")
    assert np.median(whole[own.inside(1)]) == pytest.approx(own.levels[1], rel=0.2)
    assert error(tg.reconstruct(own.scan(), metal=True, backend=fast_backend, memory="600kB"), whole) < 1e-3


@plainly
@pytest.mark.long
@pytest.mark.parametrize("name", CASTINGS)
def test_measured_castings_become_even(name, data):
    A, y = casting(data, name)
    scan = tg.Scan(projections=y, geometry=A.geometry, logged=True)
    images = [scipy.ndimage.gaussian_filter(tg.reconstruct(scan, hardening=h), 1) for h in (None, "auto")]
    solid = images[1] > np.quantile(images[1], 0.9) / 2
    seen = np.hypot(*A.grid.coordinates()) < 0.48 * len(solid)
    inner, outer = (scipy.ndimage.binary_erosion(own, iterations=2) & seen for own in (solid, ~solid))

    def distance(x):
        return np.std(np.r_[x[inner] - x[inner].mean(), x[outer] - x[outer].mean()]) / (
            x[inner].mean() - x[outer].mean()
        )

    assert distance(images[1]) < 0.45 * distance(images[0])
