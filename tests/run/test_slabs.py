import dataclasses
import tracemalloc

import numpy as np
import pytest

import tomogpu as tg
from tests.io.test_writers import NAMES, opened
from tests.support.cases import error, noise
from tests.support.files import run, saved, simulated
from tomogpu.common import machine


@pytest.fixture
def slabbed(caplog):
    """Reconstruct within a budget, which must be too small for the whole."""

    def call(scan, method, memory, **options):
        caplog.clear()
        with caplog.at_level("INFO", "tomogpu"):
            result = tg.reconstruct(scan, method, memory=memory, **options)
        assert "in slabs of" in caplog.text
        return result

    return call


@pytest.mark.parametrize(
    "name", ["stack", "fan stack", "cone off centre", "rolled cone", "helix", "cone vectors", "parallel vectors"]
)
@pytest.mark.parametrize("options", [{}, {"voxel_size": 1.3, "slices": slice(2, 21), "filter": "hann"}])
def test_fbp_by_slabs_equals_the_whole(name, options, slabbed, tmp_path):
    scan = simulated(name, photons=1e4)
    x = slabbed(scan, "fbp", "80kB", out=tmp_path / "x.npy", **options)
    assert error(x, tg.reconstruct(scan, **options)) < 1e-5
    if not options:
        assert error(x, tg.fbp(tg.Projector(scan.geometry), scan.projections)) < 1e-5


@pytest.mark.parametrize("name", ["stack", "cone"])
def test_corrections_do_not_depend_on_the_slabs(name, slabbed, tmp_path):
    scan = simulated(name, photons=1e4)
    counts = 1000 * np.exp(-scan.projections)
    counts[:, :5], counts[7], counts[3, 20], counts[:, 9, 11] = 0, 0, np.nan, 0
    counts[:, :, 19] *= 0.8
    counts[::3, 14, 6] = 9000
    scan = dataclasses.replace(scan, projections=counts, flats=np.full((2, 32, 32), 1000), logged=False)
    options = {"rings": True, "outliers": True, "hardening": [1, 0.1], "pad": 3, "views": slice(1, None)}
    for binning, memory in ((1, "90kB"), (2, "25kB")):
        with pytest.warns(UserWarning, match="repaired|views 7 had no beam") as caught:
            x = slabbed(scan, "fbp", memory, out=tmp_path / f"{binning}.h5", binning=binning, **options)
            whole = tg.reconstruct(scan, binning=binning, **options)
        assert error(x, whole) < 1e-5
        assert len({str(warning.message) for warning in caught}) == 2


@pytest.mark.parametrize(
    ("method", "options", "limit"),
    [
        ("dfi", {}, 1e-5),
        ("sirt", {"iterations": 8, "pad": 2}, 1e-5),
        ("sirt", {"iterations": 8, "voxel_size": 0.9}, 1e-4),
        ("sart", {"iterations": 2}, 1e-5),
        ("sirt", {"iterations": 3, "mask": noise((96, 24, 24)) > 0, "weights": np.abs(noise((96, 1)))}, 1e-5),
        ("tv", {"iterations": 40}, 0.02),
    ],
)
def test_stacks_go_by_slabs(method, options, limit, slabbed, tmp_path):
    beam = tg.ParallelBeam(np.arange(12) * np.pi / 12, (96, 24))
    y = tg.simulate.project_exactly([tg.simulate.Ellipsoid(0.05, (1, 0, 3), (9, 7, 43))], beam)
    scan = tg.Scan(projections=tg.simulate.poisson_noise(y, 1e4), geometry=beam, logged=True)
    x = slabbed(
        scan,
        method,
        {"tv": "1.3MB", "dfi": "300kB", "sart": "1MB"}.get(method, "900kB"),
        out=tmp_path / "x.tif",
        **options,
    )
    assert error(x, tg.reconstruct(scan, method, **options)) < limit


