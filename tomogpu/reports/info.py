"""What a scan holds, and what a reconstruction of it would need."""

import math
from collections.abc import Callable

import numpy as np

from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.survey import Calibration
from tomogpu.common.events import collected
from tomogpu.common.machine import free_memory, size_text
from tomogpu.geometry import ParallelBeam
from tomogpu.geometry.parts import IncompleteError, parts_of
from tomogpu.io.scan import Scan
from tomogpu.run.inputs import calibrated
from tomogpu.run.plan import Needs
from tomogpu.run.recipe import Recipe
from tomogpu.run.slab_problems import Job


def scan_facts(scan: Scan) -> dict[str, str]:
    """Describe what a scan holds."""
    shape, (flats, darks) = scan.projections.shape, (0 if x is None else len(x) for x in (scan.flats, scan.darks))
    axes = "views x rows x columns" if len(shape) == 3 else "views x columns"
    return {
        "Projections": f"{' x '.join(map(str, shape))} ({axes}), {scan.projections.dtype}",
        "Flats": f"{flats}; darks: {darks}",
    }


def job_facts(job: Job) -> dict[str, str]:
    """Describe a job's geometry and its volume."""
    parts, shape = parts_of(job.measured), job.grid.shape
    angles, kind = np.rad2deg(parts.pop("angles")), parts.pop("beam")
    shown = (
        f"{k} {v if isinstance(v, bool) else ' x '.join(f'{x:.6g}' for x in np.ravel(v))}" for k, v in parts.items()
    )
    voxels = f"{' x '.join(map(str, shape))} voxels of {job.grid.voxel_size[-1]:.6g} {job.unit or 'pixel'}"
    return {
        "Angles": f"{angles[0]:.6g}° to {angles[-1]:.6g}°",
        "Geometry": f"{kind} beam; {', '.join(shown)}",
        "Volume": f"{voxels}, {size_text(4 * math.prod(shape))}",
    }


def describe(scan: Scan, write: Callable[[str], object], recipe: Recipe) -> None:
    """Write the description line by line. What would be assumed goes to the package's logger."""

    def tell(facts: dict[str, str]) -> None:
        for name, text in facts.items():
            write(f"{name}: {text}")

    tell(scan_facts(scan))
    try:
        calibration = calibrated(scan, recipe)
    except IncompleteError as error:
        tell({"Geometry": str(error)})
        views, *detector = scan.projections.shape
        with collected():  # the first reader has said all
            reader = Reader(scan, recipe.log)
        calibration = Calibration(reader, ParallelBeam(np.arange(views) * np.pi / views, detector))
    else:
        tell(job_facts(job := Job(calibration, Recipe(unit=recipe.unit), "cpu")))
        job.check_grid()
    write(f"Memory needed, of {size_text(free_memory())} that are free:")
    for name in ("fbp", "sirt", "tv", "segment"):
        try:
            needs = Needs(job := Job(calibration, Recipe(name), "cpu"))
        except ValueError as error:
            write(f"  {name}: {error}")
            continue
        whole, least = needs(job.shape[0]), needs.least()
        write(f"  {name}: {size_text(whole)}" + f", or {size_text(least)} by slabs" * (least < whole))
