"""Undoing the detector's roll and each view's shift in one interpolation, so that the quick kernels serve."""

import math

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.geometry import Geometry
from tomogpu.geometry.beams import TurningBeam, without_roll
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.steps import Step


def pivot(geometry: TurningBeam) -> np.ndarray:
    """Return the row and the column about which a detector is rolled."""
    rows = (1, *geometry.detector_shape)[-2]
    return np.array([getattr(geometry, "center_row", (rows - 1) / 2), geometry.center])


def turning(geometry: TurningBeam, roll: float) -> np.ndarray:
    """Return the matrix from (row, column) on the upright detector to the rolled one, both counted from the pivot."""
    height, width = np.broadcast_to(geometry.pixel_size, 2)
    cos = math.cos(roll)
    sin = math.sin(roll)
    return np.array([[cos, sin * width / height], [-sin * height / width, cos]])


def moves_of(geometry: TurningBeam, roll: float, shifts: np.ndarray) -> np.ndarray:
    """Return what the kernel ``moved`` takes. `shifts` is ``(view, 2)``: how far down and right each view lies."""
    turn = turning(geometry, roll) - np.eye(2)
    moves = np.empty((len(shifts), 2, 3), np.float32)
    moves[..., 0] = shifts - turn @ pivot(geometry)
    moves[..., 1:] = turn
    return moves.reshape(-1, 6)


class Upright(Step):
    """`shifts` has a line for each stored view, in the pixels of the `geometry` that enters the step."""

    sees = "row"

    def __init__(self, geometry: TurningBeam, shifts: np.ndarray) -> None:
        self._moves = moves_of(geometry, getattr(geometry, "roll", 0.0), shifts)
        rows, columns = (1, *geometry.detector_shape)[-2:]
        corners = np.array([[1, row, column] for row in (0, rows - 1) for column in (0, columns - 1)])
        self.halo = math.ceil(np.abs(self._moves[:, :3] @ corners.T).max()) + 2

    def geometry(self, geometry: Geometry) -> Geometry:
        return without_roll(geometry)

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        return kernels_of(backend).moved(y, backend.asarray(self._moves[views]), rows.start)
