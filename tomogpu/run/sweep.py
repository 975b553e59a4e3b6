"""One slice for each of several centres, to choose among by eye."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.calibrate.estimators import calibrate
from tomogpu.calibrate.source import Source
from tomogpu.common import events, machine, messages
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry import Geometry, Grid, VectorBeam
from tomogpu.geometry.beams import TurningBeam
from tomogpu.geometry.grid import as_volume
from tomogpu.io import recent, volumes
from tomogpu.io.formats import Record
from tomogpu.io.lent import LentVolume
from tomogpu.io.outputs import Outputs
from tomogpu.io.scaling import Scale
from tomogpu.methods import method_of
from tomogpu.run.executor import solve
from tomogpu.run.planning import plan
from tomogpu.run.problem import ScanProblem, prepare
from tomogpu.run.targets import write_beside
from tomogpu.settings.cache import KEPT, Kept
from tomogpu.settings.hashes import plain
from tomogpu.settings.recipe import OUTPUTS, Recipe


def _check(source: Source, recipe: Recipe, client: object) -> None:
    several = "--center (center=) with several centres"
    method = method_of(recipe.method)
    if method.labels:
        raise ValueError(f"{several} compares attenuations, but {method.name} gives labels; choose the centre with fbp")
    if recipe.resume or recipe.scheduler or client is not None:
        raise ValueError(
            f"{several} makes a few slices, here and at once; leave out --resume and --scheduler (client=)"
        )
    if isinstance(source.scan.geometry, VectorBeam):
        raise ValueError("a geometry of per-view vectors has no center to replace")
    last = source.scan.projections.shape[-1] - 1
    if outside := [center for center in recipe.centers if not -0.5 <= center <= last + 0.5]:
        raise ValueError(f"center must lie on the detector, between 0 and {last}, not {outside[0]:g}")


def _one_slice(source: Source, recipe: Recipe) -> tuple[ScanProblem, int]:
    """Return the problem of the slice that is named or else of the middle one, and its index.

    It is corrected about the centre that the views show. Doubts about that one are what the user is settling.
    """
    alone: dict[str, Any] = dict.fromkeys(["out", "dtype", "range", *OUTPUTS])
    recipe = replace(recipe, center="auto", progress=False, unloaded=False, **alone)
    with events.relayed(lambda event: None if event.setting == "center" else event), machine.setting(KEPT, Kept()):
        calibration = calibrate(source, recipe)
        with events.relayed(lambda event: None):
            count = prepare(calibration, replace(recipe, slices=None)).shape[0]
        slices = slice(count // 2, count // 2 + 1) if recipe.slices is None else recipe.slices
        problem = prepare(calibration, replace(recipe, slices=slices))
    if problem.shape[0] > 1:
        raise ValueError(
            f"each centre gets one slice, but --slices (slices=) selects {problem.shape[0]}; name one, or leave it out"
        )
    return problem, range(count)[slices][0]


def _about(problem: ScanProblem, center: float) -> ScanProblem:
    """Return the problem with the axis in another column of the stored frames."""
    stored = problem.preparation.calibration.beam

    def moved(beam: Geometry) -> Geometry:
        assert isinstance(beam, TurningBeam)
        binning = np.ravel(beam.pixel_size)[-1] / np.ravel(stored.pixel_size)[-1]
        return replace(beam, center=beam.center + (center - stored.center) / binning)

    geometries = tuple(map(moved, problem.preparation.geometries))
    return replace(problem, preparation=replace(problem.preparation, geometries=geometries))


def _slices(problem: ScanProblem, recipe: Recipe) -> np.ndarray:
    shape = (len(recipe.centers), *problem.shape[1:])
    budget = recipe.memory or machine.free_memory()
    if (size := 4 * math.prod(shape)) > budget:
        raise MemoryError(
            f"the slices of {shape[0]} centres need {machine.size_text(size)}, but the budget is "
            f"{machine.size_text(budget)}; take fewer centres, or use --bin or --size"
        )
    scan = recent.with_recent_reads(problem.preparation.scan)
    problem = replace(problem, preparation=problem.preparation.reading(scan))
    images = np.empty(shape, np.float32)
    messages.begin("plan")
    messages.begin("solve")
    said = set()

    def once(event: events.Event) -> events.Event | None:
        is_new = event.kind in ("note", "warning") and (event.code or event.text) not in said
        said.add(event.code or event.text)
        return event if is_new else None

    def with_share(event: events.Event) -> events.Event:
        return event if event.done is None else replace(event, share=round(event.done / len(images), 6))

    with events.relayed(with_share), messages.bar("centres", len(images), "slice", recipe.progress) as advance:
        for image, center in zip(images, recipe.centers, strict=True):
            with events.relayed(once):
                result = solve(plan(_about(problem, center))).result
            image[...] = np.reshape(result.image if isinstance(result, Segmentation) else result, image.shape)
            advance(1)
    return images


def _record(problem: ScanProblem, recipe: Recipe, index: int) -> Record:
    record = replace(problem, recipe=recipe).record()
    del record["geometry"]["center"]
    return plain(record | {"centers": recipe.centers, "slice": index})


def sweep_centers(source: Source, recipe: Recipe, client: object, into: LentVolume | None) -> Outputs:
    """Make one slice about each of the recipe's centres, and write them as a stack."""
    _check(source, recipe, client)
    problem, index = _one_slice(source, recipe)
    first, *_, last = centers = recipe.centers
    messages.note(
        f"slice {index} is made about {len(centers)} centres: image k, counted from 0, has the centre {first:g} "
        f"{'+' if last > first else '-'} {abs(centers[1] - first):g} k, and the last one {last:g}"
    )
    if into:
        into.check((len(centers), *problem.shape[1:]), recipe.dtype or np.float32)
    images = _slices(problem, recipe)

    plane = as_volume(problem.grid)
    grid = Grid(images.shape, voxel_size=plane.voxel_size, offset=plane.offset)
    unit = problem.preparation.calibration.unit
    scale = Scale(images, recipe.dtype, recipe.range) if recipe.dtype else None
    record = _record(problem, recipe, index) | (scale.record() if scale else {})
    if scale:
        images = np.array([scale(image) for image in images])
        scale.report()
    if recipe.out:
        volumes.save(recipe.out, images, grid, unit, record)
    if into:
        into.write(0, images)
    outputs = Outputs(images, grid, unit, bool(scale))
    write_beside(recipe, outputs)
    return replace(outputs, result=into.given) if into else outputs
