"""Interpolating measured views on the straight detector.

Each module of a detector gives its share of the whole. Filtering is linear, so the views need never meet.
"""

import numpy as np

from tomogpu.analytic.straighten import Course
from tomogpu.backends import Array, Backend
from tomogpu.geometry.sampling import RowMix, cubic_taps

# Views whose detectors stand alike to within so many pixels share their taps.
_ALIKE = 1e-3
# Where modules overlap, one fades into the other over at most so many pixels.
_FADE = 16


def _without_seams(position: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Make cubic weights linear between a module's outer pixels. A repeated edge would bend a slope there."""
    rest = position % 1
    linear = np.array([0 * rest, 1 - rest, rest, 0 * rest])
    return np.where((position < 1) | (position > size - 2), linear, weights)


class Straightener:
    """Interpolates views of the measured detector at some `rows` of the straight one."""

    def __init__(self, backend: Backend, course: Course, rows: slice) -> None:
        measured, straight = course.measured, course.straight
        self._backend, self._measured, self._sources = backend, measured, course.sources
        self._row = np.arange(rows.start, rows.stop)[:, None] - (straight.rows - 1) / 2
        self._column = np.arange(straight.columns) - (straight.columns - 1) / 2
        columns = [straight.column_step, straight.row_step, straight.middle]
        frame = np.concatenate([np.stack(columns, axis=2), np.tile((0, 0, 1), (len(straight.middle), 1, 1))], axis=1)
        self._maps = measured.to_pixels() @ frame
        ends = np.array([(c, r, 1) for c in self._column[[0, -1]] for r in self._row[[0, -1], 0]]).T
        reached = self._maps[:, :2] @ ends / np.maximum(self._maps[:, 2:] @ ends, 1e-9)
        self.rows = rows
        """The measured rows that it needs."""
        if not measured.bend:
            first, last = np.clip([reached[:, 1].min(), reached[:, 1].max()], 0, measured.rows - 1)
            self.rows = slice(max(int(first - 1e-6), 0), min(int(last) + 2, measured.rows))
        self._like = self._first_alike(reached)
        self._shared: dict[tuple[int, bool], tuple[Array, Array]] = {}

    def _mates(self, view: int) -> np.ndarray:
        return np.array([view]) if self._sources is None else np.flatnonzero(self._sources == self._sources[view])

    def _first_alike(self, reached: np.ndarray) -> np.ndarray | None:
        """Return, for each view, the one of the first source that it stands like; None unless there always is one."""
        first = self._mates(0)
        apart = np.array([np.abs(reached - reached[view]).max(axis=(1, 2)) for view in first])
        is_whole = self._sources is None or set(np.unique(self._sources, return_counts=True)[1]) == {len(first)}
        return first[apart.argmin(axis=0)] if is_whole and apart.min(axis=0).max() < _ALIKE else None

    def _places(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the measured column and row of each straight pixel."""
        u, v, w = (m[0] * self._column + m[1] * self._row + m[2] for m in self._maps[view])
        w = np.maximum(w, 1e-9)
        return u / w, v / w

    def _claim(self, view: int) -> np.ndarray:
        """Return a weight that grows towards a module's inside. Outside, it bridges a gap to the next one linearly."""
        sizes = np.array([self._measured.columns, self._measured.rows])[:, None, None]
        places = np.array(self._places(view))
        inside = np.minimum(places, sizes - 1 - places)
        outside = np.hypot(*np.minimum(inside, 0)) + 1e-6
        is_next = np.all(inside > -sizes, axis=0)
        return np.prod(1 + inside.clip(0, _FADE), axis=0) / np.where(is_next, outside, 1e9 * outside**4)

    def _taps(self, view: int, transposed: bool) -> tuple[Array, Array]:
        """Return flat indices and weights, ``(tap, ...)``: within a row if curved, else within a view."""
        bend, columns, last = self._measured.bend, self._measured.columns, self.rows.stop - self.rows.start - 1
        if bend:
            index, weight = cubic_taps(
                np.clip(np.arctan(self._column * bend) / bend + (columns - 1) / 2, 0, columns - 1), columns
            )
        else:
            u, v = self._places(view)
            across, along = cubic_taps(np.clip(u, 0, columns - 1), columns)
            if self._sources is not None:
                along = _without_seams(u.clip(0, columns - 1), along, columns)
            v = np.clip(v - self.rows.start, 0, last)
            above = np.floor(v).astype(np.int64)
            index = np.concatenate([above * columns + across, np.minimum(above + 1, last) * columns + across])
            weight = np.concatenate([(1 - v + above) * along, (v - above) * along], dtype=np.float32)
        if len(mates := self._mates(view)) > 1:  # they share their arc too, which the count makes up for
            weight *= len(mates) * self._claim(view) / sum(map(self._claim, mates))
        if transposed:
            used, size = weight != 0, columns if bend else (last + 1) * columns
            mix = RowMix.of(index[used], np.nonzero(used.reshape(len(used), -1))[1], weight[used], size)
            index, weight = (part if bend else part.reshape(len(part), -1, columns) for part in (mix.index, mix.weight))
        return self._backend.asarray(index, np.int64), self._backend.asarray(weight)

    def _taps_of(self, view: int, transposed: bool) -> tuple[Array, Array]:
        if self._like is None:
            return self._taps(view, transposed)
        if (key := (int(self._like[view]), transposed)) not in self._shared:
            self._shared[key] = self._taps(*key)
        return self._shared[key]

    def __call__(self, y: Array, views: np.ndarray, transposed: bool = False) -> Array:
        """Return the `rows` of these views, given as `y`, on the straight detector; or apply the transpose of that."""
        xp = self._backend.xp

        def resample(part: Array, view: int) -> Array:
            part = part if self._measured.bend else part.reshape(len(part), -1)
            taps = zip(*self._taps_of(view, transposed), strict=True)
            return sum(xp.take(part, index, axis=-1) * weight for index, weight in taps)

        if self._like is not None and self._sources is None:
            return resample(y, 0)
        return xp.concatenate([resample(y[i : i + 1], view) for i, view in enumerate(views)])
