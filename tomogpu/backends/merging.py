"""Which views a tile can merge. Once they are centred on a small tile, neighbouring views are nearly alike.

Tiles are halved level by level. At each level some views are kept, and each of the others is shifted onto the two
kept ones beside it. That is right at the tile's centre, and elsewhere the two errors cancel to first order.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tomogpu.common.machine import thread_count
from tomogpu.geometry.rays import corners

SIDES = (128, 64, 32, 16)
"""Those of the tiles, in voxels."""
FINER = 2
"""The samples of a tile's view for each column. Without them, shifting would blur."""
ROW_REACH = 3
"""How far the kernel reaches that brings the rows of all views to the same heights."""
ROW_LIFT = 0.15
"""Between two rows, that kernel adds a fourth difference, times this and ``t (1 - t)``. Else thin layers would fade."""
MORE_ROWS = ROW_REACH + 1
"""The rows on each side that tiles read beyond those that see the slices."""
GROUP = 16
"""How many of the last level's views are made together."""
SLICES = 64
"""The most that are made together."""
# By how many pixels two neighbours among the kept views may drift apart, across a tile.
_DRIFT = 0.65
# Rows are matched once, for the largest tile. Across that they may drift by so many.
_ROW_DRIFT = 1.0
# A first level must drop this share of the views.
_WORTH = 0.3
# If a corner of the grid is nearer to the source than this share of the farthest, the windows grow too large.
_NEAREST = 0.15


class Level(NamedTuple):
    """How the views of a tile are made from those of the tile around it, its sources."""

    side: int
    views: np.ndarray
    """The numbers of those that are kept."""
    before: np.ndarray
    """For each source, the place in `views` of the last one that is not behind it."""
    share: np.ndarray
    """How much of it goes to the next one instead."""
    margin: int
    """How many samples the smaller tiles need on each side of this one's shadow."""

    @property
    def ranges(self) -> np.ndarray:
        """``(view, 2)``: the first source of each kept view, and the one after its last."""
        kept = np.arange(len(self.views))
        first = np.searchsorted(self.before + (self.share > 0), kept)
        return np.stack([first, np.searchsorted(self.before, kept, "right")], axis=1)


class Group(NamedTuple):
    """Neighbouring views that are merged together."""

    taken: np.ndarray
    """Their places in the batch."""
    views: np.ndarray
    """Their numbers."""
    reference: int
    """The view to whose rows they are all brought."""
    levels: list[Level]
    margin: int
    """The same as a level's, for the sources of the first."""


