"""Problems whose arrays lie in blocks, against the same ones in memory."""

import errno
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from contextlib import closing

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, turn
from tomogpu.backends.blocks.array import Blocked
from tomogpu.backends.blocks.pools import Pool
from tomogpu.operators.blocked import in_blocks
from tomogpu.run import resume as journal
from tomogpu.simulate import Ellipsoid, poisson_noise, project_exactly

pytestmark = pytest.mark.filterwarnings("ignore:the scan does not determine", "ignore:the labels do not explain")
POSE = {"source_axis": 70, "source_detector": 105, "pixel_size": 1.5}
BEAMS = {
    "cone": tg.ConeBeam(turn(12), (36, 32), center_row=16, **POSE),
    "helix": tg.ConeBeam(np.arange(30) * 0.4, (14, 32), pitch=14, **POSE),
    "stack": tg.ParallelBeam(turn(12, np.pi), (36, 32)),
}
METHODS = {
    "sirt": {"bounds": (0, None)},
    "sart": {"subsets": 3},
    "landweber": {},
    "cgls": {"tikhonov": 0.1},
    "mlem": {"subsets": 2},
    "tv": {"subsets": 3},
    "dart": {"levels": [0, 0.03, 0.06], "inner_iterations": 1, "solver": "sirt"},
    "segment": {"levels": [0, 0.03, 0.06]},
}


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    """Tiny blocks make each pass slow, and these tests only compare two ways to the same result."""
    monkeypatch.setattr("tomogpu.physics.tuning.ROUGH_PASSES", 4)
    monkeypatch.setattr("tomogpu.physics.tuning.ROUNDS", 2)


def scan_of(kind):
    beam = BEAMS[kind]
    z = tg.Projector(beam).grid.offset[0]
    y = project_exactly([Ellipsoid(0.03, (1, 0, z), (12, 10, 13)), Ellipsoid(0.03, (3, 2, z + 4), 5)], beam)
    return tg.Scan(projections=poisson_noise(y, 1e4), geometry=beam, logged=True)


def assert_alike(found, whole):
    if isinstance(whole, tg.Segmentation):
        assert np.mean(np.asarray(found.labels) == whole.labels) >= 0.999
    else:
        assert error(np.asarray(found), whole) < 1e-4


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize(
    ("beam", "grid"),
    [
        *((beam, None) for beam in BEAMS.values()),
        (tg.ConeBeam(turn(5), (20, 16), roll=0.1, tilt=0.3, **POSE), None),
        (tg.ConeBeam(turn(5), (16, 12), **POSE), tg.Grid((40, 20, 20), voxel_size=0.45)),
        (tg.ParallelBeam(turn(5), (16, 12)), tg.Grid((40, 20, 20), voxel_size=0.45, offset=(1.3, 0, 0))),
        (tg.ParallelBeam(turn(5), (45, 12)), tg.Grid((15, 6, 6), voxel_size=2.4)),
    ],
)
def test_the_projection_is_the_whole_one(beam, grid, count, tmp_path):
    A = tg.Projector(beam, grid)
    x, y = noise(A.volume_shape), noise(A.projection_shape)
    with closing(Pool(count, 1e5, tmp_path)) as pool:
        B = in_blocks(A, pool)
        assert error(B(x), A(x)) < 1e-4
        assert error(B.T(y), A.T(y)) < 1e-4
        assert isinstance(B(B.xp.ones(B.volume_shape, np.float32)), Blocked)


@pytest.mark.parametrize("kind", BEAMS)
@pytest.mark.parametrize("method", METHODS)
def test_a_method_gives_what_it_does_in_memory(method, kind, tmp_path, caplog):
    scan, options = scan_of(kind), METHODS[method] | {"iterations": 4}
    with caplog.at_level(logging.INFO, "tomogpu"):
        found = tg.reconstruct(scan, method, tmp_path / "x.npy", memory="600kB", scratch=tmp_path, **options)
    assert_alike(found, tg.reconstruct(scan, method, **options))
    by_slabs = kind == "stack" and method in ("sirt", "sart", "landweber", "mlem")
    assert ("blocks, which take up to" in caplog.text and "the other 3 will take" in caplog.text) != by_slabs
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.npy", "x.npy.json"]


