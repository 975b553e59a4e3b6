"""The memory that a problem takes."""

import math

from tomogpu.analytic.bands import Bands
from tomogpu.geometry.beams import default_grid
from tomogpu.methods import HALO
from tomogpu.operators.checked import binding_of, memory_needed
from tomogpu.run.problem import ScanProblem

LARGEST_BATCH = 2**29
"""An analytic method's batch of views gains nothing from more bytes."""
# The bytes for each column of each view: FBP's weights, and the projector's tables.
_WEIGHTS = 16
_TABLES = 64


class Needs:
    """The bytes that a problem takes, as a function of its slabs' thickness."""

    def __init__(self, problem: ScanProblem) -> None:
        self._problem = problem
        method = problem.method
        A = problem.projector("numpy")
        self._views, self._rows, self._columns = binding_of(A).matrix.y_shape
        self._sampling = binding_of(A).matrix.sampling
        self.stack = self._sampling.rays.kind == "planar"
        self.divisible = method.by_views or (self.stack and problem.options.get("callback") is None)
        """Whether slabs are problems of their own."""
        alone = problem.part(slice(0, 1))
        self._plane = alone.grid.shape[-2:]
        finer = default_grid(A.geometry).voxel_size[0] / problem.grid.voxel_size[0]
        mixed = (alone.rows.stop - alone.rows.start > 1 or finer != 1) and not method.direct
        self.overlap = math.ceil(max(method.halo, HALO if mixed else 0) * max(finer, 1))
        if method.by_views:
            # This also refuses a scan that FBP cannot take, before any work.
            self._bands = Bands(A, **problem.options)
            self._view = next(self._bands.of(slice(0, problem.shape[0]))).bytes_per_view

    def _steps(self, rows: int) -> int:
        """Return the bytes of a step that sees all views, for a result of so many rows."""
        halo = 2 * sum(step.halo for step in self._problem.preparation.steps)
        return 4 * self._problem.preparation.sets * self._views * min(rows + halo, self._rows) * self._columns

    def __call__(self, thickness: int) -> int:
        problem = self._problem
        count = problem.shape[0]
        lines = self._views * self._columns
        slices = min(thickness + 2 * self.overlap, count)
        solved = slices + sum(problem.ends)
        volume = 4 * solved * math.prod(self._plane)
        if (method := problem.method).by_views:
            views = max(self._view, min(volume // 2, LARGEST_BATCH))
            if problem.preparation.sets:  # the end slabs of a cone reach the most rows
                ends = *self._bands.of(slice(0, slices)), *self._bands.of(slice(count - slices, count))
                views += 2 * self._steps(max(slices, *(band.rows.stop - band.rows.start for band in ends)))
            return 2 * volume + views + _WEIGHTS * lines
        rows = len(problem.rows_of(problem.part(slice(0, slices))))
        shape = self._views, max(rows, slices if self.divisible else 0), self._columns
        data = 4 * math.prod(shape)
        # Beside the method's arrays: the slab being written, the one being read, and the steps'.
        others = (0 if thickness >= count else volume + data) + self._steps(shape[1])
        others += int(method.tables(volume, data, self._views, problem.options))
        # The kernels' copy of the data and their tables, unless a group of slices takes their place.
        rays = self._sampling.per_column
        kernels = data * (rays if rays == 1 else 3 * rays) + _TABLES * lines * rays
        if slices > 1 and (group := method.group_bytes(self._plane, self._views, self._columns)):
            kernels = max(group + _WEIGHTS * lines - data, kernels)
        return memory_needed(method.holds, (solved, *self._plane), shape) + others + kernels

    def least(self) -> int:
        """Return the smallest budget that will do."""
        return min(self(self._problem.shape[0]), self(1) if self.divisible else 2**62)
