"""What a scan holds, and what a reconstruction of it would need."""

import math
from collections.abc import Callable

import numpy as np

from tomogpu.calibrate.geometry import resolve_geometry
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.common.machine import free_memory, size_text
from tomogpu.geometry import ParallelBeam
from tomogpu.geometry.parts import parts_of
from tomogpu.io.scan import Scan
from tomogpu.run.plan import Needs
from tomogpu.run.recipe import Recipe
from tomogpu.run.regions import scan_grid
from tomogpu.run.slab_problems import Job


def describe(scan: Scan, write: Callable[[str], object], recipe: Recipe) -> None:
    """Write the description line by line. What would be assumed goes to the package's logger."""
    projections, unit = scan.projections, scan.unit or "pixel"
    axes = "views x rows x columns" if len(projections.shape) == 3 else "views x columns"
    write(f"Projections: {' x '.join(map(str, projections.shape))} ({axes}), {projections.dtype}")
    write(
        f"Flats: {0 if scan.flats is None else len(scan.flats)}; darks: {0 if scan.darks is None else len(scan.darks)}"
    )
    reader = Reader(scan, recipe.log)
    try:
        geometry = resolve_geometry(reader, recipe.geometry(len(projections)), {})
    except ValueError as error:
        write(f"Geometry: {error}")
        geometry = ParallelBeam(np.arange(len(projections)) * np.pi / len(projections), projections.shape[1:])
    else:
        parts, grid = parts_of(geometry), scan_grid(geometry, None, None)
        angles, shape = np.rad2deg(parts.pop("angles")), grid.shape
        write(f"Angles: {angles[0]:.6g}° to {angles[-1]:.6g}°")
        write(f"Geometry: {parts.pop('beam')} beam; " + ", ".join(f"{k} {np.round(v, 6)}" for k, v in parts.items()))
        voxels = f"{' x '.join(map(str, shape))} voxels of {grid.voxel_size[-1]:.6g} {unit}"
        write(f"Volume: {voxels}, {size_text(4 * math.prod(shape))}")
    write(f"Memory needed, of {size_text(free_memory())} that are free:")
    for name in ("fbp", "sirt", "tv", "segment"):
        try:
            needs = Needs(job := Job(reader, geometry, Recipe(name), "cpu"))
        except ValueError as error:
            write(f"  {name}: {error}")
            continue
        whole, least = needs(job.shape[0]), needs.least()
        write(f"  {name}: {size_text(whole)}" + f", or {size_text(least)} by slabs" * (least < whole))
