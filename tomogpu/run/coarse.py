"""A small copy of a scan, for a correction that needs to see the object first."""

from dataclasses import dataclass, replace

import numpy as np

from tomogpu.geometry.beams import poses_of
from tomogpu.operators.projector import Projector
from tomogpu.preprocess.detector import bin_factors
from tomogpu.preprocess.reference import binned
from tomogpu.preprocess.steps import Binning
from tomogpu.run.preparation import Preparation


@dataclass(frozen=True, eq=False)
class Enlarged:
    """Values on a coarse detector, which a step reads at its own pixels."""

    values: np.ndarray
    views: np.ndarray
    factors: tuple[int, int]
    columns: int

    def at(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Return ``(view, row, column)`` on the host, interpolated, for the `views` and `rows` that a step is given."""
        values = self.values[np.searchsorted(self.views, views)]
        for axis, pixels in ((1, np.arange(rows.start, rows.stop)), (2, np.arange(self.columns))):
            places = ((pixels + 0.5) / self.factors[axis - 1] - 0.5).clip(0, values.shape[axis] - 1)
            low, high = (values.take(near(places).astype(int), axis) for near in (np.floor, np.ceil))
            values = low + (high - low) * np.expand_dims(places % 1, 2 - axis).astype(np.float32)
        return values


class Coarse:
    """All views as the steps so far give them, binned to at most `size` pixels a side.

    `y` holds their line integrals on the host, and `A` is their projector, on the run's backend. Any method takes them.
    """

    def __init__(self, so_far: Preparation, size: int = 128) -> None:
        self._so_far = so_far
        shape = so_far.geometry.detector_shape
        factor = min(-(-max(shape) // size), shape[-1])
        self._factors = bin_factors(shape, factor)
        fine = replace(so_far, fits_on_the_way=True)
        small = fine.then(Binning(factor, shape)) if factor > 1 else fine
        whole, columns = small.shapes[-1]
        left_over = range(whole * self._factors[0], fine.shapes[-1][0])
        y = np.zeros((len(fine.views), whole + min(len(left_over), 1), columns), np.float32)
        for row in range(whole):
            y[:, row : row + 1] = small.read(fine.views, slice(row, row + 1))[0]
        for row in left_over:  # they fill no bin, but must not go unseen
            y[:, whole:] += binned(fine.read(fine.views, slice(row, row + 1))[0], (1, factor)) / len(left_over)
        self.A = Projector(replace(small.geometry, detector_shape=y.shape[-len(shape) :]), backend=so_far.backend)
        self.y = y.reshape(self.A.projection_shape)

    def enlarged(self, values: np.ndarray) -> Enlarged:
        """Return values in the shape of `y` as a step reads them."""
        values = np.asarray(values, np.float32).reshape(poses_of(self.A.geometry).shape)
        return Enlarged(values, self._so_far.views, self._factors, self._so_far.shapes[-1][1])
