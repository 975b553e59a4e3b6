"""The tiled back projection, beside the direct one and its own plain version."""

import gc

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import distance, error, noise, turn
from tomogpu.analytic.bands import Bands
from tomogpu.io import volumes
from tomogpu.simulate import Ellipsoid, project_exactly, rasterize

POSE = {"source_axis": 130, "source_detector": 195, "pixel_size": 1.5}
ANGLES = turn(700)
SHUFFLED = np.random.default_rng(0).uniform(0, 2 * np.pi, 900)


def kept(A):
    return next(Bands(A, algorithm="tiled").of(slice(0, 1)))._plan.merging.kept


def balls(rng, radius, z):
    places = (np.r_[rng.uniform(-0.5, 0.5, 2) * radius, z + rng.uniform(-5, 5)] for _ in range(4))
    return [Ellipsoid(1, place, rng.uniform(0.15, 0.4, 3) * radius, rng.uniform(0, 3)) for place in places]


@pytest.mark.filterwarnings("ignore:.*views cover")
@pytest.mark.parametrize(
    ("beam", "grid", "levels"),
    [
        (tg.ConeBeam(np.linspace(0, 0.3, 60), (20, 40), **POSE), tg.Grid((5, 19, 37), offset=(4, 0, 0)), 2),
        (
            tg.ConeBeam(np.linspace(0, 0.05, 40), (6, 40), **POSE | {"source_axis": 900, "source_detector": 1350}),
            tg.Grid((2, 3, 150)),
            4,
        ),
        (tg.ConeBeam(np.linspace(0, -0.7, 70), (60, 16), roll=0.03, **POSE), tg.Grid((70, 17, 9), voxel_size=0.7), 2),
        (tg.FanBeam(SHUFFLED[:90] / 12, (35, 30), center=9.2, **POSE), tg.Grid((35, 33, 18)), 2),
        (tg.FanBeam(np.linspace(0, 0.4, 80).repeat(2), 40, **POSE), tg.Grid((20, 20), voxel_size=1.7), 2),
        (tg.ParallelBeam(np.linspace(3, 3.4, 50), (2, 24)), None, 2),
    ],
)
def test_the_kernels_equal_the_plain_version(beam, grid, levels, fast_backend):
    A, plain = (tg.Projector(beam, grid, backend=name) for name in (fast_backend, "numpy"))
    y = noise(A.projection_shape)
    assert len(kept(plain)) >= levels
    assert error(tg.fbp(A, y, algorithm="tiled"), tg.fbp(plain, y, algorithm="tiled")) < 1e-4


@pytest.mark.parametrize(
    ("beam", "z"),
    [
        pytest.param(tg.ConeBeam(ANGLES, (20, 80), **POSE), 0, id="central"),
        pytest.param(tg.ConeBeam(ANGLES, (32, 80), center_row=40, **POSE), 23, id="steep"),
        pytest.param(tg.ConeBeam(ANGLES[:440], (20, 80), **POSE), 0, id="short"),
        pytest.param(tg.ConeBeam(ANGLES, (20, 50), center=9.3, **POSE), 0, id="offset"),
        pytest.param(tg.ConeBeam(SHUFFLED, (20, 80), **POSE), 0, id="shuffled"),
        pytest.param(tg.ConeBeam(turn(1050, 3 * np.pi) - 4.7, (24, 80), pitch=8, **POSE), 0, id="helix"),
        pytest.param(tg.FanBeam(ANGLES, (8, 80), curved=True, **POSE), 0, id="curved"),
    ],
)
def test_the_image_is_as_good_as_the_direct_one(beam, z):
    grid = tg.Grid((8, 72, 72), offset=(z, 0, 0))
    A, shapes = tg.Projector(beam, grid, backend="cpu"), balls(np.random.default_rng(1), 34, z)
    y, truth, seen = project_exactly(shapes, beam), rasterize(shapes, grid, samples=3), distance(tg.Grid((72, 72))) < 34
    tiled, direct = (tg.fbp(A, y, algorithm=name)[:, seen] for name in ("tiled", "direct"))
    assert 1e-4 < error(tiled, direct) < 0.02
    assert error(tiled, truth[:, seen]) < 1.05 * error(direct, truth[:, seen])
    assert tiled.mean() == pytest.approx(direct.mean(), rel=1e-3)
    tiled, direct = (tg.fbp(A, noise(y.shape), algorithm=name)[:, seen].std() for name in ("tiled", "direct"))
    assert tiled < 1.05 * direct


