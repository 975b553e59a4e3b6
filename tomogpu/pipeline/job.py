"""All that is needed to make any slab of a volume, in any process."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tomogpu import _checks
from tomogpu.discrete.scene import Segmentation
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.grid import as_volume, slab
from tomogpu.geometry.parts import parts_of
from tomogpu.pipeline import methods, prepare
from tomogpu.pipeline.reading import Reader
from tomogpu.preprocess import correct_hardening, detector
from tomogpu.preprocess.defects import Stripes
from tomogpu.projector import Projector


@dataclass(frozen=True)
class Preparation:
    """The user's choices between the scan and the method, as `reconstruct` describes them."""

    views: slice | None = None
    slices: slice | None = None
    size: int | None = None
    voxel_size: float | None = None
    log: bool | None = None
    outliers: bool = False
    rings: bool = False
    hardening: Any = None
    binning: int = 1
    pad: int = 0

    def __post_init__(self) -> None:
        _checks.count("binning", self.binning)
        _checks.count("pad", self.pad, least=0)
        if self.hardening is not None:
            correct_hardening(np.zeros((1, 1)), self.hardening)


@dataclass(frozen=True)
class Part:
    """Some slices as a problem of their own."""

    geometry: Geometry
    grid: Grid
    rows: slice
    options: dict[str, Any]


@dataclass
class Job:
    """A method, and the scan that it is for. `stored` is the geometry of all of the scan's views, before binning."""

    reader: Reader
    stored: Geometry
    preparation: Preparation
    method: str
    options: dict[str, Any]
    backend: str
    stripes: Stripes | None = None
    """What ring removal takes away, once that has been found."""
    shared: dict[str, Any] = field(default_factory=dict)
    """Options that were estimated once for all slabs."""

    def __post_init__(self) -> None:
        steps = self.preparation
        self.views = np.array(prepare.choose("views", steps.views, self.stored._poses().shape[0]))
        self.measured = self.stored._subset(self.views)
        self._factors = detector.bin_factors(self.measured.detector_shape, steps.binning)
        binned = self.measured if steps.binning == 1 else detector.binned_geometry(self.measured, steps.binning)
        self.geometry = detector.padded_geometry(binned, steps.pad) if steps.pad else binned
        self.grid = prepare.select_slices(prepare.scan_grid(binned, steps.size, steps.voxel_size), steps.slices)
        self.shape = as_volume(self.grid).shape
        self.discrete = "levels" in self.options
        # With padding, an iterative method solves for what lies around the grid too.
        across = binned._default_grid().voxel_size[-1] / self.grid.voxel_size[-1]
        self._margin = 0 if self.method in methods.ANALYTIC else round(steps.pad * across)

    def record(self) -> dict[str, Any]:
        """Return what the output says of how it was made."""
        geometry = parts_of(self.measured) | {"detector_shape": self.measured.detector_shape}
        return {
            "geometry": geometry,
            "preparation": vars(self.preparation),
            "method": self.method,
            "options": self.options,
        }

    def projector(self, backend: str | None = None) -> Projector:
        """Return the projector of the whole volume."""
        return Projector(self.geometry, self.grid, backend=backend or self.backend)

    def read_plain(self, stored: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return binned rows of the scan's `stored` views, before rings are removed, and the repairs in each row."""
        down = self._factors[0]
        return self.reader.read(
            stored, slice(rows.start * down, rows.stop * down), self._factors, self.preparation.outliers
        )

    def read(self, stored: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the same, ready for the method: ``(view, row, column)``."""
        y, repairs = self.read_plain(stored, rows)
        if self.stripes:
            self.stripes.remove(y, rows)
        if self.preparation.hardening is not None:
            for view in y:
                view[...] = correct_hardening(view, self.preparation.hardening)
        return detector.widen(y, self.preparation.pad) if self.preparation.pad else y, repairs

    def widened(self, grid: Grid) -> Grid:
        """Return the grid that the method solves on."""
        return replace(grid, shape=(*grid.shape[:-2], *(n + 2 * self._margin for n in grid.shape[-2:])))

    def part(self, slices: slice) -> Part:
        """Return the problem of some slices of a stack, or of all slices of any scan."""
        grid = slab(self.grid, slices.start, slices.stop) if len(self.grid.shape) == 3 else self.grid
        geometry, seen, rows = prepare.needed_rows(self.geometry, grid)
        options = self.options | self.shared
        if len(grid.shape) == 3:
            options = methods.cut_options(options, slices, rows, (self.shape[0], self.geometry.detector_shape[0]))
        return Part(geometry, self.widened(seen), rows, options)

    def solve(self, part: Part, y: np.ndarray, progress: bool = False) -> Any:
        """Run the method on a part's data."""
        A = Projector(part.geometry, part.grid, backend=self.backend)
        result = methods.METHODS[self.method](A, y.reshape(A.projection_shape), progress=progress, **part.options)
        if not self._margin:
            return result
        inner = np.s_[..., self._margin : -self._margin, self._margin : -self._margin]
        if isinstance(result, Segmentation):
            return replace(result, labels=result.labels[inner].copy(), image=result.image[inner].copy())
        return result[inner].copy()
