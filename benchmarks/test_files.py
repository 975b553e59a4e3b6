"""From a scan's files to a volume's, as a whole process: its start, calibration and checks included."""

import shutil

from benchmarks import checks
from benchmarks.files import Command, Stored, file_to_file
from benchmarks.problems import Problem, usual
from benchmarks.race import Entrant, Entry, Race

TOPIC = "From file to file"
CORRECTED = "--rings", "--outliers"
SYNCHROTRON = Problem("stack", 2048, 1500, 64)
# A sixteenth of the rows of tomocupy's problem, and all of them.
TOMOCUPY = [Problem("stack", 2048, 2048, slices) for slices in (128, 2048)]
PUBLISHED = "tomocupy on an A100, with its own disks: under 7 s for all 2,048 rows"


def _first_use(name, keeps, backend):
    scan = Stored(usual("stack", 256, 4))

    def ready(folder):
        cache, out = folder / name, folder / "volume.tif"
        words = scan.written(folder), "-o", out, "--backend", backend, "--overwrite"
        command = Command("reconstruct", *words, NUMBA_CACHE_DIR=str(cache), CUPY_CACHE_DIR=str(cache))
        forget = (lambda: None) if keeps else lambda: shutil.rmtree(cache, ignore_errors=True)
        return Entrant(command.run, lambda _: scan.check(out), before=forget, peak=lambda: command.peak)

    return Entry(f"tomogpu, {name}", ready)


def _within_a_budget(setup):
    backend = setup.backend
    small = "--slices", "0:16", "--size", "32"
    for slices in setup.choose(default=[64], large=[256], gpu=[]):
        scans = [Stored(Problem("stack", 512, 256, count)) for count in (slices, 10 * slices)]
        flags = "--memory", "100MB"
        entries = [file_to_file(own, backend, f"tomogpu, {own.problem.slices} slices", flags) for own in scans]
        yield Race("Beyond the memory", f"Ten times {slices} slices of 512², with --memory 100MB", entries)
    for kind in setup.choose(large=["stack", "cone"], large_gpu=["cone"]):
        scan = Stored(Problem(kind, 1024, 256, 1024))
        entry = file_to_file(scan, backend, flags=("--memory", "1GB"), warm=small)
        yield Race("Beyond the memory", f"1024³ with --memory 1GB: {scan}", [entry], once=True)
    for size, budget in setup.choose(default=[(192, "30MB")], large=[(384, "150MB")], gpu=[]):
        scan = Stored(usual("cone", size, views=60))
        for method in ("sirt", "tv"):
            flags = "--method", method, "--iterations", "6"
            blocks = *flags, "--memory", budget
            entries = [
                file_to_file(scan, backend, name, own, checks.UNCONVERGED, warm=("--iterations", "1"))
                for name, own in (
                    ("tomogpu, in memory", flags),
                    (f"tomogpu, in blocks, with --memory {budget}", blocks),
                )
            ]
            yield Race("Beyond the memory", f"{method.upper()}, 6 passes: {scan}", entries, once=True)


def races(setup):
    backend = setup.backend
    for problem in setup.choose(tiny=[usual("stack", 48, 4)], quick=[usual("stack", 512)], default=[SYNCHROTRON]):
        scan = Stored(problem)
        corrected = file_to_file(scan, backend, "tomogpu, with --rings --outliers", CORRECTED)
        yield Race(TOPIC, f"A scan of {scan}", [file_to_file(scan, backend), corrected])
    for scan in setup.choose(default=[Stored(SYNCHROTRON, "gzip")], gpu=[]):
        yield Race(
            TOPIC, f"A scan of {scan}, with --memory 600MB", [file_to_file(scan, backend, flags=("--memory", "600MB"))]
        )
    for problem in setup.choose(default=[usual("cone", 256, views=400)], large=[usual("cone", 512, views=1000)]):
        scan = Stored(problem, "TIFF")
        yield Race(TOPIC, f"A scan, with --rings --outliers: {scan}", [file_to_file(scan, backend, flags=CORRECTED)])
    for problem in setup.choose(gpu=TOMOCUPY[:1], large_gpu=TOMOCUPY[1:]):
        flags = "--algorithm", "fourier", "--center", str(problem.beam.center)
        entry = file_to_file(
            scan := Stored(problem), backend, flags=flags, warm=("--slices", "0:8"), published=PUBLISHED
        )
        yield Race(TOPIC, f"A scan of {scan}, by the Fourier algorithm", [entry], once=setup.size == "large")
    if setup.choose(default=True, gpu=False):
        entries = [_first_use("later", True, backend), _first_use("with nothing compiled", False, backend)]
        yield Race(TOPIC, "The first use, on a small scan", entries)
    yield from _within_a_budget(setup)


def test_file_to_file(take_part):
    take_part()
