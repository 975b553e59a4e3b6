"""Per-view vectors: the one form that every beam is reduced to."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors, along the last axis, with the length 1; those of zero stay so."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


@dataclass(frozen=True, eq=False)
class Poses:
    """Where the source and the detector stand in each view.

    Every vector array is ``(view, 3)``, float64. Beams give them in lengths, as (x, y, z).
    """

    source: np.ndarray
    """The source's position or, in a parallel beam, the rays' direction."""
    middle: np.ndarray
    """The middle of the detector."""
    column_step: np.ndarray
    row_step: np.ndarray
    rows: int
    columns: int
    parallel: bool
    planar: bool
    """Each row sees a horizontal plane of its own, with the same rays: an image or a stack."""
    bend: float = 0.0
    """The angle between the columns of a curved detector; 0 for a flat one."""
    rigid: bool = False
    """Every view is the first, turned about the z axis and moved along it."""
    focus: tuple[float, ...] = (0, 0, 0)
    """A point on the axis, at which the views look."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The projections' shape, ``(view, row, column)``."""
        return len(self.middle), self.rows, self.columns

    @property
    def central(self) -> np.ndarray:
        """The direction of the ray that meets the detector's middle."""
        return self.source if self.parallel else self.middle - self.source

    def subset(self, views: Any) -> Self:
        """Return the poses of some views, given as a slice or as indices."""
        return replace(
            self,
            source=self.source[views],
            middle=self.middle[views],
            column_step=self.column_step[views],
            row_step=self.row_step[views],
        )

    def distinct(self) -> Self:
        """Return the views that differ as seen from their own source: one, if the beam is rigid."""
        return self.subset(slice(1)) if self.rigid else self

    def lines(self, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return a point on each ray and its direction; they broadcast to ``(view, row, column, 3)``.

        `rows` counts from the detector's middle. A planar beam has only the row 0.
        """
        if rows is None:
            rows = np.zeros(1) if self.planar else np.arange(self.rows) - (self.rows - 1) / 2
        # With the components outermost in memory, NumPy's loops run along the columns.
        central, column_step, row_step, middle = (
            vectors.T[:, :, None, None] for vectors in (self.central, self.column_step, self.row_step, self.middle)
        )
        across = np.arange(self.columns) - (self.columns - 1) / 2
        if self.bend:
            central = central * np.cos(across * self.bend)
            across = np.sin(across * self.bend) / self.bend
        moved = np.multiply(column_step, across, order="C")
        moved = np.moveaxis(
            np.add(moved, (middle if self.parallel else central) + rows[:, None] * row_step, order="C"), 0, -1
        )
        return (moved, self.source[:, None, None]) if self.parallel else (self.source[:, None, None], moved)

    def to_detector(self) -> np.ndarray:
        """Return matrices ``(view, 3, 4)`` that take a point ``(*p, 1)`` to ``w * (column, row, 1)``.

        Columns and rows count from the middle of the detector, taken as flat. `w` is the point's
        depth as a share of the detector's, and 1 in a parallel beam.
        """
        inverse = np.linalg.inv(np.stack([self.column_step, self.row_step, self.central], axis=2))
        origin = self.middle if self.parallel else self.source
        matrices = np.concatenate([inverse, -inverse @ origin[:, :, None]], axis=2)
        if self.parallel:
            matrices[:, 2] = (0, 0, 0, 1)
        return matrices

    def to_pixels(self) -> np.ndarray:
        """Return the matrices of `to_detector`, with columns and rows counted from the first pixel."""
        return np.array([[1, 0, (self.columns - 1) / 2], [0, 1, (self.rows - 1) / 2], [0, 0, 1]]) @ self.to_detector()

    def pixel_at_axis(self) -> tuple[float, float]:
        """Return a pixel's typical height and width, as seen from the source, at the `focus`."""
        central = unit(self.central)
        shrink = np.abs(self.to_detector()[:, 2] @ (*self.focus, 1))
        height, width = (
            float(np.median(np.linalg.norm(step, axis=1) * shrink))
            if not self.parallel
            else float(np.median(np.linalg.norm(np.cross(step, central), axis=1)))
            for step in (self.row_step, self.column_step)
        )
        return height, width

    @property
    def upright(self) -> bool:
        """Whether the columns of the detector are vertical in every view (z is the last component)."""
        return bool(np.all(np.hypot(*self.row_step[:, :2].T) <= 1e-9 * np.abs(self.row_step[:, 2])))


def leaning(poses: Poses, roll: float, tilt: float, behind: float, center: float, center_row: float) -> Poses:
    """Return a level parallel beam with its rays raised by `tilt`, and its detector rolled.

    The ray through the origin meets the detector `behind` it, at ``(center_row, center)``.
    """
    height, width = (np.linalg.norm(step[0]) for step in (poses.row_step, poses.column_step))
    across, down = poses.column_step / width, poses.row_step / height
    ahead, down = np.cos(tilt) * poses.source - np.sin(tilt) * down, np.cos(tilt) * down + np.sin(tilt) * poses.source
    column_step = width * (np.cos(roll) * across - np.sin(roll) * down)
    row_step = height * (np.cos(roll) * down + np.sin(roll) * across)
    middle = (
        behind * ahead
        + ((poses.columns - 1) / 2 - center) * column_step
        + ((poses.rows - 1) / 2 - center_row) * row_step
    )
    return replace(poses, source=ahead, middle=middle, column_step=column_step, row_step=row_step, planar=False)
