"""The steps between line integrals and a method, each declaring what a run must know to go by slabs."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.backends.arrays import UserFunction
from tomogpu.common import checks
from tomogpu.geometry import Geometry
from tomogpu.preprocess import detector, intensity, outliers, rings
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

    def fit(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> object:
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
    """See `remove_outliers`. It is the first step, and a run gives it the views beside those that are wanted.

    Views that were not taken in the order of their angles come with their `ranks` in that order.
    """

    sees = "row"
    halo = outliers.SPOT_WINDOW // 2

    def __init__(self, faulty: np.ndarray, motion: outliers.Motion, ranks: np.ndarray | None = None) -> None:
        self.ranks = ranks
        self._faulty = faulty
        self._motion = motion
        self._moved = Latest()

    def source_rows(self, rows: slice, count: int) -> slice:
        rows = super().source_rows(rows, count)  # at the detector's ends, the window moves inwards
        window = outliers.SPOT_WINDOW
        return slice(max(min(rows.start, count - window), 0), min(max(rows.stop, window), count))

    def _map(self, backend: Backend, rows: slice) -> tuple[Array, Array] | None:
        faulty = self._faulty[rows]
        return (backend.xp.zeros(faulty.shape, np.float32), backend.asarray(faulty, bool)) if faulty.any() else None

    def _in_order(self, views: np.ndarray) -> np.ndarray:
        return views if self.ranks is None else self.ranks[views]

    def with_neighbours(self, wanted: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return some stored views, and those of the `used` ones that lie beside them."""
        used = used[np.argsort(self._in_order(used))]
        places = np.searchsorted(self._in_order(used), self._in_order(wanted))[:, None] + (-1, 0, 1)
        return np.unique(used[places.clip(0, len(used) - 1)])

    def among(self, backend: Backend, y: Array, rows: slice, views: np.ndarray, wanted: np.ndarray) -> Array:
        """Return the `wanted` ones of some stored `views`, corrected. The others are their neighbours."""
        order = np.argsort(self._in_order(views))
        y = y if self.ranks is None else y[backend.xp.asarray(order)]
        chosen = np.searchsorted(self._in_order(views[order]), self._in_order(wanted))
        y = outliers.without_hits(backend, y, chosen, self._motion, outliers.THRESHOLD)
        faulty = self._moved(self._map, backend, rows)
        return y if faulty is None else kernels_of(backend).without_stripes(y, *faulty)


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
    """See `remove_rings`. The rotation `axis` crosses each row at a column, if it is known.

    Views that were not taken in the order of their angles come with that `order`.
    """

    sees = "row"

    def __init__(
        self, axis: np.ndarray | None, order: np.ndarray | None, found: tuple[np.ndarray, rings.Stripes] | None = None
    ) -> None:
        self.fits = found is None
        self._order = order
        self._axis = axis
        self._found = found
        self._moved = Latest()

    def fit(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> tuple[np.ndarray, rings.Stripes]:
        axis = None if self._axis is None else self._axis[rows]
        if self._order is None:
            return views, rings.find_stripes(backend, y, axis)
        return views, rings.find_stripes_in_order(backend, y, axis, self._order)

    def fitted(self, found: Sequence[tuple[slice, tuple[np.ndarray, rings.Stripes]]], count: int) -> Step:
        stripes = rings.joined([(rows, part) for rows, (_, part) in found], count)
        return Rings(self._axis, self._order, (found[0][1][0], stripes))

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        assert self._found
        fitted, stripes = self._found
        own = self._moved(stripes.on, backend, rows)
        return rings.without_stripes(backend, y, own, np.searchsorted(fitted, views))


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
