"""What a scan holds, and what a reconstruction of it would need."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogpu.calibrate.calibration import Calibration
from tomogpu.calibrate.estimators import calibrate
from tomogpu.calibrate.line_integrals import reader_of
from tomogpu.calibrate.source import open_source
from tomogpu.common.events import collected
from tomogpu.common.machine import free_memory, size_text
from tomogpu.geometry import ParallelBeam
from tomogpu.geometry.parts import IncompleteError, parts_of
from tomogpu.io.scan import Scan
from tomogpu.run.choices import without_algorithm
from tomogpu.run.planning import Needs
from tomogpu.run.problem import ScanProblem, prepare
from tomogpu.settings.recipe import Recipe


def scan_facts(scan: Scan) -> dict[str, str]:
    """Describe what a scan holds."""
    shape = scan.projections.shape
    flats, darks = (0 if x is None else len(x) for x in (scan.flats, scan.darks))
    axes = "views x rows x columns" if len(shape) == 3 else "views x columns"
    return {
        "Projections": f"{' x '.join(map(str, shape))} ({axes}), {scan.projections.dtype}",
        "Flats": f"{flats}; darks: {darks}",
    }


def problem_facts(problem: ScanProblem) -> dict[str, str]:
    """Describe a problem's geometry and its volume."""
    parts = parts_of(problem.preparation.geometries[0])
    angles = np.rad2deg(parts.pop("angles"))
    kind = parts.pop("beam")
    shape = problem.grid.shape
    unit = problem.preparation.calibration.unit or "pixel"
    shown = (
        f"{k} {v if isinstance(v, bool) else ' x '.join(f'{x:.6g}' for x in np.ravel(v))}" for k, v in parts.items()
    )
    sides = [f"{side:.6g}" for side in problem.grid.voxel_size]
    voxels = f"{' x '.join(map(str, shape))} voxels of {' x '.join(sides if len(set(sides)) > 1 else sides[:1])} {unit}"
    return {
        "Angles": f"{angles[0]:.6g}° to {angles[-1]:.6g}°",
        "Geometry": f"{kind} beam; {', '.join(shown)}",
        "Volume": f"{voxels}, {size_text(4 * math.prod(shape))}",
    }


def describe(path: Path, write: Callable[[str], object], recipe: Recipe) -> None:
    """Write the description line by line. What would be assumed goes to the package's logger."""

    def tell(facts: dict[str, str]) -> None:
        for name, text in facts.items():
            write(f"{name}: {text}")

    source = open_source(path, recipe)
    tell(scan_facts(source.scan))
    try:
        calibration = calibrate(source, recipe)
    except IncompleteError as error:
        tell({"Geometry": str(error)})
        views, *detector = source.scan.projections.shape
        with collected():  # the first reader has said all
            reader = reader_of(source.scan, recipe.log)
        calibration = Calibration(reader, ParallelBeam(np.arange(views) * np.pi / views, detector))
    else:
        tell(problem_facts(prepare(calibration, replace(recipe, backend="cpu"))))
    calibration = replace(calibration, needs_check=False)
    write(f"Memory needed, of {size_text(free_memory())} that are free:")
    for name in ("fbp", "sirt", "tv", "segment"):
        try:
            with collected():
                problem = prepare(calibration, replace(recipe, method=name, backend="cpu"))
            needs = Needs(problem)
        except ValueError as error:
            write(f"  {name}: {error}")
            continue
        whole = needs(problem.shape[0])
        least = Needs(replace(problem, options=without_algorithm(problem.options))).least()
        slabs = f", or {size_text(least)} by slabs" if least < whole else ""
        write(f"  {name}: {size_text(whole)}{slabs}")
