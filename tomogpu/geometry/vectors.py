"""A beam given by its vectors in every view."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.common import checks
from tomogpu.geometry.beams import Geometry
from tomogpu.geometry.field import field_of
from tomogpu.geometry.grid import Grid
from tomogpu.geometry.path import Path, path_of
from tomogpu.geometry.poses import Poses


@dataclass(frozen=True, eq=False, init=False, repr=False)
class VectorBeam(Geometry):
    """Any source or ray direction, and any flat detector, view by view.

    Every vector is an array ``(view, 2)`` of (x, y) for an image, or ``(view, 3)`` of (x, y, z)
    for a volume, in lengths. A single vector serves all views. They may be given in any frame. Views that share
    a source are the modules of one detector.

    Parameters
    ----------
    detector_shape
        The number of columns, or ``(rows, columns)``.
    detector
        The position of the detector's middle.
    column_step, row_step
        From one column to the next, and (for a volume) from one row to the next.
    source, direction
        The source's position, or the direction of parallel rays. Give one of them.
    """

    detector: np.ndarray
    column_step: np.ndarray
    row_step: np.ndarray | None
    source: np.ndarray | None
    direction: np.ndarray | None

    def __init__(
        self,
        detector_shape: int | Sequence[int],
        *,
        detector: ArrayLike,
        column_step: ArrayLike,
        row_step: ArrayLike | None = None,
        source: ArrayLike | None = None,
        direction: ArrayLike | None = None,
    ) -> None:
        if (source is None) == (direction is None):
            raise ValueError("give either source (rays from a point) or direction (parallel rays)")
        self._set(detector_shape, row_step=None, source=None, direction=None)
        size = len(self.detector_shape) + 1
        if (row_step is None) != (size == 2):
            raise ValueError("row_step goes with detector_shape=(rows, columns): give both or neither")
        given = {
            "detector": detector,
            "column_step": column_step,
            "row_step": row_step,
            "source": source,
            "direction": direction,
        }
        arrays = {k: np.atleast_2d(checks.frozen_array(k, v)) for k, v in given.items() if v is not None}
        views = max(1, *map(len, arrays.values()))
        for name, array in arrays.items():
            if array.shape not in ((1, size), (views, size)):
                raise ValueError(f"{name} must have shape {(views, size)} or {(size,)}, not {array.shape}")
            vars(self)[name] = checks.frozen_array(name, np.broadcast_to(array, (views, size)))
        self._check_spans()

    def _check_spans(self) -> None:
        poses = self._as_given()
        basis = np.stack([poses.column_step, poses.row_step, poses.central], axis=1)
        flat = np.abs(np.linalg.det(basis)) <= 1e-9 * np.linalg.norm(basis, axis=2).prod(axis=1)
        if flat.any():
            raise ValueError(
                f"in view {flat.argmax()} a detector step or the ray direction is zero, the steps are "
                "parallel, or the rays run within the detector's plane"
            )

    def _subset(self, views: np.ndarray) -> Self:
        values = {k: v[views] if isinstance(v, np.ndarray) else v for k, v in self._values().items()}
        return type(self)(**values)

    def _poses(self) -> Poses:
        return replace(self._as_given(), focus=tuple(_path(self).frame.origin))

    def _default_grid(self) -> Grid:
        return field_of(_path(self))

    def _as_given(self) -> Poses:
        def spatial(vectors: np.ndarray | None) -> np.ndarray:
            assert vectors is not None
            return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))

        down = np.outer(np.linalg.norm(self.column_step, axis=1), (0, 0, -1))
        rows, columns = (1, *self.detector_shape)[-2:]
        return Poses(
            source=spatial(self.direction if self.source is None else self.source),
            middle=spatial(self.detector),
            column_step=spatial(self.column_step),
            row_step=down if self.row_step is None else self.row_step,
            rows=rows,
            columns=columns,
            parallel=self.source is None,
            planar=self.row_step is None,
        )


@lru_cache(maxsize=4)
def _path(beam: VectorBeam) -> Path:
    return path_of(beam._as_given())


def shifted(geometry: Geometry, shifts: np.ndarray) -> VectorBeam:
    """Return the beam in which each view lies so many rows down and columns right, ``(view, 2)``."""
    poses, size = geometry._poses(), len(geometry.detector_shape) + 1
    if poses.bend or (poses.planar and not poses.parallel and size == 3):
        raise ValueError("vectors cannot describe a curved detector or a stack of fans; reconstruct takes align=True")
    middle = poses.middle - shifts[:, :1] * poses.row_step * (size == 3) - shifts[:, 1:] * poses.column_step
    vectors = {
        "detector": middle,
        "column_step": poses.column_step,
        "direction" if poses.parallel else "source": poses.source,
    }
    vectors |= {"row_step": poses.row_step} if size == 3 else {}
    return VectorBeam(geometry.detector_shape, **{name: values[:, :size] for name, values in vectors.items()})
