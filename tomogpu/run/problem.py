"""A recipe applied to a calibrated scan: all that is needed to pose and solve any slab, in any process."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomogpu.backends import Array
from tomogpu.calibrate.calibration import Calibration
from tomogpu.calibrate.source import choose
from tomogpu.common.events import Event, relayed
from tomogpu.common.messages import begin
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry import ConeBeam, Geometry, Grid, ParallelBeam
from tomogpu.geometry.beams import TurningBeam, poses_of
from tomogpu.geometry.grid import as_volume, slab
from tomogpu.geometry.parts import parts_of
from tomogpu.io.formats import Record
from tomogpu.methods import Follows, Method, Options, method_of
from tomogpu.operators.projector import Projector
from tomogpu.run import array_options, baseline, fitting, regions, windows
from tomogpu.run.choices import chosen_model, with_algorithm
from tomogpu.run.corrections import corrected
from tomogpu.run.preparation import Preparation
from tomogpu.settings.recipe import Recipe

Result = Array
"""What a method returns: an array, or a `Segmentation`."""


class Part(NamedTuple):
    """Some slices as a problem of their own."""

    slices: slice
    geometry: Geometry
    grid: Grid
    rows: slice


def mapped(result: Result, take: Callable[[Array], Array]) -> Result:
    """Return a method's result with what `take` makes of each of its volumes."""
    if not isinstance(result, Segmentation):
        return take(result)
    volumes = {name: x for name, x in vars(result).items() if name not in ("levels", "misfit") and x is not None}
    return replace(result, **{name: take(x) for name, x in volumes.items()})


@dataclass(frozen=True, eq=False)
class ScanProblem:
    """The `grid` that is wanted of a prepared scan, with the method's `options` opened and checked."""

    recipe: Recipe
    preparation: Preparation
    grid: Grid
    options: Options
    follows: dict[str, list[Follows]]
    """See `array_options`."""
    margin: int
    """The voxels around each slice that are solved for too, as an iterative method must account for all matter."""
    model: str
    outside: int = 0
    """How many of the `margin` are there for a small grid. A callback does not see them."""
    repeated: tuple[int, int] = (0, 0)
    """How often a cone's end rows are repeated, so that all views see the end slices, as they do in FDK."""
    ends: tuple[int, int] = (0, 0)
    """How many more slices hold all that the rays pass through. A method would heap that matter into the end slices."""
    unwanted: tuple[int, int] = (0, 0)
    """How many slices of the whole volume lie above and below the `grid`. An option may have those too."""
    shared: Options = field(default_factory=dict)
    """Options that were estimated once for all slabs."""

    @property
    def method(self) -> Method:
        """The recipe's method, as it behaves under the chosen algorithm."""
        method = method_of(self.recipe.method)
        method = method.by_algorithm.get(self.options.get("algorithm", ""), method) if method.by_algorithm else method
        return method if self.recipe.baseline is None else baseline.with_baseline(method)

    def of_views(self, views: np.ndarray) -> "ScanProblem":
        """Return the problem of some of its stored views."""
        own, options = np.searchsorted(self.preparation.views, views), dict(self.options)
        for name in (name for name, kind in self.method.arrays.items() if kind == "data" and name in options):
            if np.shape(options[name])[: 1 - len(self.grid.shape)] == self.preparation.views.shape:
                options[name] = np.asarray(options[name])[own]
        return replace(self, preparation=self.preparation.of_views(views), options=options)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The grid's, with three axes."""
        return as_volume(self.grid).shape

    @property
    def whole(self) -> Part:
        """All slices as one part."""
        return self.part(slice(0, self.shape[0]))

    @property
    def takes_blocks(self) -> bool:
        """Whether its method can work on arrays in blocks. With a prior, it cannot."""
        return bool(self.method.blocks_at_once) and all(self.options.get(name) is None for name in self.method.files)

    @property
    def is_separable(self) -> bool:
        """Whether a slice of a stack gets the same value in any slab."""
        return self.method.separable and not {"tolerance", "patience"} & set(self.options)

    @property
    def side_volumes(self) -> list[str]:
        """The names of the method's further volumes that are asked for."""
        return [name for name in self.method.outputs if self.options.get(name)]

    def record(self) -> Record:
        """Return what the output says of how it was made."""
        measured = self.preparation.geometries[0]
        return {
            "geometry": parts_of(measured) | {"detector_shape": measured.detector_shape},
            "preparation": self.recipe.preparation(),
            "method": self.method.name,
            "options": self.options,
            "recipe": self.recipe.as_json(),
            "found": self.preparation.calibration.record() | ({} if self.method.direct else {"model": self.model}),
        }

    def projector(self, backend: str | None = None) -> Projector:
        """Return the projector of the whole volume."""
        return self.projector_of(self.preparation.geometry, self.grid, backend)

    def projector_of(self, geometry: Geometry, grid: Grid, backend: str | None = None) -> Projector:
        """Return the run's kind of projector for a part, or for any other beam and grid."""
        return Projector(geometry, grid, backend=backend or self.recipe.backend, model=self.model)

    def part(self, slices: slice) -> Part:
        """Return the problem of some slices of a stack, or of all slices of any scan."""
        grid = slab(self.grid, slices.start, slices.stop) if len(self.grid.shape) == 3 else self.grid
        geometry, seen, rows = regions.needed_rows(self.preparation.geometry, grid)
        if any(self.ends):
            seen = slab(seen, -self.ends[0], seen.shape[0] + self.ends[1])
        if any(self.ends) and isinstance(geometry, ConeBeam) and not geometry.tilt:
            rows = regions.rows_of_cone(geometry, regions.with_margin(grid, self.margin))
            geometry = regions.with_rows(geometry, slice(rows.start - self.repeated[0], rows.stop + self.repeated[1]))
        return Part(slices, geometry, regions.with_margin(seen, self.margin), rows)

    def rows_of(self, part: Part) -> np.ndarray:
        """Return which row of the scan stands in each row of a part, whose end rows may repeat."""
        first, stop = part.rows.start, part.rows.stop
        return np.arange(first - self.repeated[0], stop + self.repeated[1]).clip(first, stop - 1)

    def options_for(self, slices: array_options.Index, rows: array_options.Index) -> Options:
        """Return the options for some slices and rows."""
        counts: dict[Follows, int] = {"volume": self.shape[0], "data": self.preparation.shapes[-1][0]}
        parts: dict[Follows, array_options.Index] = {"volume": slices, "data": rows}
        return array_options.cut(self.options | self.shared, self.follows, parts, counts, self.unwanted)

    def solve(self, part: Part, A: Projector, y: Array, progress: bool) -> Result:
        """Run the method on a part. The result has the part's grid, of which `inner` is wanted."""
        if any(self.ends):
            slices = np.arange(part.slices.start - self.ends[0], part.slices.stop + self.ends[1])
            options = self.options_for(slices, self.rows_of(part))
        else:
            options = self.options_for(part.slices, part.rows)
        if callable(watch := options.get("callback")) and (any(self.ends) or self.outside):
            shown = self._without(self.outside)
            options["callback"] = lambda iteration, x, residual: watch(iteration, np.asarray(x)[shown], residual)
        with relayed(self._unless_said):
            return self.method.function(A, y, progress=progress, **options)

    def _unless_said(self, event: Event) -> Event | None:
        """A run that knows the object's outline has fitted the grid to it, or warned."""
        calibration = self.preparation.calibration
        has_looked = calibration.outline and isinstance(calibration.geometry, TurningBeam) and not self.method.foreign
        return None if has_looked and event.code == "grid-cuts-object" else event

    def _without(self, margin: int) -> tuple[slice, ...]:
        across = slice(margin, -margin or None)
        return (slice(self.ends[0], -self.ends[1] or None), across, across)[-len(self.grid.shape) :]

    @property
    def inner(self) -> tuple[slice, ...]:
        """The index of what is wanted of a solved part."""
        return self._without(self.margin)


