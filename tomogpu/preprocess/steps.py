"""The steps between line integrals and a method, each declaring what a run must know to go by slabs."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.backends.arrays import UserFunction
from tomogpu.common import checks
from tomogpu.geometry import Geometry
from tomogpu.preprocess import defects, detector, intensity
from tomogpu.preprocess.placement import kernels_of

_Value = TypeVar("_Value")


class Latest:
    """Keeps the last value that it made, such as a table on a GPU. A copy in another process is empty."""

    def __init__(self) -> None:
        self._kept: tuple[object, Any] = None, None

    def __call__(self, make: Callable[..., _Value], *arguments: object) -> _Value:
        if self._kept[0] != arguments:
            self._kept = arguments, make(*arguments)
        return self._kept[1]

    def __reduce__(self) -> tuple[object, ...]:
        return Latest, ()


class Step:
    """A correction of line integrals, ``(view, row, column)``. It never changes once it is made."""

    sees: Literal["pixel", "row", "view", "all views"] = "pixel"
    """What `apply` must be given at once. A step that sees all views gets all of them, of some rows."""
    halo = 0
    """How many rows it needs on each side of those that are wanted."""
    sets = 0
    """How many copies of all views it holds, if it sees them."""
    fits = False
    """Whether `fit` must see the scan first."""

    def geometry(self, geometry: Geometry) -> Geometry:
        """Return the geometry of its result."""
        return geometry

    def source_rows(self, rows: slice, count: int) -> slice:
        """Return the rows, of `count`, that give these `rows` of its result."""
        if self.sees == "view":
            return slice(0, count)
        return slice(max(rows.start - self.halo, 0), min(rows.stop + self.halo, count))

    def fit(self, backend: Backend, y: Array) -> object:
        """Return what all views of some rows tell. It may run on another machine."""

    def fitted(self, found: Sequence[tuple[slice, Any]], count: int) -> "Step":
        """Return the step that applies what `fit` found in some ranges of the `count` rows."""
        raise NotImplementedError

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        """Return the corrected data, of which `y` are these `rows` of these stored `views`. It may change `y`."""
        raise NotImplementedError

    def wanted(self, y: Array, given: slice, rows: slice) -> Array:
        """Return `rows` of what `apply` made of the `given` ones."""
        return y[:, rows.start - given.start : rows.stop - given.start]


class Outliers(Step):
    """See `remove_outliers`."""

    sees = "row"
    halo = defects.SPOT_WINDOW // 2

    def source_rows(self, rows: slice, count: int) -> slice:
        rows = super().source_rows(rows, count)  # at the detector's ends, the window moves inwards
        return slice(
            max(min(rows.start, count - defects.SPOT_WINDOW), 0), min(max(rows.stop, defects.SPOT_WINDOW), count)
        )

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        return defects.without_outliers(backend, y)


class Binning(Step):
    """See `bin_pixels`."""

    sees = "row"

    def __init__(self, factor: int, detector_shape: tuple[int, ...]) -> None:
        self._factor = factor
        self._factors = detector.bin_factors(detector_shape, factor)

    def geometry(self, geometry: Geometry) -> Geometry:
        return detector.binned_geometry(geometry, self._factor)

    def source_rows(self, rows: slice, count: int) -> slice:
        return slice(rows.start * self._factors[0], rows.stop * self._factors[0])

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        return kernels_of(backend).binned(y, self._factors)

    def wanted(self, y: Array, given: slice, rows: slice) -> Array:
        return y


class Rings(Step):
    """See `remove_rings`."""

    sees = "row"
    fits = True

    def __init__(self, stripes: defects.Stripes | None = None) -> None:
        self._stripes = stripes
        self._moved = Latest()

    def fit(self, backend: Backend, y: Array) -> defects.Stripes:
        return defects.find_stripes(backend, y)

    def fitted(self, found: Sequence[tuple[slice, defects.Stripes]], count: int) -> Step:
        shape = count, found[0][1].offsets.shape[1]
        stripes = defects.Stripes(np.zeros(shape, np.float32), np.zeros(shape, bool))
        for rows, part in found:
            stripes.offsets[rows], stripes.erratic[rows] = part
        return Rings(stripes)

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        assert self._stripes
        return kernels_of(backend).without_stripes(y, *self._moved(self._stripes.on, backend, rows))


class Hardening(Step):
    """See `correct_hardening`."""

    def __init__(self, coefficients: Sequence[float]) -> None:
        self._factors = intensity.hardening_factors(coefficients)

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        return kernels_of(backend).polynomial(y, backend.asarray(self._factors))


class Padding(Step):
    """See `pad_columns`."""

    sees = "row"

    def __init__(self, columns: int) -> None:
        self._columns = columns

    def geometry(self, geometry: Geometry) -> Geometry:
        return detector.padded_geometry(geometry, self._columns)

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        return kernels_of(backend).widened(y, backend.asarray(detector.fade_over(self._columns)))


class UserStep(Step):
    """A user's function. Nothing is known of it, so it sees all views, and some rows beyond those that are wanted."""

    sees = "all views"
    halo = 4
    sets = 4

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        function = UserFunction(f"the step {checks.name_of(self._function)}", self._function, backend)
        return function.keeping_shape(backend.asarray(y))