@pytest.mark.parametrize("method", METHODS)
def test_no_whole_volume_is_gathered(method, tmp_path, monkeypatch):
    monkeypatch.setattr("tomogpu.discrete.pyramid._VOLUME_WIDTH", 10)
    gather, sizes = Blocked.__array__, [0]
    monkeypatch.setattr(Blocked, "__array__", lambda self, *a, **k: sizes.append(self.size) or gather(self))
    tg.reconstruct(scan_of("cone"), method, tmp_path / "x.npy", memory="600kB", **METHODS[method] | {"iterations": 2})
    assert max(sizes) < 0.4 * 36 * 32 * 32


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["sirt", "tv", "dart"])
def test_blocks_go_through_the_device(method, tmp_path, device):
    scan, options = scan_of("cone"), METHODS[method] | {"iterations": 2}
    found = tg.reconstruct(scan, method, tmp_path / "x.npy", memory="600kB", backend="cuda", **options)
    assert device.log.launches
    assert_alike(found, tg.reconstruct(scan, method, **options))


def test_options_that_are_images(tmp_path):
    scan = scan_of("cone")
    options = {"mask": noise((36, 32, 32)) > -1, "x0": 0.01 + 0 * noise((36, 32, 32)), "weights": 1 + np.arange(32) % 2}
    for method in ("sirt", "tv"):
        found = tg.reconstruct(scan, method, tmp_path / f"{method}.h5", memory="600kB", iterations=3, **options)
        assert_alike(found, tg.reconstruct(scan, method, iterations=3, **options))


@pytest.mark.parametrize("method", ["dart", "segment"])
def test_estimated_levels_and_coarser_copies(method, tmp_path, monkeypatch):
    monkeypatch.setattr("tomogpu.discrete.pyramid._VOLUME_WIDTH", 10)
    monkeypatch.setattr("tomogpu.physics.tuning.BLURRED", np.inf)  # both draw the confidence on a copy in one piece
    scan, options = scan_of("cone"), {"levels": 3, "iterations": 3}
    options |= (
        {"confidence": tmp_path / "c.npy", "overwrite": True}
        if method == "segment"
        else {"inner_iterations": 1, "solver": "sirt"}
    )
    whole = tg.reconstruct(scan, method, **options)
    found = tg.reconstruct(scan, method, tmp_path / "x.npy", memory="700kB", **options)
    assert_alike(found, whole)
    assert method == "dart" or np.abs(np.asarray(found.confidence) - whole.confidence).mean() < 0.002


@pytest.mark.parametrize(
    ("method", "then"),
    [("cgls", "400kB"), ("tv", None), ("dart", "600kB"), pytest.param("segment", "500kB", marks=pytest.mark.long)],
)
def test_a_full_disk_loses_only_the_last_passes(method, then, tmp_path, monkeypatch):
    scan, options, out = scan_of("cone"), METHODS[method] | {"iterations": 5}, tmp_path / "x.npy"
    offer, offers = journal.Checkpoint.offer, []

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_after_three(self, state):
        self._due = 0
        offer(self, state)
        offers.append(1)
        if len(offers) == 3:
            disk.setattr(os, "pwrite", full)

    monkeypatch.setattr(journal.Checkpoint, "offer", fill_after_three)
    with monkeypatch.context() as disk, pytest.raises(OSError, match=r"scratch file.*No space.*--resume"):
        tg.reconstruct(scan, method, out, memory="600kB", **options)
    assert np.load(next(tmp_path.glob("*/checkpoint-*")))["checkpoint_version"] == (3 if method == "segment" else 2)
    found = tg.reconstruct(scan, method, out, memory=then, resume=True, **options)
    assert len(offers) == 4
    assert_alike(found, tg.reconstruct(scan, method, **options))