def _with_overhang(problem: ScanProblem, ends: tuple[int, int]) -> ScanProblem:
    """Return the problem with the slices that slanting rays cross too, of which the default grid has `ends` more."""
    preparation = problem.preparation
    if not isinstance(geometry := preparation.geometry, ConeBeam) or geometry.tilt:
        return replace(problem, ends=ends)
    grid = regions.with_margin(problem.grid, problem.margin)
    rows = regions.rows_of_cone(geometry, grid)
    # A few views are looked at, before any step that needs them all.
    steps = next(iter(replace(preparation, fits_on_the_way=True).cuts), None)
    some = (
        None if any(ends) else preparation.read(preparation.views[:: -(-len(preparation.views) // 4)], rows, steps)[0]
    )
    repeated, ends = regions.overhang(geometry, grid, rows, some)
    return replace(problem, repeated=repeated, ends=ends)


def prepare(calibration: Calibration, recipe: Recipe) -> ScanProblem:
    """Choose the steps and the grid, and open the method's options."""
    begin("prepare")
    method = method_of(recipe.method)
    # Weights belong to the pixels as they were measured. FBP of a cone undoes a stated roll by itself.
    weighted = any(recipe.options.get(name) is not None for name, kind in method.arrays.items() if kind == "data")
    stated = not isinstance(calibration.geometry, ParallelBeam) and "roll" not in calibration.found
    preparation = corrected(calibration, replace(recipe, stays_rolled=weighted or (method.by_views and stated)))

    padded = recipe.pad and (not isinstance(recipe.pad, str) or "pad" in preparation.calibration.found)
    unpadded = preparation.geometries[-2 if padded else -1]
    whole = regions.scan_grid(unpadded, recipe.size, recipe.voxel_size)
    wanted = choose("slices", recipe.slices, as_volume(whole).shape[0])
    if wanted.step != 1:
        raise ValueError(f"slices must be consecutive, not {recipe.slices!r}")
    grid = slab(whole, wanted.start, wanted.stop) if len(whole.shape) == 3 else whole
    if recipe.size is None:
        fitting.check_grid(calibration, grid.shape[-1])
    fitting.check_arc(windows.at_first(preparation, recipe), method)
    padding, outside = fitting.margins(preparation, unpadded, grid, recipe)
    margin = padding + outside

    chosen = choose("views", recipe.views, poses_of(calibration.geometry).shape[0])
    kept = np.isin(chosen, preparation.views)
    shape = regions.with_margin(grid, margin).shape
    options, follows = array_options.arranged(method, recipe.options, shape, preparation.geometry.detector_shape, kept)
    for name, opened in method.files.items():
        if options.get(name) is not None:
            options[name] = opened(options[name], preparation.geometry, options)

    if recipe.baseline is not None:
        options["baseline"] = baseline.opened(recipe.baseline, method, grid, as_volume(whole).shape[0])
        follows["baseline"] = ["volume"]
    options = with_algorithm(options, recipe, preparation.geometry, grid)
    model = chosen_model(recipe, preparation.geometry, grid)
    follows = follows if len(grid.shape) == 3 else {}
    unwanted = wanted.start, as_volume(whole).shape[0] - wanted.stop
    problem = ScanProblem(recipe, preparation, grid, options, follows, margin, model, outside, unwanted=unwanted)
    if problem.method.direct or poses_of(preparation.geometry).planar or "ends" in recipe.began_without:
        return problem
    return _with_overhang(problem, unwanted)
