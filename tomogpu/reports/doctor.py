"""A report on the backends: whether they run, agree with one another, and how fast they are."""

import platform
from collections.abc import Callable

import numpy as np

from tomogpu import backends
from tomogpu.common.version import __version__
from tomogpu.geometry import Geometry
from tomogpu.reports import published
from tomogpu.reports.kernel_checks import STEPS, Step, beams, checks, problem

_TOLERANCE = 1e-4
# The columns and views of the problems.
_CHECKED = (19, 12)
_TIMED = (256, 180)


def _difference(step: Step, beam: Geometry, backend: str, other: str) -> float:
    found, expected = (step(*problem(beam, name)) for name in (backend, other))
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def _seconds(step: Step, beam: Geometry) -> float:
    """Time a step on arrays that are already on the GPU."""
    A, *arrays = problem(beam, "cuda")
    x, y = map(A.xp.asarray, arrays)
    return published.seconds(lambda: step(A, x, y))


def _check_cuda(write: Callable[[str], object], timed: bool) -> bool:
    from tomogpu.backends.cuda.launch import never_used

    write(f"\nDifference from the reference on the CPU (at most {_TOLERANCE:g})")
    write(f"and time for {_TIMED[0]} columns and {_TIMED[1]} views" if timed else "An emulated device is not timed.")
    passed = True
    small = beams(*_CHECKED)
    large = beams(*_TIMED)
    for kind, name, step in checks():
        try:
            difference = _difference(step, small[kind], "cuda", "numpy")
            line = f"{difference:.1e}"
            good = difference <= _TOLERANCE
            if timed and name in STEPS:
                line += f" {1e3 * _seconds(step, large[kind]):9.2f} ms"
        except Exception as error:  # whatever a driver raises belongs in the report
            line = f"{type(error).__name__}: {error}"
            good = False
        write(f"  {'ok' if good else 'FAILED':7}{kind:13}{name:23}{line}")
        passed &= good
    write(f"Kernels that no check has reached: {', '.join(never_used()) or 'none'}")
    return passed


def report(write: Callable[[str], object], whole: bool = False) -> bool:
    """Write the report line by line; return whether every backend that runs is right.

    If `whole`, a GPU is timed on the published cases too.
    """
    write(f"tomogpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    working = {}
    for name in ("numpy", "cpu", "cuda"):
        try:
            working[name] = backends.select(name).describe()
            write(f"{name}: works ({working[name]})")
        except (ImportError, RuntimeError) as error:
            write(f"{name}: unavailable: {error}")
    passed = True
    if "cpu" in working:
        difference = _difference(STEPS["forward"], beams(*_CHECKED)["slice"], "cpu", "numpy")
        passed = difference <= _TOLERANCE
        write(f"A projection on the cpu backend differs from the reference by {difference:.1e}")
    if "cuda" in working:
        passed &= _check_cuda(write, timed := "emulated" not in working["cuda"])
        if whole and timed:
            write("")
            for line in published.timings():
                write(line)
    return passed
