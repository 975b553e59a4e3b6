import json
import os
import random
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import error, noise, turn
from tests.support.files import run, saved, simulated
from tests.support.tube_parts import part
from tomogpu.physics.response import Response
from tomogpu.run import resume as journal


@pytest.fixture
def interrupted(monkeypatch):
    """Run a reconstruction up to its second slab or checkpoint, with a checkpoint after every pass."""
    monkeypatch.setattr(journal, "_SOONEST", 0)
    monkeypatch.setattr(journal, "_COST", 1e9)
    monkeypatch.setattr(journal, "_AGE", 0)

    def call(owner, name, *arguments, **options):
        real, calls = getattr(owner, name), []

        def stop(*given):
            real(*given)
            calls.append(1)
            if len(calls) == 2:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(owner, name, stop)
            tg.reconstruct(*arguments, **options)

    return call


_SCENE = "scene.labels scene.levels scene.x threshold.levels"
_DART = f"{_SCENE} threshold.shares threshold.steps"
_TV = "field orders.random pull push system.x targets.0 targets.1"
_BEST = "best.error best.iteration"
# The keys of version 1 of the checkpoints.
KEPT = {
    "sirt": ({"patience": 9}, f"{_BEST} best.x solver.system.x"),
    "sart": ({"order": "random"}, f"{_BEST} solver.orders.random solver.system.x"),
    "art": ({"order": "random"}, f"{_BEST} solver.orders.random solver.system.x"),
    "cgls": ({"bounds": (0, None)}, f"{_BEST} solver.gamma solver.p solver.r solver.system.x solver.unit"),
    "tv": ({"subsets": 2}, _BEST + "".join(f" solver.{key}" for key in _TV.split())),
    "fista": ({}, "state.ahead state.t state.x"),
    "mlem": ({"subsets": 2}, "state.x"),
    "dart": ({"levels": 3, "estimate": "pdm", "inner_iterations": 1}, f"{_DART} step.random"),
    "sdart": ({"levels": [0, 0.03, 0.06], "free_share": 0.1, "strength": 1.0}, f"{_DART} step.random"),
    "tvmin_dart": ({"levels": [0, 0.03, 0.06]}, f"{_SCENE} step.random threshold.chosen threshold.cost"),
    "bart": ({"levels": [0, 0.03, 0.06]}, f"{_DART} solver.system.x"),
    "segment": (
        {"levels": 3},
        "checkpoint_version refining.estimate.levels refining.estimate.overflows refining.force refining.straight"
        + "".join(f" refining.estimate.response.{key}" for key in Response.carried)
        + "".join(f" refining.solver.{key}" for key in [*_TV.split(), *(f"targets.{k}" for k in range(2, 4))]),
    ),
}


@pytest.mark.parametrize(
    ("method", "backend"),
    [(name, "cpu") for name in KEPT]
    + [pytest.param(name, "cuda", marks=pytest.mark.cuda) for name in ("cgls", "dart")],
)
def test_a_checkpoint_gives_the_uninterrupted_result(method, backend, interrupted, tmp_path, monkeypatch):
    (options, keys), scan, out = KEPT[method], simulated("cone", 8, 14, photons=1e3), tmp_path / "x.npy"
    options, offers = options | {"iterations": 6, "backend": backend}, []
    interrupted(journal.Checkpoint, "offer", scan, method, out, **options)
    (kept,) = tmp_path.glob("x.npy.unfinished/checkpoint-*.npz")
    assert sorted(np.load(kept)) == sorted(["done", *keys.split()])
    assert not out.exists()
    monkeypatch.setattr(journal.Checkpoint, "offer", lambda self, state: offers.append(int(next(state)[1])))
    found, whole = tg.reconstruct(scan, method, out, resume=True, **options), tg.reconstruct(scan, method, **options)
    assert offers == [3, 4, 5]
    assert np.array_equal(getattr(found, "image", found), getattr(whole, "image", whole))


def test_resuming_needs_the_same_scan_and_settings(interrupted, tmp_path):
    path, out = saved(simulated("cone"), tmp_path / "scan.h5"), tmp_path / "x.tif"
    interrupted(journal.Journal, "mark", path, out=out, memory="100kB")
    command = "reconstruct", path, "-o", out
    assert "pass --resume" in run(*command).stderr
    assert "center, filter changed" in run(*command, "--resume", "--filter", "hann", "--center", 15).stderr
    state = path.stat()
    os.utime(path, ns=(0, 0))
    assert "the scan changed" in run(*command, "--resume").stderr
    os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))
    record = tmp_path / "x.tif.unfinished/resume.json"
    record.write_text(json.dumps(json.loads(text := record.read_text()) | {"resume_version": 3}))
    assert "later tomogpu" in run(*command, "--resume").stderr
    record.write_text(text)
    assert "resuming after" in run(*command, "--resume", "--memory", "70kB").stdout
    assert "finished already" in run(*command, "--resume").stdout
    assert error(tg.reconstruct(path, out=out, resume=True), tg.reconstruct(path)) < 1e-5
    assert "pass --overwrite" in run(*command, "--resume", "--filter", "hann").stderr
    assert sorted(item.name for item in tmp_path.iterdir()) == ["scan.h5", "x.tif"]


