"""A simulated scan, as a file."""

from pathlib import Path
from typing import Any

import numpy as np

from tomogpu import simulate
from tomogpu.common.output import check_target, whole_file
from tomogpu.geometry.parts import BEAMS
from tomogpu.io import volumes
from tomogpu.operators.projector import Projector


def simulated_beam(kind: str, detector: Any, views: int, arc: float, center: float | None = None) -> Any:
    """Return a beam over so many degrees, whose default voxels have the size 1."""
    angles, size = np.deg2rad(arc) * np.arange(views) / views, int(np.ravel(detector)[-1])
    divergent = {} if kind == "parallel" else {"source_axis": 4 * size, "source_detector": 8 * size, "pixel_size": 2}
    return BEAMS[kind](angles, detector, center=center, **divergent)


def run(
    path: Path,
    *,
    truth: Path | None,
    name: str,
    kind: str,
    size: int,
    rows: int | None,
    views: int,
    arc: float | None,
    center: float | None,
    photons: float | None,
    seed: int,
    backend: str,
    overwrite: bool,
) -> np.ndarray:
    """Write the scan of a phantom on voxels of size 1; return its attenuations, of which the top is ``2 / size``."""
    from tomogpu.io import exchange

    check_target(path, (".h5", ".hdf5"), overwrite)
    if truth:
        volumes.check_output(truth, overwrite)
    arc = (180 if kind == "parallel" else 360) if arc is None else arc
    beam = simulated_beam(kind, (rows or (size if kind == "cone" else 1), size), views, arc, center)
    A, top = Projector(beam, backend=backend), 2 / size
    y = top * simulate.project_finely(name, A, factor=2, seed=seed)
    if photons is not None:
        y = simulate.poisson_noise(y, photons, seed=seed)
    x = top * simulate.phantom(name, A.grid, seed=seed)
    with whole_file(path) as partial:
        exchange.write(partial, beam, (photons or 1) * np.exp(-y), photons or 1)
    if truth:
        volumes.save(truth, x, A.grid, None, {"method": "phantom", "options": {"name": name, "seed": seed}})
    return np.unique(x)
