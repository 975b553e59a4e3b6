"""What a scan holds, and what a reconstruction of it would need."""

import math
from collections.abc import Callable

import numpy as np

from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.survey import Calibration
from tomogpu.common.machine import free_memory, size_text
from tomogpu.geometry import ParallelBeam
from tomogpu.geometry.parts import IncompleteError, parts_of
from tomogpu.io.scan import Scan
from tomogpu.run.inputs import calibrated
from tomogpu.run.plan import Needs
from tomogpu.run.recipe import Recipe
from tomogpu.run.slab_problems import Job


def describe(scan: Scan, write: Callable[[str], object], recipe: Recipe) -> None:
    """Write the description line by line. What would be assumed goes to the package's logger."""
    projections, unit = scan.projections, scan.unit or "pixel"
    axes = "views x rows x columns" if len(projections.shape) == 3 else "views x columns"
    write(f"Projections: {' x '.join(map(str, projections.shape))} ({axes}), {projections.dtype}")
    write(
        f"Flats: {0 if scan.flats is None else len(scan.flats)}; darks: {0 if scan.darks is None else len(scan.darks)}"
    )
    try:
        calibration = calibrated(scan, recipe)
    except IncompleteError as error:
        write(f"Geometry: {error}")
        beam = ParallelBeam(np.arange(len(projections)) * np.pi / len(projections), projections.shape[1:])
        calibration = Calibration(Reader(scan, recipe.log), beam)
    else:
        parts, job = parts_of(calibration.geometry), Job(calibration, Recipe(), "cpu")
        angles, shape = np.rad2deg(parts.pop("angles")), job.grid.shape
        write(f"Angles: {angles[0]:.6g}° to {angles[-1]:.6g}°")
        kind = parts.pop("beam")
        shown = (
            f"{k} {v if isinstance(v, bool) else ' x '.join(f'{x:.6g}' for x in np.ravel(v))}" for k, v in parts.items()
        )
        write(f"Geometry: {kind} beam; {', '.join(shown)}")
        voxels = f"{' x '.join(map(str, shape))} voxels of {job.grid.voxel_size[-1]:.6g} {unit}"
        write(f"Volume: {voxels}, {size_text(4 * math.prod(shape))}")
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
