"""What `watch` makes of a scan's frames before it is whole: a picture, and if it can, the volume itself."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tomogpu import backends
from tomogpu.analytic.algorithms import resolved
from tomogpu.calibrate.estimators import as_stated
from tomogpu.calibrate.source import open_source
from tomogpu.common import events, machine
from tomogpu.geometry import Grid
from tomogpu.io import lazy, preview
from tomogpu.io.scan import Scan
from tomogpu.methods import method_of
from tomogpu.preprocess.steps import Binning
from tomogpu.run.plan import RunPlan, Slab, Slabs, Task
from tomogpu.run.problem import ScanProblem, prepare
from tomogpu.run.running_sum import RunningSum, bytes_needed
from tomogpu.settings.hashes import plain
from tomogpu.settings.recipe import Recipe

# The most voxels along a side of the picture's own volume. A panel has about so many pixels.
_PICTURE = 400
# The pixels that are read at a time.
_PIECE = 2**23
# The volume is written in so many slabs, if each has so many voxels.
_SLABS, _THINNEST = 8, 2**24


def _filter(recipe: Recipe) -> tuple[str, float]:
    return recipe.options.get("filter", "ram-lak"), recipe.options.get("cutoff", 1.0)


def _early(recipe: Recipe) -> Recipe:
    """Return it without what only the whole scan tells: outliers, rings, the object's width, and what the tube does."""
    options = dict(zip(("filter", "cutoff"), _filter(recipe), strict=True)) | {"algorithm": "direct"}
    hardening = None if isinstance(recipe.hardening, str) else recipe.hardening
    pad = 0 if isinstance(recipe.pad, str) else recipe.pad
    early = replace(recipe, method="fbp", options=options, outliers=False, rings=False, pad=pad)
    return replace(early, hardening=hardening, metal=False, scatter=None)


def _coarser(grid: Grid, factor: int) -> Grid:
    shape = [math.ceil(size / factor) for size in grid.shape]
    sides = [side * size / fewer for side, size, fewer in zip(grid.voxel_size, grid.shape, shape, strict=True)]
    return Grid(tuple(shape), voxel_size=tuple(sides), offset=grid.offset)


class _Sketch:
    """The direct sum of binned views, on a grid that is coarser by a `factor`."""

    def __init__(self, problem: ScanProblem, factor: int) -> None:
        geometry = problem.preparation.geometry
        columns = geometry.detector_shape[-1]
        self._binning = Binning(min(factor, math.ceil(2 * columns / _PICTURE)), geometry.detector_shape)
        A = problem.projector_of(self._binning.geometry(geometry), _coarser(problem.grid, factor))
        self._host = backends.select("numpy" if A.backend == "cuda" else A.backend)
        self.sum = RunningSum(A, *_filter(problem.recipe), "direct", eager=False)

    def push(self, view: int, y: np.ndarray) -> None:
        """Add a view, ``(1, row, column)``."""
        self.sum.push(view, self._binning.apply(self._host, y, slice(0, y.shape[1]), np.array([view]))[0])