def test_too_little_disk_or_memory_is_refused(tmp_path, monkeypatch):
    with pytest.raises(MemoryError, match="even in blocks"):
        tg.reconstruct(scan_of("cone"), "sirt", tmp_path / "x.npy", memory="20kB")
    usage = shutil.disk_usage(tmp_path)._replace(free=500_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(OSError, match=r"its blocks need 1\.\d MiB"):
        tg.reconstruct(scan_of("cone"), "sirt", tmp_path / "x.npy", memory="600kB")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("workers", [2, pytest.param(3, marks=pytest.mark.long)])
def test_blocks_on_a_cluster(workers, tmp_path):
    distributed = pytest.importorskip("distributed")
    setup = {"n_workers": workers, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.Client(**setup) as client:
        for method, kind, memory in (("sirt", "helix", None), ("tv", "cone", "600kB"), ("dart", "cone", None)):
            scan, options = scan_of(kind), METHODS[method] | {"iterations": 2}
            found = tg.reconstruct(scan, method, tmp_path / f"{method}.npy", client=client, memory=memory, **options)
            assert_alike(found, tg.reconstruct(scan, method, **options))


@pytest.mark.long
def test_a_killed_worker_loses_only_the_last_passes(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    scan, out, offer, offers = scan_of("cone"), tmp_path / "x.npy", journal.Checkpoint.offer, []

    def kill_after_two(self, state):
        self._due = 0
        offer(self, state)
        offers.append(1)
        if len(offers) == 2:
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)

    monkeypatch.setattr(journal.Checkpoint, "offer", kill_after_two)
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None, silence_logs=50) as client:
        with pytest.raises(RuntimeError, match=r"has left with its blocks.*--resume"):
            tg.reconstruct(scan, "cgls", out, iterations=5, client=client)
        found = tg.reconstruct(scan, "cgls", out, iterations=5, client=client, resume=True)
    assert len(offers) == 4
    assert_alike(found, tg.reconstruct(scan, "cgls", iterations=5))


@pytest.mark.long
def test_runs_that_are_killed_resume_to_the_same_volume(tmp_path):
    np.save(path := tmp_path / "y.npy", scan_of("cone").projections)
    flags = "--angles 0:360 --no-log --center 15.5 --source-axis 70 --source-detector 105 --method tv --memory 600kB"
    program = "import tomogpu.run.resume as r, tomogpu.cli as c; r._SOONEST, r._COST = 0.02, 1; c.main()"
    command = [
        sys.executable,
        "-c",
        program,
        "reconstruct",
        path,
        *flags.split(),
        "--iterations",
        "12",
        "--resume",
        "-o",
    ]
    subprocess.run([*command, tmp_path / "whole.npy"], check=True, capture_output=True)
    for k in range(10):
        out = tmp_path / f"{k}.npy"
        with subprocess.Popen([*command, out], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None and not list(tmp_path.glob(f"{k}.npy.unfinished/checkpoint-*")):
                time.sleep(0.005)
            time.sleep(0.03 * k)
            run.kill()
        subprocess.run([*command, out], check=True, capture_output=True)
        assert np.array_equal(np.load(out), np.load(tmp_path / "whole.npy"))
    assert {file.suffix for file in tmp_path.iterdir()} == {".npy", ".json"}


@pytest.mark.long
def test_rings_a_callback_and_an_outline_on_a_long_rod(tmp_path):
    y = project_exactly([Ellipsoid(0.03, (1, 0), 11)], BEAMS["cone"])
    scan, seen = tg.Scan(projections=poisson_noise(y, 1e4), geometry=BEAMS["cone"], logged=True), []
    options = {"rings": True, "iterations": 2, "callback": lambda i, x, r: seen.append(x)}
    found = tg.reconstruct(scan, "sirt", tmp_path / "x.npy", memory="900kB", **options)
    assert_alike(found, tg.reconstruct(scan, "sirt", **options))
    assert_alike(seen[1], seen[3])
    options = {"levels": 2, "iterations": 3, "outline": "smooth"}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = tg.reconstruct(scan, "segment", tmp_path / "y.npy", memory="1.5MB", **options)
        assert_alike(found, tg.reconstruct(scan, "segment", **options))


def test_a_stack_that_stops_early_stops_as_a_whole(tmp_path):
    found = tg.reconstruct(scan_of("stack"), "sirt", tolerance=0.2, memory="600kB", scratch=tmp_path)
    assert_alike(found, tg.reconstruct(scan_of("stack"), "sirt", tolerance=0.2))
