"""Launches, allocations, sectors and instructions. They are counts, not speeds."""

import gc

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, projector
from tomogpu.backends.cuda import sources

pytestmark = pytest.mark.cuda


def per_pass(device, run):
    """Return the launches, the allocations and the bytes moved in one more pass."""
    counts = []
    for passes in (2, 2, 3):
        device.log = log = type(device.log)()
        run(passes)
        counts.append([len(log.launches), len(log.allocations), sum(log.uploads) + sum(log.downloads)])
    return np.subtract(counts[2], counts[1])


@pytest.mark.parametrize("share", [None, 0.5, 0.05])
@pytest.mark.parametrize("name", ["fan", "stack", "cone"])
def test_a_view_of_sart(name, share, device):
    A = projector(name, 8, 16, "cuda")
    mask = share and np.random.default_rng(0).random(A.volume_shape) < share
    launches, allocations, moved = per_pass(device, lambda n: tg.sart(A, noise(A.projection_shape), n, mask=mask))
    assert (launches / 8, allocations, moved) == (3 if share == 0.05 else 2, 0, 0)


@pytest.mark.parametrize(("fixed", "per_subset"), [(0.85, 2), (1, 3)])
def test_a_pass_of_dart(fixed, per_subset, device):
    A = projector("parallel", 64, 48, "cuda")
    truth = tg.simulate.rasterize([tg.simulate.Ellipsoid(1, (0, 0), 5)], A.grid)
    y = A.forward(truth)
    launches = per_pass(device, lambda n: tg.dart(A, y, [0, 1], n, x0=truth, fix_probability=fixed))[0]
    # SART goes three times through 32 subsets. The other launches choose, smooth and label the voxels.
    solving = 3 * 32 * per_subset
    assert solving < launches <= solving + 40


@pytest.mark.parametrize(("name", "volumes", "moves"), [("cone", 6, 2), ("stack", 2, 2), ("cone", 1.5, 0)])
def test_sart_beyond_the_device_moves_the_volume_once_in_a_pass(name, volumes, moves, device, monkeypatch):
    from tomogpu.backends.cuda import tables

    A, built, build = projector(name, 8, 32, "cuda"), [], tables._on_host
    y, results = np.abs(noise(A.projection_shape)), []
    monkeypatch.setattr(tables, "_on_host", lambda rays: built.append(rays) or build(rays))
    gc.collect()
    device.memory.capacity = device.memory.used + int(volumes * 4 * 32**3)
    moved = per_pass(device, lambda n: results.append(tg.sart(A, y, n)))[2]
    assert moves * 4 * 32**3 <= moved <= 1.1 * moves * 4 * 32**3 + 4 * y.nbytes
    assert error(results[-1], tg.sart(projector(name, 8, 32, "numpy"), y, 3)) < 1e-4
    for method in (tg.sart, tg.cgls):
        built.clear()
        method(A, y, 3)
        assert len(built) == len(set(built))


def test_a_warp_stores_to_few_sectors(device):
    beam = tg.ConeBeam(np.arange(3) * 2.1, (512, 16), source_axis=2000, source_detector=2000)
    A, names = tg.Projector(beam, backend="cuda"), ["upright_forward", "upright_adjoint", "cone_back_project"]
    device.log.sectors = dict.fromkeys([*names, "upright_update"], 0)
    tg.sart(A, y := A.forward(A.adjoint(noise(A.projection_shape))), 1)
    tg.fbp(A, y)
    # So few rays are shared among threads, and a block has only four columns of them.
    assert device.log.sectors == {
        "upright_forward": 8,
        "upright_adjoint": 8,
        "cone_back_project": 4,
        "upright_update": 5,
    }