class LiveRun:
    """Takes the counts of a scan with `count` views, of which `scan` holds the first."""

    def __init__(self, scan: Scan, recipe: Recipe, count: int) -> None:
        with events.relayed(lambda event: None if event.kind == "stage" else event):
            calibration = as_stated(open_source(scan, recipe), recipe, count)
        # The first views stand in for the others. What those seem to show goes unsaid: the whole scan will tell.
        first = calibration.reader.scan
        whole = replace(first, projections=lazy.Picked(first.projections, np.arange(count) % len(first.projections)))
        calibration = replace(calibration, reader=replace(calibration.reader, scan=whole))
        with events.relayed(lambda event: None):
            self._problem = prepare(calibration, _early(recipe))
        self._algorithm = self._algorithm_for(recipe)
        self._volume: RunningSum | None = None
        if self._algorithm:
            self._volume = RunningSum(self._problem.projector(), *_filter(recipe), self._algorithm)
        self._sketch: _Sketch | None = None
        if recipe.preview and self._algorithm != "direct":
            # Beside a faster algorithm, a direct sum of the same size would take most of the time.
            factor = max(math.ceil(max(self._problem.shape) / _PICTURE), 2 if self._algorithm else 1)
            self._sketch = _Sketch(self._problem, factor)
        self._repairs = np.zeros(self._problem.preparation.shapes[0][0], np.int64)
        self._is_whole = True
        self.at_once = max(_PIECE // math.prod(scan.projections.shape[1:]), 1)
        """How many views to push at a time."""

    @property
    def lacks_flats(self) -> bool:
        """Whether the views are counts, and nothing tells the open beam."""
        reader = self._problem.preparation.calibration.reader
        return reader.log and reader.scan.flats is None and reader.scan.logged is None

    def _algorithm_for(self, recipe: Recipe) -> str | None:
        """Return None if the volume must wait for the whole scan."""
        problem = self._problem
        waits = recipe.rings or recipe.outliers or problem.preparation.calibration.finds_center(recipe)
        if waits or not method_of(recipe.method).by_views:
            return None
        A = problem.projector()
        algorithm = resolved(recipe.options.get("algorithm", "auto"), A.geometry, A.grid, A.backend)
        return algorithm if bytes_needed(A, algorithm) <= (recipe.memory or machine.free_memory()) else None

    def is_result_of(self, problem: ScanProblem) -> bool:
        """Say whether the whole scan led to the decisions that the first views did."""
        own = self._problem.preparation
        final = problem.preparation
        record = own.calibration.record() | dict(final.calibration.found)
        return (
            self._is_whole
            and self._algorithm == problem.options.get("algorithm", "direct")
            and own.geometries == final.geometries
            and len(own.steps) == len(final.steps)
            and plain(record) == plain(final.calibration.record())
            and own.calibration.reader.first_mark == final.calibration.reader.first_mark
        )

    def plan(self, problem: ScanProblem) -> RunPlan:
        """Return the plan that writes the live volume: a large one in slabs, each while the next is finished."""
        count = problem.shape[0]
        thickness = max(math.ceil(count / _SLABS), _THINNEST // math.prod(problem.shape[1:]), 1)
        return RunPlan(problem, self._slabs, min(thickness, count), reads=False)

    def _slabs(self, plan: RunPlan, task: Task) -> Slabs:
        assert self._volume
        for part in task.slabs:
            slices = self._volume.final(part)
            slices = slices.reshape(slices.shape[-len(plan.problem.grid.shape) :])
            yield Slab(part, partial(np.asarray, slices), self._repairs)
            task.advance(part.stop - part.start)

    def push(self, views: list[int], scan: Scan) -> None:
        """Add the `views` that `scan` holds. If one cannot be read, none is added."""
        frames = lazy.turned(scan.projections, self._problem.recipe.axis == "horizontal")
        if frames.shape[1:] != (first := self._problem.preparation.scan.projections.shape[1:]):
            raise ValueError(f"view {views[0]} has {frames.shape[1:]} pixels, but the first has {first}")
        for view, frame in zip(views, np.asarray(frames), strict=True):
            self._add(view, frame)

    def _add(self, view: int, frame: np.ndarray) -> None:
        preparation = self._problem.preparation
        frames = np.broadcast_to(frame, preparation.scan.projections.shape)
        preparation = preparation.reading(replace(preparation.scan, projections=frames))
        for index in np.flatnonzero(preparation.views == view).tolist():
            try:
                y, repairs = preparation.read(np.array([view]), slice(0, preparation.shapes[-1][0]))
            except LookupError:  # no pixel is valid; the finished scan has a neighbour to take its place
                self._is_whole = False
                return
            if self._volume:
                self._volume.push(index, y[0])
            if self._sketch:
                self._sketch.push(index, y)
            self._repairs += repairs

    def draw(self, path: Path) -> None:
        """Renew the picture."""
        shown = self._sketch.sum if self._sketch else self._volume
        assert shown
        z, y, x = (size // 2 for size in shown.shape)
        planes = shown.read([np.s_[z], np.s_[:, y], np.s_[:, :, x]])
        sample = np.concatenate([plane.ravel() for plane in planes])
        preview.draw(path, planes, sample, self._problem.grid, self._problem.preparation.calibration.unit)

    def close(self) -> None:
        """Stop summing."""
        for running in (self._volume, self._sketch and self._sketch.sum):
            if running:
                running.close()
