"""Taking any rows of a scan through its steps, on a backend."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tomogpu import backends
from tomogpu.backends import Array, Backend
from tomogpu.backends.transfers import travelling_type
from tomogpu.calibrate.calibration import Calibration
from tomogpu.calibrate.line_integrals import counts_of
from tomogpu.geometry import Geometry
from tomogpu.io.scan import Scan
from tomogpu.operators.matrix import take_views
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.steps import Latest, Step

# The pixels that go through the steps at a time: few enough for the caches, and enough to hide Python.
_PIECE = 2**21


class Request(NamedTuple):
    """Some stored views, and some rows of them as they leave so many `steps`; None stands for all."""

    views: np.ndarray
    rows: slice
    steps: int | None = None


@dataclass(frozen=True, eq=False)
class Preparation:
    """The stored `views` of a scan that are used, and the steps that they pass."""

    calibration: Calibration
    views: np.ndarray
    backend: str
    geometries: tuple[Geometry, ...]
    """Of those views: as they were measured, and after each step."""
    steps: tuple[Step, ...] = ()
    fits_on_the_way: bool = False
    """Whether a step is fitted to each request's rows. That takes all their views, but no pass of its own."""
    _references: Latest = field(default_factory=Latest)

    def then(self, step: Step) -> Self:
        """Return it with one more step."""
        return replace(self, steps=(*self.steps, step), geometries=(*self.geometries, step.geometry(self.geometry)))

    def reading(self, scan: Scan) -> Self:
        """Return it with another source of the same frames."""
        return replace(self, calibration=replace(self.calibration, reader=replace(self.calibration.reader, scan=scan)))

    @property
    def scan(self) -> Scan:
        """What is read."""
        return self.calibration.reader.scan

    @property
    def geometry(self) -> Geometry:
        """After the last step."""
        return self.geometries[-1]

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """The rows and columns of each of the `geometries`."""
        return [(1, *beam.detector_shape)[-2:] for beam in self.geometries]

    @property
    def cuts(self) -> list[int]:
        """The steps that need all views at once."""
        return [
            k for k, step in enumerate(self.steps) if step.sees == "all views" or (step.fits and self.fits_on_the_way)
        ]

    @property
    def sets(self) -> int:
        """The copies of all views that are held; 0 if no step needs them all."""
        return max(
            (self.steps[k].sets or (1 if self.shapes[k] == self.shapes[-1] else 2) for k in self.cuts), default=0
        )

    def rows_before(self, rows: slice, count: int | None = None) -> list[slice]:
        """Return the rows that enter each of the first `count` steps, and then `rows`, which leave them."""
        spans = [rows]
        for step, shape in reversed(list(zip(self.steps[:count], self.shapes, strict=False))):
            spans.insert(0, step.source_rows(spans[0], shape[0]))
        return spans

    def _legs(self, request: Request) -> tuple[np.ndarray, list[slice], list[int]]:
        """Return the views that are read, the rows at each step, and the steps at which all views must be gathered."""
        spans = self.rows_before(request.rows, request.steps)
        cuts = [k for k in self.cuts if k < len(spans) - 1]
        return self.views if cuts else request.views, spans, [*cuts, len(spans) - 1]

    def _parts(self, views: int, spans: list[slice], first: int, last: int) -> list[slice]:
        """Split the views on their way between two steps. A part is small beside the result."""
        entering, leaving = ((spans[k].stop - spans[k].start) * self.shapes[k][1] for k in (first, last))
        size = max(min(_PIECE, views * leaving // 8) // entering, 1)
        return [slice(start, start + size) for start in range(0, views, size)]

    def pieces(self, request: Request) -> list[Request]:
        """Return the views and rows of the scan whose counts `prepared` takes in turn."""
        views, spans, ends = self._legs(request)
        return [Request(views[part], spans[0]) for part in self._parts(len(views), spans, 0, ends[0])]

    def _line_integrals(self, backend: Backend, counts: Array, piece: Request, bad: Array, out: Array) -> Array:
        fields = self.calibration.reader.fields(piece.views, piece.rows)

        def moved(*names: str) -> dict[str, Array]:
            return {name: backend.asarray(value) for name in names if (value := getattr(fields, name)) is not None}

        references = self._references(lambda *key: moved("flats", "dark"), backend, piece.rows)
        kernels = kernels_of(backend)
        y = kernels.line_integrals(counts, fields._replace(**references, **moved("places", "shift")), out)
        return kernels.mend(y, bad)

    def prepared(self, backend: Backend, request: Request, counts: Iterable[Array]) -> tuple[Array, np.ndarray]:
        """Return the request's line integrals, and the repairs in each row of the scan."""
        views, spans, ends = self._legs(request)
        steps = list(self.steps)
        shapes = [(len(views), span.stop - span.start, own[1]) for span, own in zip(spans, self.shapes, strict=False)]

        def through(y: Array, first: int, stop: int, part: slice = slice(None)) -> Array:
            for step, given, wanted in zip(steps[first:stop], spans[first:], spans[first + 1 :], strict=False):
                y = step.wanted(step.apply(backend, y, given, views[part]), given, wanted)
            return y

        y = backend.xp.empty(shapes[ends[0]], np.float32)
        bad = backend.xp.zeros(shapes[0][:2], np.int32)
        parts = self._parts(len(views), spans, 0, ends[0])
        for part, stored in zip(parts, counts, strict=True):
            out = y[part] if y.shape == shapes[0] else None
            piece = Request(views[part], spans[0])
            y[part] = through(self._line_integrals(backend, stored, piece, bad[part], out), 0, ends[0], part)

        repairs = np.zeros(self.shapes[0][0], np.int64)
        if int(bad.max()):
            repairs[spans[0]] = (bad := backend.to_host(bad)).sum(axis=0)
            for part in parts:  # a row that is lost whole is taken from another, which only the reader can reach
                if bad[part].max() == self.shapes[0][1]:
                    mended = self.calibration.reader.read(views[part], spans[0])
                    y[part] = through(backend.asarray(mended), 0, ends[0], part)

        for first, stop in itertools.pairwise(ends):
            if steps[first].fits and self.fits_on_the_way:
                found = steps[first].fit(backend, y)
                steps[first] = steps[first].fitted([(spans[first], found)], self.shapes[first][0])
            if steps[first].sees == "all views":
                y = through(y, first, first + 1)
                first += 1
            out = y if y.shape == shapes[stop] else backend.xp.empty(shapes[stop], np.float32)
            for part in self._parts(len(views), spans, first, stop) if first < stop else ():
                out[part] = through(y[part], first, stop, part)
            y = out
        return backend.asarray(take_views(backend, y, np.searchsorted(views, request.views))), repairs

    def fetch(self, backend: Backend, request: Request) -> tuple[Array, np.ndarray]:
        """Return what `prepared` does, reading as it goes."""
        stored = (counts_of(self.scan, piece.views, piece.rows) for piece in self.pieces(request))
        return self.prepared(backend, request, (backend.asarray(c, travelling_type(c.dtype)) for c in stored))

    def read(self, views: np.ndarray, rows: slice, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the same on the host, from the run's own backend."""
        y, repairs = self.fetch(backend := backends.select(self.backend), Request(views, rows, count))
        return backend.to_host(y), repairs
