"""A scan that is reconstructed while it is taken, beside the same scan when it is whole."""

import shutil
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np

import tomogpu as tg
from benchmarks import camera, checks
from benchmarks.files import Command, Stored, file_to_file
from benchmarks.problems import Problem, usual
from benchmarks.race import UNSTEADY, Entrant, Entry, Race
from benchmarks.tasks import Task, ours
from benchmarks.truth import truth_of

TOPIC = "Live"
LOOKS = 0.1
"""The seconds between two of the command's looks, which a wait gains or loses by chance."""
RATE = 0.6
"""The camera's, as a share of that of the run from the finished files."""


def _clocked(entry, times):
    """Return an entry whose calls add their seconds to a list."""

    def ready(folder):
        entrant = entry.ready(folder)

        def call():
            start = time.perf_counter()
            entrant.call()
            times.append(time.perf_counter() - start)

        return replace(entrant, call=call)

    return replace(entry, ready=ready)


def _watching(scan, flags, times, folder):
    """Only the wait from the last frame until the volume is there is timed. To fall behind is to wait longer."""
    source = Stored(scan.problem).written(folder)
    growing = folder / ("growing" if scan.form == "TIFF" else "growing.h5")
    out = folder / "live.tif"
    command = Command("watch", growing, "-o", out, "--frames", scan.problem.views, "-q", *scan.flags, *flags)

    def take():
        if not times:  # that side was not selected
            whole = Command("reconstruct", scan.written(folder), "-o", out, "--overwrite", *scan.flags, *flags)
            whole.run()
            start = time.perf_counter()
            whole.run()
            times.append(time.perf_counter() - start)
        for path in (out, out.with_suffix(".png"), folder / "growing.h5"):
            path.unlink(missing_ok=True)
        shutil.rmtree(folder / "growing", ignore_errors=True)
        if scan.form == "TIFF":
            growing.mkdir()
        command.start()
        seconds = median(times[1:] or times) / RATE
        subprocess.run([sys.executable, camera.__file__, source, growing, str(seconds)], check=True)

    def wait():
        while not out.exists() and command.process.poll() is None:
            time.sleep(0.005)

    return Entrant(wait, lambda _: scan.check(out), take, command.finish, peak=lambda: command.peak, close=command.stop)


def _pushed(A, y, algorithm="auto", flats=None):
    live = tg.LiveReconstruction(A, keep=False, algorithm=algorithm, flats=flats)
    for view, projection in enumerate(y):
        live.push(view, projection)
    return live.result()


def _in_a_loop(problem, backend, count, folder):
    """Each scan is taken live, and then from file to file."""
    scan = Stored(problem)
    path, out = scan.written(folder), folder / "volume.tif"
    counts = 9000 * np.exp(-truth_of(problem).projections)

    def loop(count):
        for _ in range(count):
            x = _pushed(tg.Projector(problem.beam, backend=backend), counts, flats=9000)
            tg.reconstruct(path, out=out, backend=backend, overwrite=True)
        return x

    def check(x):
        return max(checks.volume(problem, truth_of(problem), x), scan.check(out))

    return Entrant(partial(loop, count), check, warm=partial(loop, 2))


def races(setup):
    backend = setup.backend
    wide = Problem("stack", 2048, 1500, 64)
    for scan in setup.choose(
        quick=[Stored(usual("stack", 256))],
        default=[Stored(wide), Stored(wide, "TIFF")],
        gpu=[],
        large_gpu=[Stored(wide)],
    ):
        flags = "--center", str(scan.problem.beam.center), "--backend", backend
        times = []
        whole = _clocked(file_to_file(scan, backend, "tomogpu, from the finished scan", flags), times)
        live = Entry(
            "tomogpu, after the last frame", partial(_watching, scan, flags, times), facts={"granularity": LOOKS}
        )
        yield Race(TOPIC, f"watch, at {RATE * 100:.0f} % of the rate from the finished scan: {scan}", [whole, live])
    problems = setup.choose(
        tiny=[usual("stack", 32, 4)], quick=[usual("cone", 96)], default=[usual("cone", 192), usual("stack", 1024, 32)]
    )
    for problem in problems:
        task = Task("fbp", problem, backend)
        entries = [
            ours(task, "tomogpu, at once", partial(tg.fbp, algorithm="auto"), noise=UNSTEADY),
            ours(task, "tomogpu, pushed", _pushed, noise=UNSTEADY),
        ]
        yield Race(TOPIC, f"Views pushed without pause: {problem}", entries)
    for problem in setup.choose(default=[usual("stack", 128, 8)], gpu=[]):
        entries = [Entry(f"tomogpu, {n} scans", partial(_in_a_loop, problem, backend, n)) for n in (20, 200)]
        yield Race(TOPIC, f"Memory in a loop, live and from file to file: {problem}", entries, once=True)


def test_live(take_part):
    take_part()
