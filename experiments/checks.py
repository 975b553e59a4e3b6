"""How often the check of a run is right, how near ``pad="auto"`` comes, and what the check costs.

Run ``python -m experiments.checks [faults | interior | cost]``. ``FIRST`` and ``SEEDS`` choose the random scans.
"""

import os
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import tomogpu as tg
from experiments.drawing import table
from tests.support.interior import KINDS, interior, level_error
from tests.support.ordinary import FAULTS, ordinary, outcome, told
from tomogpu.calibrate import estimators
from tomogpu.run import corrections

FIRST = int(os.environ.get("FIRST", "30000"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("SEEDS", "660")))


def faults():
    alarms = 0
    counts = {fault: np.zeros(4, int) for fault in FAULTS}
    for seed in SEEDS:
        sound = outcome(case := ordinary(seed))
        if false := case.alarms(sound.warnings):
            print("warned of:", case.about, *false)
            alarms += 1
        fault = list(FAULTS)[seed % len(FAULTS)]
        result = outcome(case := ordinary(seed, fault))
        spoiled = result.true_error > 3 * sound.true_error
        warned = bool(case.alarms(result.warnings))
        counts[fault] += 1, spoiled, spoiled and warned, spoiled and bool(FAULTS[fault] & set(result.warnings))
        if spoiled and not warned:
            print(f"silent at {result.true_error / sound.true_error:.1f} times the error:", case.about)
    rows = [[fault, *map(str, row)] for fault, row in (counts | {"all": sum(counts.values())}).items()]
    table(["Fault", "Scans", "Spoiled", "Warned of", "Named"], rows)
    print(f"{alarms} of {len(SEEDS)} sound scans warn")


def levels():
    rows = []
    for kind in KINDS[:-1]:  # a pipe has no level
        found = []
        for seed in range(4000, 4040):
            scan, truth, _ = interior(seed, kind)
            x, warned = told(scan, pad="auto")
            found.append((abs(level_error(told(scan)[0], truth)), abs(level_error(x, truth)), bool(warned)))
        plain, padded, warned = np.array(found).T
        shares = np.median(plain), np.median(padded), padded.max(), warned.mean(), padded[warned == 0].max(initial=0)
        rows.append([kind, *(f"{share:.1%}" for share in shares)])
    table(["Object", "Median without", "Median with", "Worst", "Warned of", "Worst without a warning"], rows)


def _spent(scan, **settings):
    """Return the seconds of a run, and those of them that went into looking at the scan."""
    spent = []

    def timed(function):
        def call(*arguments):
            start = time.perf_counter()
            items = list(function(*arguments))
            spent.append(time.perf_counter() - start)
            return iter(items)

        return call

    looks = {"whole_views", "object_outline", "order_of_axes", "saturated_flats", "consistency"}
    tables = [
        [timed(f) if f.__name__ in looks else f for f in own]
        for own in (estimators.ESTIMATORS, corrections.CORRECTIONS)
    ]
    with (
        mock.patch.object(estimators, "ESTIMATORS", tables[0]),
        mock.patch.object(corrections, "CORRECTIONS", tables[1]),
    ):
        start = time.perf_counter()
        told(scan, **settings)
    return time.perf_counter() - start, sum(spent)


def cost():
    rows = []
    for name, fault in (("sound", lambda seed: None), ("faulty", lambda seed: list(FAULTS)[seed % len(FAULTS)])):
        cases = [ordinary(seed, fault(seed)) for seed in SEEDS[:23]]
        spent = [_spent(case.scan, **case.settings)[1] for case in cases][1:]
        rows.append([f"22 small scans, {name}", f"{np.median(spent):.3f} s, and at most {max(spent):.2f} s"])

    random = np.random.default_rng(0)
    angles = np.arange(1500) * np.pi / 1500
    shapes = [tg.simulate.Ellipsoid(5e-4, random.uniform(-400, 400, 2), random.uniform(50, 400, 2)) for _ in range(12)]
    y = tg.simulate.project_exactly(shapes, tg.ParallelBeam(angles, 2048))
    with tempfile.TemporaryDirectory() as folder:
        np.save(
            path := Path(folder) / "scan.npy",
            np.array([random.poisson(1e4 * np.exp(-v), (64, 2048)).astype("u2") for v in y]),
        )
        for name, stated in (("sound", angles), ("with a wrong range", 1.1 * angles)):
            runs = [_spent(path, out=Path(folder) / "x.npy", angles=stated, overwrite=True) for _ in range(2)]
            whole, spent = min(runs)
            rows.append([f"1,500 × 64 × 2,048 counts, {name}", f"{spent:.2f} s of {whole:.1f} s: {spent / whole:.1%}"])
    table(["Run", "The check takes"], rows)


if __name__ == "__main__":
    studies = {"faults": faults, "interior": levels, "cost": cost}
    for name in sys.argv[1:] or studies:
        studies[name]()
