"""The first use of a command, which waits for the compiler, beside a later one.

Run ``python -m benchmarks.first_use SCAN [CHECKOUT ...]``. Other checkouts of tomogpu take turns with this one.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.conftest import seconds


def first_and_second(checkout, words, output):
    """Return the seconds of a command with an empty cache, and then with a full one."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "tomogpu",
            *words,
            "--backend",
            "cpu",
            "--overwrite",
            "-o",
            Path(folder, output),
        ]
        settings = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(checkout)}
        run = partial(subprocess.run, command, cwd=checkout, env=settings, check=True, capture_output=True)
        return seconds(run), seconds(run)


def main(scan, *others):
    checkouts = [Path(__file__).parents[1], *(Path(other).resolve() for other in others)]
    for words, output in (["demo"], "demo.png"), (["reconstruct", Path(scan).resolve()], "volume.h5"):
        times = np.min([[first_and_second(own, words, output) for own in checkouts] for _ in range(3)], axis=0)
        for checkout, (first, second) in zip(checkouts, times, strict=True):
            print(f"{words[0]} in {checkout.name}: {first:.2f} s at first, and then {second:.2f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