@pytest.mark.parametrize(
    ("method", "memory"), [("dart", "3MB"), pytest.param("segment", "4MB", marks=pytest.mark.long)]
)
def test_slabs_share_one_set_of_levels(method, memory, slabbed, tmp_path):
    """The densest material lies in a few slices near the top, and the bottom is empty."""
    A = tg.Projector(tg.ParallelBeam(np.arange(16) * np.pi / 16, (96, 32)))
    shapes = [tg.simulate.Ellipsoid(1, (0, 0, 16), (13, 11, 32)), tg.simulate.Ellipsoid(1, (1, 1, 26), (6, 5, 2))]
    truth = tg.simulate.rasterize(shapes, A.grid)
    scan = tg.Scan(projections=A.forward(truth), geometry=A.geometry, logged=True)
    found = slabbed(scan, method, memory, out=tmp_path / "x.h5", levels=3, iterations=10)
    assert found.levels == pytest.approx([0, 1, 2], abs=0.1)
    assert np.mean(np.asarray(found.labels) != truth) < 0.002
    assert np.array_equal(found.image[20], found.levels[found.labels[20]])


@pytest.mark.parametrize("name", NAMES)
def test_every_format_is_written_by_slabs(name, slabbed, tmp_path):
    scan = dataclasses.replace(simulated("stack"), unit="mm")
    x = slabbed(scan, "fbp", "80kB", out=tmp_path / name, preview=tmp_path / "x.png")
    assert np.array_equal(opened(tmp_path / name)[0], x)
    assert error(x[3:9, 4:], tg.reconstruct(scan)[3:9, 4:]) < 1e-5
    assert {path.name for path in tmp_path.iterdir()} - {f"{name}.json"} == {name, "x.png"}


def test_slabs_can_be_gathered_in_memory(slabbed):
    scan = simulated("cone")
    assert error(slabbed(scan, "fbp", "210kB"), tg.reconstruct(scan)) < 1e-5


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("cone", "fbp", {}),
        ("stack", "fbp", {}),
        ("stack", "sirt", {"iterations": 1}),
        ("stack", "cgls", {"iterations": 1}),
        ("stack", "sart", {"iterations": 1}),
    ],
)
@pytest.mark.long
def test_the_budget_holds(name, method, options, slabbed, tmp_path, monkeypatch):
    monkeypatch.setenv("TOMOGPU_THREADS", "1")  # each thread's work space, some MB, comes on top of the budget
    path = saved(simulated(name, 40, 160), tmp_path / "scan.h5")
    # First imports, and compiling the kernels, would count too.
    slabbed(path, method, "12MB", out=tmp_path / "first.npy", **options)
    tracemalloc.start()
    slabbed(path, method, "12MB", out=tmp_path / "x.npy", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 4e6 < peak < 13e6


@pytest.mark.filterwarnings("ignore:the labels do not explain")
def test_dart_s_lists_stay_within_the_budget():
    A = tg.Projector(tg.ParallelBeam(np.arange(120) * np.pi / 120, 128))
    scan = tg.Scan(projections=A.forward(tg.simulate.phantom("block", A.grid)), geometry=A.geometry, logged=True)
    options, peaks = {"levels": [0, 1], "iterations": 1, "inner_iterations": 1, "solver": "sirt"}, []
    tg.reconstruct(scan, "dart", **options)
    for memory in ("5MB", "1GB"):
        tracemalloc.start()
        tg.reconstruct(scan, "dart", memory=memory, **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 5e6 < peaks[1]


@pytest.mark.long
def test_a_job_that_cannot_fit_is_refused_with_what_it_needs(tmp_path):
    path, out = saved(simulated("cone"), tmp_path / "scan.h5"), tmp_path / "x.tif"
    for method in ("fbp", "sirt"):
        refused = run("reconstruct", path, "-o", out, "--method", method, "--memory", "10kB")
        assert refused.exit_code == 1
        assert [item.name for item in tmp_path.iterdir()] == ["scan.h5"]
        needed = refused.stderr.split("needs at least ")[1].split(" for")[0]
        assert run("reconstruct", path, "-o", out, "--method", method, "--memory", needed).exit_code == 0
        out.unlink()
    assert "a size such as 2GB" in run("reconstruct", path, "-o", out, "--memory", "plenty").stderr


@pytest.mark.parametrize(
    ("line", "folder", "names", "cache"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current"), "inactive_file"),
        ("4:memory:/job/step", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_inactive_file"),
    ],
)
def test_a_container_s_limit_counts(line, folder, names, cache, tmp_path, monkeypatch):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:cpu:/\n{line}\n")
    for place, limit in ((folder, "9000"), (f"{folder}/step", "max")):
        (group := tmp_path / "sys/fs/cgroup" / place).mkdir(parents=True)
        for name, text in zip((*names, "memory.stat"), (limit, "5000", f"anon 4000\n{cache} 1000\n"), strict=True):
            (group / name).write_text(text)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    assert machine.free_memory() == 5000
