"""A simulated scan, as a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from tomogpu import simulate
from tomogpu.common.output import check_target, whole_file
from tomogpu.geometry.beams import TurningBeam
from tomogpu.geometry.parts import BEAMS
from tomogpu.io import volumes
from tomogpu.operators.projector import Projector
from tomogpu.simulate.phantoms import finely


def simulated_beam(
    kind: str, detector: int | tuple[int, int], views: int, arc: float, center: float | None = None, voxel: float = 1.0
) -> TurningBeam:
    """Return a beam over so many degrees, whose default voxels have the size `voxel`."""
    angles = np.deg2rad(arc) * np.arange(views) / views
    width = voxel * int(np.ravel(detector)[-1])
    divergent = {"source_axis": 4 * width, "source_detector": 8 * width, "pixel_size": 2 * voxel}
    return BEAMS[kind](angles, detector, center=center, **({"pixel_size": voxel} if kind == "parallel" else divergent))


def _under_a_tube(
    name: str,
    A: Projector,
    seed: int,
    tube: simulate.Tube,
    materials: Sequence[str],
    photons: float | None,
    scatter: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the line integrals and the attenuations of a phantom whose values stand for the materials, in order."""
    fine, x = finely(name, A, 2, seed)
    coarse = simulate.phantom(name, A.grid, seed=seed)
    values = np.setdiff1d(np.union1d(x, coarse), 0)
    if len(materials) != len(values):
        raise ValueError(f"the phantom {name} has {len(values)} values beside air; list as many --materials")
    paths: dict[str, np.ndarray] = {}
    for material, value in zip(materials, values, strict=True):
        paths[material] = paths.get(material, 0) + fine.forward((x == value).astype(np.float32))
    levels = np.array([0, *map(tube.attenuation, materials)], np.float32)
    return tube.measure(paths, photons, scatter=scatter, seed=seed), levels[np.searchsorted(np.r_[0, values], coarse)]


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
    kv: float | None,
    filter: Mapping[str, float] | None,
    materials: Sequence[str] | None,
    voxel_size: float,
    scatter: float,
) -> np.ndarray:
    """Write the scan of a phantom, and return its attenuations. Without a tube, the top is 2 over the grid's width."""
    from tomogpu.io import exchange

    check_target(path, (".h5", ".hdf5"), overwrite)
    if truth:
        volumes.check_output(truth, overwrite)
    if kv is None and (filter or materials or scatter):
        raise ValueError("--filter, --materials and --scatter describe a tube; pass --kv too")
    arc = (180 if kind == "parallel" else 360) if arc is None else arc
    beam = simulated_beam(kind, (rows or (size if kind == "cone" else 1), size), views, arc, center, voxel_size)
    A = Projector(beam, backend=backend)
    if kv is None:
        top = 2 / (size * voxel_size)
        y = top * simulate.project_finely(name, A, factor=2, seed=seed)
        y = y if photons is None else simulate.poisson_noise(y, photons, seed=seed)
        x = top * simulate.phantom(name, A.grid, seed=seed)
    else:
        y, x = _under_a_tube(name, A, seed, simulate.Tube(kv, filter), materials or (), photons, scatter)
    with whole_file(path) as partial:
        exchange.write(partial, beam, (photons or 1) * np.exp(-y), photons or 1)
    if truth:
        volumes.save(truth, x, A.grid, None, {"method": "phantom", "options": {"name": name, "seed": seed}})
    return np.unique(x)
