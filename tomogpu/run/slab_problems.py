"""A recipe applied to a scan: all that is needed to pose and solve any slab, in any process."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomogpu.calibrate.survey import Calibration
from tomogpu.common.messages import warn
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry import ConeBeam, Geometry, Grid
from tomogpu.geometry.beams import default_grid, poses_of, with_views
from tomogpu.geometry.grid import as_volume, slab
from tomogpu.geometry.parts import parts_of
from tomogpu.methods import Method, method_of
from tomogpu.operators.projector import Projector
from tomogpu.run import regions
from tomogpu.run.corrections import steps_of
from tomogpu.run.preparation import Preparation
from tomogpu.run.recipe import Recipe

_IMAGES = ("x0", "mask", "prior", "reference", "tikhonov")


@dataclass(frozen=True)
class Part:
    """Some slices as a problem of their own."""

    geometry: Geometry
    grid: Grid
    rows: slice
    options: dict[str, Any]


def cut_options(options: dict[str, Any], slices: Any, rows: Any, counts: tuple[int, int]) -> dict[str, Any]:
    """Return the options for some slices and detector rows, of which there are `counts` in all."""
    cut = dict(options)
    for name, value in options.items():
        if name in _IMAGES and np.ndim(value) == 3 and (name != "tikhonov" or len(value) > 1):
            if len(value) != counts[0]:
                raise ValueError(f"{name} has {len(value)} slices, but the grid has {counts[0]}")
            cut[name] = value[slices]
        elif name == "weights" and np.ndim(value) > 1 and np.shape(value)[-2] > 1:
            if np.shape(value)[-2] != counts[1]:
                raise ValueError(f"weights has {np.shape(value)[-2]} rows, but the detector has {counts[1]}")
            cut[name] = np.asarray(value)[..., rows, :]
    return cut


class Job:
    """`stored` is the geometry of all of the scan's views, before any step."""

    def __init__(self, calibration: Calibration, recipe: Recipe, backend: str, extends: bool = True) -> None:
        self.calibration, self.recipe, self.options, self.backend = calibration, recipe, recipe.options, backend
        self.reader, self.stored = reader, stored = calibration.reader, calibration.geometry
        self.unit = recipe.unit or reader.scan.unit or recipe.inherited.get("unit")
        chosen = np.array(regions.choose("views", recipe.views, poses_of(stored).shape[0]))
        self.views = chosen[kept := ~np.isin(chosen, calibration.dropped)]
        if not kept.any():
            raise ValueError("all of the chosen views are dropped")
        weights = np.asarray(self.options.get("weights")) if not kept.all() else None
        if weights is not None and weights.shape[:1] == kept.shape and weights.ndim > len(stored.detector_shape):
            self.options = self.options | {"weights": weights[kept]}
        self.measured = with_views(stored, self.views)
        steps = steps_of(recipe, calibration, self.views, self.measured, self.unit, backend)
        self.preparation = Preparation(reader, self.views, self.measured, steps, backend)
        self.read, self.geometry = self.preparation.read, self.preparation.geometries[-1]
        for name, opened in self.method.files.items():
            if self.options.get(name) is not None:
                self.options = self.options | {name: opened(self.options[name], self.geometry, self.options)}
        unpadded = self.preparation.geometries[-1 - bool(recipe.pad)]
        self.grid = regions.select_slices(
            whole := regions.scan_grid(unpadded, recipe.size, recipe.voxel_size), recipe.slices
        )
        self.shape = as_volume(self.grid).shape
        self.shared: dict[str, Any] = {}
        """Options that were estimated once for all slabs."""
        # With padding, an iterative method solves for what lies around the grid too.
        across = default_grid(unpadded).voxel_size[-1] / self.grid.voxel_size[-1]
        self._margin = 0 if self.method.direct else round(recipe.pad * across)
        self.across = (..., *[slice(self._margin, -self._margin or None)] * 2)
        """The part of a solved slice that is kept."""
        self.repeated = self.ends = (0, 0)
        """The rows and the slices of a cone's `regions.Overhang`."""
        self._level_cone = isinstance(self.geometry, ConeBeam) and not self.geometry.tilt
        if extends and not self.method.direct and not poses_of(self.geometry).planar:
            wanted = regions.choose("slices", recipe.slices, count := whole.shape[0])
            self.ends = wanted.start, count - wanted.stop  # slanting rays cross all slices
            if self._level_cone:
                rows = regions.rows_of_cone(self.geometry, grid := self._with_margin(self.grid))
                some = None if any(self.ends) else self._glance(rows)
                self.repeated, self.ends = regions.overhang(self.geometry, grid, rows, some)

    def _glance(self, rows: slice) -> np.ndarray:
        """Return some rows of a few views, before any step that needs all views."""
        count = next(
            (k for k, step in enumerate(self.preparation.steps) if step.fits or step.sees == "all views"), None
        )
        return self.read(self.views[:: -(-len(self.views) // 4)], rows, count)[0]

    @property
    def method(self) -> Method:
        """The recipe's method."""
        return method_of(self.recipe.method)

    @property
    def takes_blocks(self) -> bool:
        """Whether its method can work on arrays in blocks. With a prior, it cannot."""
        return bool(self.method.blocks_at_once) and all(self.options.get(name) is None for name in self.method.files)

    @property
    def wants_confidence(self) -> bool:
        """Whether the method gives the confidence in its labels too."""
        return bool(self.method.labels and self.options.get("confidence"))

    def record(self) -> dict[str, Any]:
        """Return what the output says of how it was made."""
        return {
            "geometry": parts_of(self.measured) | {"detector_shape": self.measured.detector_shape},
            "preparation": self.recipe.preparation(),
            "method": self.method.name,
            "options": self.options,
            "recipe": self.recipe.as_json(),
            "found": self.calibration.record(),
        }

    def check_grid(self) -> None:
        """Warn if the default grid cuts off a part of the object that the detector sees."""
        if self.recipe.size is not None or not (columns := self.calibration.columns):
            return
        center, count = self.stored.center, self.stored.detector_shape[-1]  # type: ignore[attr-defined]
        reach = max(center - columns[0], columns[1] - center) + 0.5
        if reach > 1.06 * count / 2 + 1:
            size = round(self.shape[-1] * min(1.05 * reach, max(center, count - 1 - center) + 0.5) / count) * 2
            warn(
                "grid-cuts-object",
                "size",
                f"the axis is off centre, and the default grid cuts off the object; pass --size {size} (size=) to "
                "see it whole",
            )

    def projector(self, backend: str | None = None) -> Projector:
        """Return the projector of the whole volume."""
        return Projector(self.geometry, self.grid, backend=backend or self.backend)

    def widened(self, grid: Grid) -> Grid:
        """Return the grid that the method solves on."""
        return self._with_margin(slab(grid, -self.ends[0], grid.shape[0] + self.ends[1]) if any(self.ends) else grid)

    def _with_margin(self, grid: Grid) -> Grid:
        return replace(grid, shape=(*grid.shape[:-2], *(n + 2 * self._margin for n in grid.shape[-2:])))

    def part(self, slices: slice) -> Part:
        """Return the problem of some slices of a stack, or of all slices of any scan."""
        grid = slab(self.grid, slices.start, slices.stop) if len(self.grid.shape) == 3 else self.grid
        geometry, seen, rows = regions.needed_rows(self.geometry, grid)
        if any(self.ends) and self._level_cone:
            rows = regions.rows_of_cone(geometry, self._with_margin(grid))
            geometry = regions.with_rows(geometry, slice(rows.start - self.repeated[0], rows.stop + self.repeated[1]))
        options = self.options | self.shared
        if len(grid.shape) == 3:
            options = cut_options(options, slices, rows, (self.shape[0], self.geometry.detector_shape[0]))
        for name, value in options.items() if any(self.ends) else ():
            if name in _IMAGES and np.ndim(value) == 3 and len(value) == self.shape[0]:
                options[name] = np.pad(value, (self.ends, (0, 0), (0, 0)), "edge")
            elif name == "weights" and np.ndim(value) > 1 and np.shape(value)[-2] > 1:
                options[name] = np.pad(value, (*[(0, 0)] * (np.ndim(value) - 2), self.repeated, (0, 0)), "edge")
        return Part(geometry, self.widened(seen), rows, options)

    def with_repeats(self, count: int) -> np.ndarray:
        """Return which of `count` rows of the scan stands in each row of a part, whose end rows may repeat."""
        return np.arange(-self.repeated[0], count + self.repeated[1]).clip(0, count - 1)

    def watched(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return the options with a callback that gets a whole array of the wanted slices."""
        if not callable(watch := options.get("callback")):
            return options
        own = slice(self.ends[0], -self.ends[1] or None)
        return options | {"callback": lambda iteration, x, residual: watch(iteration, np.asarray(x)[own], residual)}

    @property
    def is_separable(self) -> bool:
        """Whether a slice of a stack gets the same value in any slab."""
        return self.method.separable and not {"tolerance", "patience"} & set(self.options)

    def solve(self, part: Part, y: np.ndarray, progress: bool = False) -> Any:
        """Run the method on a part's data."""
        A = Projector(part.geometry, part.grid, backend=self.backend)
        inner = (*[slice(self.ends[0], -self.ends[1] or None)] * (len(part.grid.shape) - 2), *self.across[1:])
        options = self.watched(part.options) if any(self.ends) else part.options
        if any(self.repeated):
            y = y[:, self.with_repeats(y.shape[1])]
        result = self.method.function(A, y.reshape(A.projection_shape), progress=progress, **options)
        if not (self._margin or any(self.ends)):
            return result
        if isinstance(result, Segmentation):
            volumes = {name: x for name, x in vars(result).items() if name != "levels" and x is not None}
            return replace(result, **{name: x[inner].copy() for name, x in volumes.items()})
        return result[inner].copy()
