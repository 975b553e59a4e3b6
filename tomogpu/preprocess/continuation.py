"""Continuing rows that the detector cuts off, as the chords of a uniform ellipse would go on.

The square of a chord is a parabola in the ray's place. So the readings at a row's two edges and one number for each
view, the parabola's `steepness`, give the whole row.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.geometry import FanBeam, Geometry, ParallelBeam
from tomogpu.geometry.beams import TurningBeam
from tomogpu.preprocess.steps import Step


def places(beam: TurningBeam, columns: np.ndarray) -> np.ndarray:
    """Return where the rays of some columns pass the axis: -1 at the detector's first, and 1 at its last."""
    across = np.r_[0, beam.detector_shape[-1] - 1, columns] - beam.center
    if not isinstance(beam, ParallelBeam):
        fan = across * np.ravel(beam.pixel_size)[-1] / beam.source_detector
        across = np.sin(fan if isinstance(beam, FanBeam) and beam.curved else np.arctan(fan))
    return 2 * (across[2:] - across[0]) / (across[1] - across[0]) - 1


def widened(beam: Geometry, sides: tuple[int, int]) -> Geometry:
    """Return a turning beam with so many more columns on the left and on the right."""
    assert isinstance(beam, TurningBeam)
    *rows, columns = beam.detector_shape
    return replace(beam, detector_shape=(*rows, columns + sum(sides)), center=beam.center + sides[0])


def beyond(own: Array, other: Array, steepness: Array, outwards: Array, xp: Any = np) -> Array:
    """Return the readings at places `outwards` from 1, given those at this edge and at the `other` one."""
    own, other = xp.maximum(own, 0) ** 2, xp.maximum(other, 0) ** 2
    line = own + (own - other) * (outwards - 1) / 2
    # However thick a row is, it ends within the last column.
    steepness = xp.maximum(steepness, line[..., -1:] / (outwards[-1:] ** 2 - 1))
    return xp.maximum(line - steepness * (outwards**2 - 1), 0) ** 0.5


class Continuation(Step):
    """Adds `sides` columns on the left and the right. `steepness` is for each stored view."""

    sees = "row"

    def __init__(self, beam: TurningBeam, sides: tuple[int, int], steepness: np.ndarray) -> None:
        self._sides = sides
        self._steepness = steepness
        self._left = -places(beam, -1 - np.arange(sides[0]))
        self._right = places(beam, beam.detector_shape[-1] + np.arange(sides[1]))

    def geometry(self, geometry: Geometry) -> Geometry:
        return widened(geometry, self._sides)

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        xp = backend.xp
        left, right = self._sides
        steepness = backend.asarray(self._steepness[views, None, None])
        out = xp.empty((*y.shape[:2], left + y.shape[2] + right), np.float32)
        out[..., left : left + y.shape[2]] = y
        if left:
            out[..., left - 1 :: -1] = beyond(y[..., :1], y[..., -1:], steepness, backend.asarray(self._left), xp)
        if right:
            out[..., -right:] = beyond(y[..., -1:], y[..., :1], steepness, backend.asarray(self._right), xp)
        return out
