"""Timing a GPU on the problems for which other toolboxes have published their speed."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tomogpu import backends
from tomogpu.analytic.fbp import fbp
from tomogpu.backends import Array
from tomogpu.common import events
from tomogpu.common.machine import size_text
from tomogpu.geometry import ConeBeam
from tomogpu.operators.projector import Projector
from tomogpu.run.reconstruct import reconstruct

# The size, the views, and what was published.
CONES = (
    (512, 360, "TIGRE on a Quadro RTX 6000: 275 billion updates a second forward, 372 back"),
    (1024, 1024, "LEAP on an H100: 6.3 s forward, 4.1 s back, 4.3 s for FDK"),
)
# The views and columns of the parallel scan, and the rows that are timed; all would take 50 GB of disk.
PARALLEL = (2048, 128)


def seconds(call: Callable[[], Array]) -> float:
    """Return the shortest of three calls that each give a GPU array."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        call().ravel()[:1].get()  # reading a value waits for the device
        times.append(time.perf_counter() - start)
    return min(times)


def _cone(size: int, views: int, published: str) -> Iterator[str]:
    yield f"Cone beam, {size}^3 from {views} views, arrays on the GPU. Published for {published}"
    backend = backends.select("cuda")
    angles = np.arange(views) * 2 * np.pi / views
    if (needed := 4 * size**2 * (2.2 * size + 2 * views)) > backend.room():
        yield f"  skipped: it needs {size_text(needed)} on the GPU"
        return
    beam = ConeBeam(angles, (size, size), source_axis=3 * size, source_detector=4.5 * size, pixel_size=1.5)
    A = Projector(beam, backend="cuda")
    y = A.forward(x := A.xp.ones(A.volume_shape, np.float32))
    for name, call in (
        ("forward", partial(A.forward, x)),
        ("back", partial(A.adjoint, y)),
        ("FDK", partial(fbp, A, y)),
    ):
        spent = seconds(call)
        yield f"  {name:8}{spent:8.3f} s, {views * size**3 / spent / 1e9:.0f} billion updates a second"


def _parallel(size: int, rows: int) -> Iterator[str]:
    yield f"Parallel beam, {size}^3, file to file by DFI. Published for tomocupy on an A100: under 7 s"
    chord = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, size) ** 2, 0))
    with tempfile.TemporaryDirectory() as folder:
        counts = (50000 * np.exp(-chord)).astype(np.uint16)
        np.save(scan := Path(folder, "scan.npy"), np.broadcast_to(counts, (size, rows, size)))
        run = partial(reconstruct, scan, "dfi", angles="0:180", center=(size - 1) / 2, flats=50000, backend="cuda")
        with events.collected():
            run(slices=slice(0, 2))  # compiles the kernels
            start = time.perf_counter()
            run(Path(folder, "volume.npy"))
        spent = time.perf_counter() - start
    yield f"  {rows} of the {size} rows take {spent:.2f} s in a temporary folder; all, {spent * size / rows:.1f} s"


def timings() -> Iterator[str]:
    """Yield the report's lines. A case that fails says why."""
    for case in (*(_cone(*cone) for cone in CONES), _parallel(*PARALLEL)):
        try:
            yield from case
        except Exception as error:  # whatever a driver or a full disk raises belongs in the report
            yield f"  not timed: {type(error).__name__}: {error}"
