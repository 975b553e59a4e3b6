"""A report on the backends: whether they run, agree with the reference, and how fast they are."""

import platform
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tomogpu import backends
from tomogpu.analytic.dfi import dfi
from tomogpu.analytic.fbp import fbp
from tomogpu.common.version import __version__
from tomogpu.discrete.dart import dart
from tomogpu.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.sirt import sirt
from tomogpu.iterative.tv import tv
from tomogpu.operators.projector import Projector

_TOLERANCE = 1e-4
_CHECKED, _TIMED = (19, 12), (256, 180)


def _beams(size: int, views: int) -> dict[str, Geometry]:
    """Return one beam for each family of kernels."""
    angles = np.arange(views) * 2 * np.pi / views
    pose: dict[str, Any] = {"source_axis": 3 * size, "source_detector": 4 * size}
    return {
        "slice": FanBeam(angles, 2 * size, curved=True, **pose),
        "stack": ParallelBeam(angles, (size, size)),
        "cone": ConeBeam(angles, (size, size), **pose),
        "wide cone": ConeBeam(angles, (size, size), source_axis=size, source_detector=2 * size),
        "rolled cone": ConeBeam(angles, (size, size), roll=0.02, **pose),
    }


# Each takes a projector, a volume and its projections.
_STEPS: dict[str, Callable[[Projector, Any, Any], Any]] = {
    "forward": lambda A, x, y: A.forward(x),
    "adjoint": lambda A, x, y: A.adjoint(y),
    "fbp": lambda A, x, y: fbp(A, y),
    "sirt, 1 pass": lambda A, x, y: sirt(A, y, 1),
    "tv, 1 pass": lambda A, x, y: tv(A, y, 1, subsets=3),
    "dfi": lambda A, x, y: dfi(A, y),
    "masked cgls, 2 passes": lambda A, x, y: cgls(A, y, 2, mask=x > 0.9),
    "dart, 2 passes": lambda A, x, y: dart(A, y, [0, 1], 2, solver="sirt", inner_iterations=1, x0=x).image,
}
_PARALLEL_ONLY = ("dfi",)


def _problem(beam: Geometry, backend: str) -> tuple[Projector, np.ndarray, np.ndarray]:
    A, random = Projector(beam, backend=backend), np.random.default_rng(0)
    x, y = (random.random(shape, np.float32) for shape in (A.volume_shape, A.projection_shape))
    return A, x, y * np.float32(A.volume_shape[-1] * A.grid.voxel_size[-1])


def _difference(step: Callable[..., Any], beam: Geometry, backend: str) -> float:
    found, expected = (step(*_problem(beam, name)) for name in (backend, "numpy"))
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def _seconds(step: Callable[..., Any], beam: Geometry, name: str) -> float:
    """Time a step on arrays that are already the backend's."""
    (A, x, y), backend = _problem(beam, name), backends.select(name)
    x, y, times = backend.asarray(x), backend.asarray(y), []
    for _ in range(3):
        start = time.perf_counter()
        backend.to_host(step(A, x, y).ravel()[:1])  # reading a value waits for the device
        times.append(time.perf_counter() - start)
    return min(times)


def _check_cuda(write: Callable[[str], object], timed: bool) -> bool:
    write(f"\nDifference from the reference (at most {_TOLERANCE:g})")
    write(f"and time for {_TIMED[0]} columns and {_TIMED[1]} views" if timed else "An emulated device is not timed.")
    passed, large = True, _beams(*_TIMED)
    for kind, beam in _beams(*_CHECKED).items():
        for name, step in _STEPS.items():
            if name in _PARALLEL_ONLY and not isinstance(beam, ParallelBeam):
                continue
            try:
                difference = _difference(step, beam, "cuda")
                line, good = f"{difference:.1e}", difference <= _TOLERANCE
                if timed:
                    line += f" {1e3 * _seconds(step, large[kind], 'cuda'):9.2f} ms"
            except Exception as error:  # whatever a driver raises belongs in the report
                line, good = f"{type(error).__name__}: {error}", False
            write(f"  {'ok' if good else 'FAILED':7}{kind:13}{name:23}{line}")
            passed &= good
    return passed


def report(write: Callable[[str], object]) -> bool:
    """Write the report line by line; return whether every backend that runs is right."""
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
        difference = _difference(_STEPS["forward"], _beams(*_CHECKED)["slice"], "cpu")
        passed = difference <= _TOLERANCE
        write(f"A projection on the cpu backend differs from the reference by {difference:.1e}")
    if "cuda" in working:
        passed &= _check_cuda(write, timed="emulated" not in working["cuda"])
    return passed
