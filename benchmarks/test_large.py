"""Volumes beyond memory, a cluster, and live reconstruction. They need 6 GB of disk, and Linux."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest

import tomogpu as tg
from benchmarks.conftest import seconds
from benchmarks.problems import CONE, blob, cone, half_turn
from tomogpu.analytic.bands import Bands
from tomogpu.calibrate.calibration import Calibration
from tomogpu.calibrate.line_integrals import reader_of
from tomogpu.operators.checked import binding_of
from tomogpu.run.planning import plan
from tomogpu.run.problem import prepare
from tomogpu.settings.recipe import Recipe

# The first call loads the compiled kernels.
_CHILD = """
import sys, time
from tomogpu.cli import main
main([*sys.argv[1:], "--slices", "0:32", "--size", "32"], standalone_mode=False)
start = time.perf_counter()
main(sys.argv[1:], standalone_mode=False)
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def scan_file(path, beam):
    """Write 16-bit counts of a smooth object to an .npy file, and return the flags for its beam."""
    views, (rows, columns) = len(beam.angles), beam.detector_shape
    frame = 50000 * np.exp(-blob(tg.Grid((1024, 1024)))[np.ix_(*(np.arange(n) * 1024 // n for n in (rows, columns)))])
    np.save(path, np.broadcast_to(frame.astype(np.uint16), (views, rows, columns)))
    flags = {"--angles": "0:180", "--center": beam.center}
    if isinstance(beam, tg.ConeBeam):
        flags |= {"--angles": "0:360", "--source-axis": beam.source_axis, "--source-detector": beam.source_detector}
    return [path, "--log", "--pixel-size", beam.pixel_size, *(part for flag in flags.items() for part in flag)]


def file_to_file(folder, beam, memory, backend):
    """Return the seconds and the peak bytes of the command."""
    out, scan = folder / "volume.tif", scan_file(folder / "scan.npy", beam)
    arguments = ["reconstruct", *scan, "-o", out, "--memory", memory, "--backend", backend, "-q", "--overwrite"]
    printed = subprocess.check_output([sys.executable, "-c", _CHILD, *map(str, arguments)], text=True).split()
    out.unlink()
    return float(printed[-2]), 1024 * int(printed[-1])


@pytest.mark.parametrize("name", ["parallel", "cone"])
def test_file_to_file(name, backend, tmp_path, report):
    beam = cone(1024, 256) if name == "cone" else tg.ParallelBeam(half_turn(256), (1024, 1024))
    streamed, peak = file_to_file(tmp_path, beam, "1GB", backend)
    recipe = Recipe(backend=backend, memory=10**9, out=tmp_path / "volume.tif")
    problem = prepare(Calibration(reader_of(tg.load(tmp_path / "scan.npy"), True), beam), recipe)
    split = plan(problem)
    A = problem.projector()
    y = problem.preparation.read(problem.preparation.views, slice(0, 1024))[0]
    engine = binding_of(A).backend
    (tmp_path / "scan.npy").unlink()

    def in_memory(slabs):
        bands = Bands(A)
        for slices in slabs:
            (band,), out = bands.of(slices), engine.accumulator((slices.stop - slices.start, 1024, 1024))
            for views in band.batches(split.batch):
                band.add(engine.asarray(y[views[0] : views[-1] + 1, band.rows]), views, out)
            engine.to_host(engine.asarray(out))

    in_memory([slice(500, 508)])
    alone = seconds(partial(in_memory, split.slabs(())))
    report(
        f"File to file, {name}, 1024³, 256 views, --memory 1GB: {streamed:.0f} s, {streamed / alone:.2f} of the "
        f"same slabs in memory; the process's peak is {peak / 1e9:.2f} GB"
    )


def test_ten_times_the_slices(backend, tmp_path, report):
    beams = (tg.ParallelBeam(half_turn(256), (rows, 512)) for rows in (256, 2560))
    (short, low), (long, high) = (file_to_file(tmp_path, beam, "200MB", backend) for beam in beams)
    report(f"2,560 slices of 512² for 256: {long / short:.1f} times the time, {high / low:.2f} times the peak memory")


def test_two_workers(backend, tmp_path, report):
    from distributed import Client, LocalCluster

    beam, times = tg.ParallelBeam(half_turn(360), (512, 512)), []
    scan_file(tmp_path / "scan.npy", beam)
    options = {"angles": beam.angles, "center": beam.center, "log": True, "backend": backend, "overwrite": True}
    for count in (1, 2):
        settings = {
            "n_workers": count,
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
        }
        with LocalCluster(**settings) as cluster, Client(cluster) as client:
            run = partial(tg.reconstruct, tmp_path / "scan.npy", out=tmp_path / "x.npy", client=client, **options)
            run(size=32)
            times.append(seconds(partial(run, memory="400MB"), 3))
    report(f"FBP, 512³, 360 views: two one-thread Dask workers are {times[0] / times[1]:.2f} times as fast as one")


@pytest.mark.parametrize("beam", [CONE, cone(256, 720)], ids=["180", "720"])
def test_live(beam, backend, report):
    A = tg.Projector(beam, backend=backend)
    y, runs = np.random.default_rng(0).random(A.projection_shape, np.float32), []
    for _ in range(4):
        batch, start = seconds(partial(tg.fbp, A, y)), time.perf_counter()
        live = tg.LiveReconstruction(A)
        for view, projection in enumerate(y):
            live.push(view, projection)
        pushed = time.perf_counter()
        live.result()
        runs.append((batch, time.perf_counter() - start, time.perf_counter() - pushed))
    batch, whole, wait = np.min(runs, axis=0)
    report(
        f"Live FDK, 256³, {len(y)} views pushed without pause: {batch / whole:.0%} of the batch throughput; "
        f"ready {wait / batch:.2f} of the batch time after the last view"
    )