def test_nothing_is_lost_or_mixed_in_silence(interrupted, tmp_path):
    scan, out = simulated("stack"), tmp_path / "x.zarr"
    interrupted(journal.Journal, "mark", scan, out=out, memory="80kB", filter=lambda f: 1 - f)
    with pytest.raises(ValueError, match="filter changed"):
        tg.reconstruct(scan, out=out, resume=True, filter=lambda f: 1 + f)
    shutil.rmtree(next(tmp_path.glob("*.unfinished/volume-*/0/2")))
    x = tg.reconstruct(scan, out=out, resume=True, filter=lambda f: 1 - f)
    assert error(x, tg.reconstruct(scan, filter=lambda f: 1 - f)) < 1e-5
    interrupted(journal.Checkpoint, "offer", scan, "sirt", tmp_path / "y.npy")
    with pytest.raises(MemoryError, match=r"checkpoint .* needs a budget of"):
        tg.reconstruct(scan, "sirt", tmp_path / "y.npy", resume=True, memory="300kB")
    assert list(tmp_path.glob("y.npy.unfinished/checkpoint-*"))


def test_two_runs_cannot_write_one_output(tmp_path):
    scan, out = simulated("stack"), tmp_path / "x.tif"

    def meddle(*_):
        with pytest.raises(RuntimeError, match="another run"):
            tg.reconstruct(scan, out=out, overwrite=True)

    assert tg.reconstruct(scan, "sirt", out, iterations=1, callback=meddle).any()


# Forking from a process that has the kernels loaded saves each victim its start.
KILLER = """
import os, sys, time, signal, tomogpu as tg
from tomogpu.run import resume as journal
journal._SOONEST = 0.02
scan, method = sys.argv[1:]
options = {"memory": "80kB"} if method == "fbp" else {"iterations": 60}
tg.reconstruct(scan, method, "warm.zarr", **options)
start = time.perf_counter()
tg.reconstruct(scan, method, "whole.tif", **options)
span = time.perf_counter() - start
for line in sys.stdin:
    name, share = line.split()
    if not (child := os.fork()):
        tg.reconstruct(scan, method, name, resume=True, **options)
        os._exit(0)
    time.sleep(span * float(share))
    os.kill(child, signal.SIGKILL)
    print(os.waitpid(child, 0)[1], flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize(("method", "kills"), [("fbp", 20), ("sirt", 5)])
@pytest.mark.long
def test_a_run_that_is_killed_at_any_moment_resumes(method, kills, tmp_path):
    path, chance = saved(simulated("cone"), tmp_path / "scan.h5"), random.Random(0)
    options = {"memory": "80kB"} if method == "fbp" else {"iterations": 60}
    whole, killed = np.asarray(tg.reconstruct(path, method, tmp_path / "own.npy", **options)), 0
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLER, path, method], cwd=tmp_path, **pipes) as killer:
        for k in range(kills):
            out = tmp_path / f"x{k}{('.tif', '.npy', '.h5', '.mrc', '.zarr', '')[k % 6]}"
            for _ in range(2):
                print(out.name, chance.uniform(0, 1.2), file=killer.stdin, flush=True)
                status = int(killer.stdout.readline())
                assert status in (0, signal.SIGKILL)
                killed += bool(status)
            if out.exists() and out.suffix == ".npy":
                assert np.array_equal(np.load(out), whole)
            assert np.array_equal(tg.reconstruct(path, method, out, resume=True, **options), whole)
        killer.stdin.close()
    assert killed >= kills / 2
    assert not list(tmp_path.glob("*.unfinished"))


def test_a_run_that_began_with_the_polynomial_alone_ends_so(interrupted, tmp_path, monkeypatch):
    own = part("casting", size=48, views=60, axes=3)
    settings = {"hardening": "auto", "memory": "1MB"}
    with monkeypatch.context() as earlier:
        earlier.setattr("tomogpu.run.tube._by_model", lambda fit, recipe: [])
        earlier.setattr("tomogpu.run.tube._fit", lambda so_far: None)
        whole = tg.reconstruct(own.scan(), out=tmp_path / "whole.npy", **settings)
        interrupted(journal.Journal, "mark", own.scan(), out=tmp_path / "x.npy", **settings)
    for name in ("x.npy", "whole.npy"):
        found = tg.reconstruct(own.scan(), out=tmp_path / name, resume=True, **settings)
        assert error(np.asarray(found), np.asarray(whole)) < 1e-5


def test_a_run_that_began_without_an_overhang_ends_so(interrupted, tmp_path, monkeypatch):
    beam = tg.ConeBeam(np.arange(12) * np.pi / 6, (12, 16), source_axis=40, source_detector=40)
    scan = tg.Scan(
        projections=tg.simulate.project_exactly([tg.simulate.Ellipsoid(1, (0, 0), 6)], beam), geometry=beam, logged=True
    )
    with monkeypatch.context() as earlier:
        earlier.setattr("tomogpu.run.regions._MATTER", 9)
        interrupted(journal.Checkpoint, "offer", scan, "sirt", tmp_path / "x.npy", iterations=6)
    found = tg.reconstruct(scan, "sirt", tmp_path / "x.npy", resume=True, iterations=6)
    assert np.array_equal(found, tg.sirt(tg.Projector(beam), scan.projections, 6))


@pytest.mark.parametrize("binning", [1, 2])
def test_a_run_that_took_a_log_s_pixels_for_square_ends_so(binning, interrupted, tmp_path):
    """A release did, as it left out SkyScan's CameraXYRatio."""
    beam = tg.ConeBeam(turn(12), (8, 16), source_axis=60, source_detector=70, pixel_size=(1.02, 1))
    scan = tg.Scan(projections=noise((12, 8, 16)), geometry=beam, logged=True)
    given = {"method": "sirt", "iterations": 4, "binning": binning}
    square = replace(scan, geometry=replace(beam, pixel_size=1))
    interrupted(journal.Checkpoint, "offer", square, out=tmp_path / "x.npy", **given)
    resumed = tg.reconstruct(scan, out=tmp_path / "x.npy", resume=True, **given)
    assert error(resumed, tg.reconstruct(square, **given)) < 1e-5