def _slopes(matrices: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(view, axis, point)``: how the column changes along y and x; and ``(view, 1, point)``, the depth."""
    column, depth = matrices[:, :1] @ points, matrices[:, 2:] @ points
    return (matrices[:, 0, 1:3, None] - matrices[:, 2, 1:3, None] * (column / depth)) / depth, depth


def _changes(slopes: np.ndarray) -> np.ndarray:
    """Return ``(view - 1, point)``: by how much the slopes differ from each view to the next."""
    return np.linalg.norm(np.diff(slopes, axis=0), axis=1)


def _thinned(path: np.ndarray, kept: np.ndarray, gap: float) -> np.ndarray:
    """Return the fewest of the `kept` places that leave no new gap in the path that is wider than this."""
    farthest = np.searchsorted(path[kept], path[kept] + gap, "right") - 1
    chosen = [0]
    while chosen[-1] < len(kept) - 1:
        chosen.append(max(farthest[chosen[-1]], chosen[-1] + 1))
    return kept[chosen]


class Merging:
    """The levels for a whole scan, so that an image does not depend on the batches and slabs in which it is made.

    `matrices` are those of `Backend.back_project`, and `rows` are the whole detector's, or 0 for a stack.
    """

    def __init__(self, matrices: np.ndarray, plane: tuple[int, ...], rows: int) -> None:
        self.kept: dict[int, np.ndarray] = {}
        """For each side, the places of its views in the order of their angles. Empty if none can be merged."""
        depths = matrices[:, 2] @ corners((1, *plane))
        if len(matrices) < 3 or depths.min() <= _NEAREST * depths.max():
            return
        points = np.array([(0, j * (plane[0] - 1), i * (plane[1] - 1), 1) for j in (0, 0.5, 1) for i in (0, 0.5, 1)]).T
        slopes, depth = _slopes(matrices, points)
        self._order = order = np.argsort(np.arctan2(slopes[:, 0, 4], slopes[:, 1, 4]), kind="stable")
        self._places = np.argsort(order)
        changes = _changes(slopes[order])
        # The middles of the grid's sides stand for the object. Its corners only have to stay within the windows.
        steps = np.sqrt((changes[:, 1::2] ** 2).mean(axis=1))
        self._path = np.r_[0, steps.cumsum()]
        self._outermost = np.r_[0, changes.max(axis=1).cumsum()]
        rising = np.zeros(len(matrices))
        for row in (0, rows - 1) if rows else ():
            rises = (matrices[:, 1, 1:3, None] - row * matrices[:, 2, 1:3, None]) / depth
            rising = np.maximum(rising, np.r_[0, _changes(rises[order])[:, 4].cumsum()])
        for first in range(len(SIDES)):
            self.kept = self._levels(SIDES[first:])
            if self.kept and next(iter(self.kept)) * self._widest(rising, self.kept[SIDES[-1]]) <= _ROW_DRIFT:
                return
        self.kept = {}

    def _levels(self, sides: tuple[int, ...]) -> dict[int, np.ndarray]:
        levels: dict[int, np.ndarray] = {}
        kept = np.arange(len(self._path))
        for side in sides:
            fewer = _thinned(self._path, kept, _DRIFT / side)
            if levels or len(fewer) <= (1 - _WORTH) * len(kept):
                levels[side] = kept = fewer
        return levels

    @staticmethod
    def _widest(path: np.ndarray, kept: np.ndarray) -> float:
        """Return the widest gap between kept views in which there are others."""
        return float(np.diff(path[kept])[np.diff(kept) > 1].max(initial=0))

    @property
    def saving(self) -> float:
        """How many views there are for each that is back-projected."""
        return len(self._path) / len(self.kept[SIDES[-1]]) if self.kept else 1.0

    def groups(self, views: np.ndarray) -> Iterator[Group]:
        """Yield the groups for a batch of the scan's views."""
        taken = np.argsort(self._places[views])
        places, last = self._places[views][taken], self.kept[SIDES[-1]]
        numbers = np.minimum(np.searchsorted(last, places, "right") - 1, len(last) - 2) // (GROUP - 1)
        margins = [2]
        for side, kept in reversed(self.kept.items()):
            margins.insert(0, margins[0] + 3 + math.ceil(FINER * side * self._widest(self._outermost, kept)))
        for first, stop in itertools.pairwise([0, *np.flatnonzero(np.diff(numbers)) + 1, len(places)]):
            own = last[numbers[first] * (GROUP - 1) :][:GROUP]
            levels = list(self._merged(places[first:stop], margins[1:]))
            reference = int(self._order[own[len(own) // 2]])
            yield Group(taken[first:stop], views[taken[first:stop]], reference, levels, margins[0])

    def _merged(self, sources: np.ndarray, margins: list[int]) -> Iterator[Level]:
        for (side, kept), margin in zip(self.kept.items(), margins, strict=True):
            before = np.searchsorted(kept, sources, "right") - 1
            start, end = self._path[kept[before]], self._path[kept[np.minimum(before + 1, len(kept) - 1)]]
            share = (self._path[sources] - start) / np.maximum(end - start, 1e-300)
            touched = np.union1d(before, before[share > 0] + 1)
            sources = kept[touched]
            yield Level(side, self._order[sources], np.searchsorted(touched, before), share, margin)


class Extents(NamedTuple):
    """Bounds for the windows of a group's tiles."""

    reach: float
    """By how many columns a voxel's place changes with a step along both y and x."""
    rise: int
    """By how many of the reference's rows it differs between the centre and the rest of a largest tile."""
    rows: int
    """How many of those rows a tile's slices need."""


def extents(matrices: np.ndarray, shape: tuple[int, ...], group: Group, slices: int) -> Extents:
    """Return the bounds for so many slices of a volume. Each slope is a linear function over the depth's square."""
    own = matrices[np.unique(np.concatenate([group.views, *(level.views for level in group.levels)]))]
    seen = own @ corners(shape)
    nearest, farthest = seen[:, 2].min(axis=1), seen[:, 2].max(axis=1)

    def steepest(axis: int) -> np.ndarray:
        slopes = own[:, axis, 1:3, None] * seen[:, 2:] - own[:, 2, 1:3, None] * seen[:, axis, None]
        return np.abs(slopes).sum(axis=1).max(axis=1) / nearest**2

    reference = matrices[group.reference]
    step = abs(reference[1, 0]) / (reference[2] @ corners(shape)).min()
    climb = steepest(1) * farthest / np.maximum(np.abs(own[:, 1, 0]), 1e-30)
    rise = math.ceil(step * climb.max() * group.levels[0].side / 2 + 0.02) if step else 0
    return Extents(float(steepest(0).max()), rise, math.ceil(step * (slices - 1)) + 2 * rise + 3)


def window_columns(group: Group, bounds: Extents) -> list[int]:
    """Return how many samples a window may need: for the sources, and for each level."""
    stages = [(group.levels[0].side, group.margin), *((level.side, level.margin) for level in group.levels)]
    return [2 * (math.ceil(FINER * bounds.reach * (side - 1) / 2) + margin + 2) for side, margin in stages]


def tile_bytes(plane: tuple[int, ...], views: int, columns: int) -> int:
    """Return about how much memory the threads' windows take. More views allow larger tiles, which hold more."""
    side = min(max(views // 25, SIDES[-1]), SIDES[0])
    samples = 1.5 * FINER * side * max(columns / max(plane), 1)
    return int(thread_count() * 4 * 1.5 * side * samples * 2 * SLICES)