@pytest.mark.parametrize(("views", "source"), [(100, 130), (700, 30)])
def test_few_views_or_a_near_source_leave_nothing_to_merge(views, source):
    A = tg.Projector(tg.ConeBeam(turn(views), (4, 40), source_axis=source, source_detector=source), backend="cpu")
    y = noise(A.projection_shape)
    assert np.array_equal(tg.fbp(A, y, algorithm="tiled"), tg.fbp(A, y))


def test_batches_and_slabs_change_nothing(tmp_path, monkeypatch):
    A = tg.Projector(tg.ConeBeam(SHUFFLED, (40, 40), **POSE), backend="cpu")
    y = noise(A.projection_shape)
    whole = tg.fbp(A, y, algorithm="tiled")
    scan = tg.Scan(projections=y, geometry=A.geometry, logged=True, center_known=True)
    monkeypatch.setattr("tomogpu.run.planning._LARGEST_BATCH", 10**6)
    for slices in (slice(None), slice(3, 9)):
        assert error(tg.reconstruct(scan, algorithm="tiled", slices=slices, backend="cpu"), whole[slices]) < 1e-5


@pytest.mark.cuda
@pytest.mark.filterwarnings("ignore:.*views cover")
def test_a_device_without_room_leaves_it_to_the_host(device):
    beam = tg.ConeBeam(np.linspace(0, 0.3, 60), (70, 20), **POSE)
    y = noise((60, 70, 20))
    gc.collect()
    device.memory.capacity = device.memory.used + 40_000
    found, wanted = (tg.fbp(tg.Projector(beam, backend=name), y, algorithm="tiled") for name in ("cuda", "cpu"))
    assert error(found, wanted) < 1e-4


@pytest.mark.parametrize(("views", "algorithm"), [(900, "tiled"), (300, "direct")])
@pytest.mark.filterwarnings("ignore:the object is wider")
def test_a_run_takes_tiles_where_they_save_much(views, algorithm, tmp_path):
    A = tg.Projector(tg.ConeBeam(turn(views), (16, 256), source_axis=900, source_detector=900), backend="cpu")
    y = np.abs(noise(A.projection_shape))
    scan = tg.Scan(projections=y, geometry=A.geometry, logged=True, center_known=True)
    found = tg.reconstruct(scan, out=tmp_path / "x.npy", backend="cpu")
    assert error(found, tg.fbp(A, y, algorithm=algorithm)) < 1e-4
    assert volumes.opened(tmp_path / "x.npy")[1]["options"].get("algorithm", "direct") == algorithm


def test_a_thin_layer_off_the_midplane_keeps_its_contrast():
    A = tg.Projector(tg.ConeBeam(ANGLES, (32, 80), center_row=40, **POSE), tg.Grid((8, 72, 72), offset=(23, 0, 0)))
    random = np.random.default_rng(0)
    discs = [Ellipsoid(1, (*random.uniform(-24, 24, 2), 23 + random.uniform(-1, 1)), (3, 3, 0.7)) for _ in range(8)]
    y, inside = project_exactly(discs, A.geometry), rasterize(discs, A.grid, samples=4) > 0.7
    tiled, direct = (tg.fbp(A, y, algorithm=name)[inside].mean() for name in ("tiled", "direct"))
    assert tiled == pytest.approx(direct, rel=0.025)
