"""Taking any rows of a scan through its steps, on a backend."""

import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tomogpu import backends
from tomogpu.backends import Array, Backend
from tomogpu.backends.transfers import travelling_type
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.geometry import Geometry
from tomogpu.operators.matrix import take_views
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.steps import Step

# The pixels that go through the steps at a time: few enough for the caches, and enough to hide Python.
_PIECE = 2**21


class Request(NamedTuple):
    """Some stored views, and some rows of them as they leave so many `steps`; None stands for all."""

    views: np.ndarray
    rows: slice
    steps: int | None = None


class Preparation:
    """The `views` of a scan that are used, whose geometry is `measured`, and the steps that they pass."""

    def __init__(
        self, reader: Reader, views: np.ndarray, measured: Geometry, steps: Sequence[Step], backend: str
    ) -> None:
        self.reader, self.views, self.steps, self._backend = reader, views, steps, backend
        self.geometries = list(itertools.accumulate(steps, lambda beam, step: step.geometry(beam), initial=measured))
        """Before each step, and after the last."""
        self.shapes = [(1, *beam.detector_shape)[-2:] for beam in self.geometries]
        self.fits_on_the_way = False
        """Whether a step is fitted to each request's rows. That takes all their views, but no pass of its own."""
        self._references: tuple[Any, ...] = (None,)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_references": (None,)}

    @property
    def cuts(self) -> list[int]:
        """The steps that need all views at once."""
        return [
            k for k, step in enumerate(self.steps) if step.sees == "all views" or (step.fits and self.fits_on_the_way)
        ]

    @property
    def sets(self) -> int:
        """The copies of all views that are held; 0 if no step needs them all."""
        return max((self.steps[k].sets or 1 + (self.shapes[k] != self.shapes[-1]) for k in self.cuts), default=0)

    def rows_before(self, rows: slice, count: int | None = None) -> list[slice]:
        """Return the rows that enter each of the first `count` steps, and then `rows`, which leave them."""
        spans = [rows]
        for step, shape in reversed(list(zip(self.steps[:count], self.shapes, strict=False))):
            spans.insert(0, step.source_rows(spans[0], shape[0]))
        return spans

    def _stages(self, request: Request) -> tuple[np.ndarray, list[slice], list[int]]:
        """Return the views that are read, the rows at each step, and the steps at which each stage ends."""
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
        views, spans, ends = self._stages(request)
        return [Request(views[part], spans[0]) for part in self._parts(len(views), spans, 0, ends[0])]

    def _line_integrals(self, backend: Backend, counts: Array, piece: Request, bad: Array, out: Array) -> Array:
        fields, kernels = self.reader.fields(piece.views, piece.rows), kernels_of(backend)

        def moved(*names: str) -> dict[str, Any]:
            return {name: backend.asarray(value) for name in names if (value := getattr(fields, name)) is not None}

        if self._references[0] != (backend, piece.rows):
            self._references = (backend, piece.rows), moved("flats", "dark")
        fields = fields._replace(**self._references[1], **moved("places", "shift"))
        return kernels.mend(kernels.line_integrals(counts, fields, out), bad)

    def prepared(self, backend: Backend, request: Request, counts: Iterable[Array]) -> tuple[Array, np.ndarray]:
        """Return the request's line integrals, and the repairs in each row of the scan."""
        (views, spans, ends), steps, xp = self._stages(request), list(self.steps), backend.xp

        def through(y: Array, first: int, stop: int, part: slice = slice(None)) -> Array:
            for step, given, wanted in zip(steps[first:stop], spans[first:], spans[first + 1 :], strict=False):
                y = step.wanted(step.apply(backend, y, given, views[part]), given, wanted)
            return y

        def shape_at(step: int) -> tuple[int, ...]:
            return len(views), spans[step].stop - spans[step].start, self.shapes[step][1]

        y, bad = xp.empty(shape_at(ends[0]), np.float32), xp.zeros(shape_at(0)[:2], np.int32)
        parts, repairs = self._parts(len(views), spans, 0, ends[0]), np.zeros(self.shapes[0][0], np.int64)
        for part, stored in zip(parts, counts, strict=True):
            piece, out = Request(views[part], spans[0]), y[part] if y.shape == shape_at(0) else None
            y[part] = through(self._line_integrals(backend, stored, piece, bad[part], out), 0, ends[0], part)
        if int(bad.max()):
            repairs[spans[0]] = (bad := backend.to_host(bad)).sum(axis=0)
            for part in parts:  # a row that is lost whole is taken from another, which only the reader can reach
                if bad[part].max() == self.shapes[0][1]:
                    y[part] = through(backend.asarray(self.reader.read(views[part], spans[0])), 0, ends[0], part)

        for first, stop in itertools.pairwise(ends):
            if steps[first].sees == "all views":
                y, first = through(y, first, first + 1), first + 1
            else:
                steps[first] = step = copy.copy(steps[first])
                step.adopt([(spans[first], step.fit(backend, y))], self.shapes[first][0])
            out = y if y.shape == shape_at(stop) else xp.empty(shape_at(stop), np.float32)
            for part in self._parts(len(views), spans, first, stop) if first < stop else ():
                out[part] = through(y[part], first, stop, part)
            y = out
        return backend.asarray(take_views(backend, y, np.searchsorted(views, request.views))), repairs

    def fetch(self, backend: Backend, request: Request) -> tuple[Array, np.ndarray]:
        """Return what `prepared` does, reading as it goes."""
        stored = (self.reader.counts(piece.views, piece.rows) for piece in self.pieces(request))
        return self.prepared(backend, request, (backend.asarray(c, travelling_type(c.dtype)) for c in stored))

    def read(self, views: np.ndarray, rows: slice, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the same on the host, from the job's own backend."""
        y, repairs = self.fetch(backend := backends.select(self._backend), Request(views, rows, count))
        return backend.to_host(y), repairs