@pytest.mark.parametrize("slices", [2, 3, 5, 6, 7, 8, 9, 20, 21, 24, 25, 40, 41, 48, 49, 257])
def test_a_slab_of_any_depth_gets_all_its_slices(slices):
    beam = tg.ConeBeam(np.arange(4) * np.pi / 2 + 0.3, (slices + 2, 5), source_axis=2000, source_detector=2000)
    A, plain = (tg.Projector(beam, tg.Grid((slices, 3, 3)), backend=backend) for backend in ("cuda", "numpy"))
    y = noise(A.projection_shape)
    assert error(A.adjoint(y), plain.adjoint(y)) < 1e-4
    assert error(tg.fbp(A, y), tg.fbp(plain, y)) < 1e-4


@pytest.mark.parametrize(("step", "roll"), [(tg.Projector.adjoint, 0), (tg.fbp, 0), (tg.Projector.adjoint, 0.02)])
def test_a_launch_at_1536_has_many_views_and_few_voxels(step, roll, device, monkeypatch):
    import cupy

    from tomogpu.analytic.bands import Band
    from tomogpu.backends.cuda import backend, backproject, launch, layout, pairs

    def note(name, grid, block, *arguments):
        if name in ("upright_adjoint", "cone_back_project", "general_adjoint"):
            named = dict(zip((parameter.name for parameter in sources.kernels()[name][1]), arguments, strict=True))
            if name == "upright_adjoint":
                views, lines = int(named["axes"][:, named["along_x"]].sum()), grid[0] * layout.RUN
            else:
                views, lines = named["views"], 2 * grid[1] * block[1] if roll else grid[0]
            launches.append((named["views"], views * lines))

    def unfiltered(band, y, views, out):
        backend.CudaBackend().back_project(y, band._matrices[views], False, out)

    launches, angles = [], np.arange(100) * np.pi / 50
    beam = tg.ConeBeam(angles, (1536, 1536), source_axis=6000, source_detector=6000, roll=roll)
    A = tg.Projector(beam, backend="cuda")
    monkeypatch.setattr(pairs, "launch_each", lambda *_: None)
    monkeypatch.setattr(pairs, "launch", lambda name, *some: note(name, *launch.covering(*some[:2]), *some[2:]))
    for module in (backproject, pairs, layout):
        monkeypatch.setattr(module, "launch_blocks", note)
    monkeypatch.setattr(Band, "add", unfiltered)
    monkeypatch.setattr(backend.CudaBackend, "dot", lambda *_: 1.0)
    monkeypatch.setattr(device.memory, "poison", lambda *_: None)
    monkeypatch.setattr(device.memory, "fill", lambda *_: None)
    step(A, cupy.empty(A.projection_shape, np.float32))
    assert min(views for views, _ in launches) >= 32
    assert max(lines for _, lines in launches) * 1536**2 <= 2**32
    # A view with rays along both axes counts twice.
    assert 100 * 1536 <= sum(lines for _, lines in launches) <= (125 if step is not tg.fbp and not roll else 100) * 1536


@pytest.mark.parametrize("name", ["fan", "stack", "cone"])
def test_few_rays_are_shared_among_threads(name, monkeypatch):
    from tomogpu.backends.cuda import launch

    sharers, runs = {}, launch._runs
    monkeypatch.setattr(launch, "_runs", lambda name, *to: sharers.update({name: to[1][-1]}) or runs(name, *to))
    A, plain = (projector(name, 3, 37, backend) for backend in ("cuda", "numpy"))
    y = plain.forward(x := noise(A.volume_shape))
    assert error(A.forward(x), y) < 1e-5
    assert error(tg.sart(A, y, 1), tg.sart(plain, y, 1)) < 1e-4
    assert [count for kernel, count in sharers.items() if kernel.endswith(("_forward", "_residual"))] == [4, 4]


def test_tv_when_no_ray_meets_the_grid():
    A = tg.Projector(tg.ParallelBeam([0.0, 0.01], 8), tg.Grid((4, 4), offset=(0, 100)), backend="cuda")
    with pytest.warns(UserWarning, match="grid cannot hold"):
        assert not tg.tv(A, np.ones((2, 8)), 1).any()
