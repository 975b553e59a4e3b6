"""Filtered back projection in pieces: any slices, from the detector rows that see them, a few views at a time."""

from collections.abc import Iterator

import numpy as np

from tomogpu.analytic import filters
from tomogpu.analytic.helix import circles
from tomogpu.analytic.plan import Plan
from tomogpu.analytic.resampling import Straightener
from tomogpu.analytic.straighten import course_of, near_path
from tomogpu.backends import Array
from tomogpu.backends.merging import MORE_ROWS
from tomogpu.geometry.grid import as_volume
from tomogpu.geometry.rays import rows_seeing
from tomogpu.geometry.sampling import RowMix
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projection import mix_rows
from tomogpu.operators.projector import Projector


def rows_at_slices(A: Projector, slices: slice) -> tuple[slice, RowMix | None]:
    """Return the rows of a stack that see some slices, and what averages them to one row per slice."""
    mix = binding_of(A).matrix.sampling.mix
    if mix is None:
        return slices, None
    index, weight = mix[1].index[:, slices], mix[1].weight[:, slices]
    used = index[weight > 0] if weight.any() else np.zeros(1, np.int64)
    first, last = int(used.min()), int(used.max())
    return slice(first, last + 1), RowMix(
        index.clip(first, last) - first, weight / np.maximum(weight.sum(axis=0), 1e-6)
    )


class Band:
    """Some `slices` of the volume, with the `views` and the detector's `rows` that give them."""

    def __init__(self, A: Projector, plan: Plan, slices: slice, views: np.ndarray, tiled: bool) -> None:
        self.slices, self.views, self._backend, self._plan = slices, views, binding_of(A).backend, plan
        self._mix, poses = None, plan.straight
        self._merging = plan.merging if tiled and plan.course.frame.is_upright and plan.merging.kept else None
        if poses.planar:
            self.rows, self._mix = rows_at_slices(A, slices)
            self._level, self._matrices = slices, plan.matrices
        else:
            more = MORE_ROWS if self._merging else 0
            self._level, self._matrices = rows_seeing(plan.matrices, A.volume_shape, slices, poses.rows, more)
            self.rows = self._level
        self._straighten = None
        if poses is not plan.course.measured:
            self._straighten = Straightener(self._backend, plan.course, self._level)
            self.rows = self.rows if poses.planar else self._straighten.rows
        above = plan.beyond[0] * (self._level.start == 0)
        below = plan.beyond[1] * (self._level.stop == poses.rows)
        self._measured = slice(above, above + self._level.stop - self._level.start)
        self._filtered = self._measured.stop + below, plan.width
        if above:
            self._matrices[:, 1] += above * self._matrices[:, 2]
        self.bytes_per_view = 8 * ((self.rows.stop - self.rows.start) * poses.columns + int(np.prod(self._filtered)))
        """For its rows and those that are read ahead, and for the filtered rows and the kernel's copy of them."""

    def batches(self, room: float) -> list[np.ndarray]:
        """Split the views so that each part takes at most `room` bytes, or is one view."""
        return np.array_split(
            self.views, -(-len(self.views) // max(int(min(room / self.bytes_per_view, len(self.views))), 1))
        )

    def add(self, y: Array, views: np.ndarray, out: Array) -> None:
        """Add `y`, the `rows` of some of the `views`, to `out`, the `slices` of an accumulator."""
        backend, own = self._backend, np.searchsorted(self.views, views)
        filtered = backend.xp.empty((len(y), *self._filtered), y.dtype)
        first, stop = self._measured.start, self._measured.stop

        def filter_views(part: slice) -> None:
            rows = y[part] if self._mix is None else mix_rows(backend, self._mix, y[part])
            rows = self._straighten(rows, own[part]) if self._straighten else rows
            filtered[part, first:stop] = self._plan.filtered(rows, own[part], self._level)
            filtered[part, :first] = filtered[part, first : first + 1]
            filtered[part, stop:] = filtered[part, stop - 1 : stop]

        backend.in_parts(filter_views, len(y), self._filtered[0] * y.shape[2])
        planar = self._plan.straight.planar
        if self._merging:
            backend.back_project_tiles(filtered, self._matrices, planar, out, list(self._merging.groups(own)))
        else:
            backend.back_project(filtered, self._matrices[own], planar, out)

    def transposed(self, x: Array, views: np.ndarray) -> Array:
        """Return the transpose of `add` for the `slices` `x`: the `rows` of some of the `views`."""
        backend, own = self._backend, np.searchsorted(self.views, views)
        filtered = backend.xp.zeros((len(views), *self._filtered), x.dtype)
        backend.splat(x, self._matrices[own], self._plan.straight.planar, filtered)
        first, stop = self._measured.start, self._measured.stop
        filtered[:, first] += filtered[:, :first].sum(axis=1)
        filtered[:, stop - 1] += filtered[:, stop:].sum(axis=1)
        y = self._plan.transposed(filtered[:, first:stop], own, self._level)
        y = self._straighten(y, own, transposed=True) if self._straighten else y
        if self._mix is None:
            return y
        slices, height = np.indices(self._mix.index.shape)[1].ravel(), self.rows.stop - self.rows.start
        return mix_rows(backend, RowMix.of(self._mix.index.ravel(), slices, self._mix.weight.ravel(), height), y)


class Bands:
    """Finds the bands of any slab: one for a circular scan, and several for a helix."""

    def __init__(
        self, A: Projector, filter: filters.Filter = "ram-lak", cutoff: float = 1.0, algorithm: str = "direct"
    ) -> None:
        self._tiled = algorithm == "tiled"
        self._A, self._filter, self._grid = A, (filter, cutoff), as_volume(A.grid)
        path = near_path(A.geometry)
        self._course = course_of(path)
        self._circles = list(circles(path, self._course.straight, self._grid))
        self._latest: tuple[np.ndarray, Plan] | None = None

    def of(self, slices: slice) -> Iterator[Band]:
        """Yield the bands that make up these slices."""
        for own, views in self._circles:
            if (first := max(own.start, slices.start)) < (stop := min(own.stop, slices.stop)):
                if self._latest is None or self._latest[0] is not views:
                    self._latest = (
                        views,
                        Plan(binding_of(self._A).backend, self._course.subset(views), self._grid, *self._filter),
                    )
                yield Band(self._A, self._latest[1], slice(first, stop), views, self._tiled)
