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
from tomogpu.geometry.beams import with_views
from tomogpu.io.scan import Scan
from tomogpu.operators.matrix import take_views
from tomogpu.preprocess.placement import kernels_of
from tomogpu.preprocess.steps import Latest, Outliers, Step

# The pixels that go through the steps at a time: few enough for the caches, and enough to hide Python.
_PIECE = 2**21


class Request(NamedTuple):
    """Some stored views, and some rows of them as they leave so many `steps`; None stands for all."""

    views: np.ndarray
    rows: slice
    steps: int | None = None


class Block(NamedTuple):
    """The stored views that one part of a request needs, and those of them that the part before it did not."""

    needed: np.ndarray
    fresh: np.ndarray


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

    def of_views(self, views: np.ndarray) -> Self:
        """Return it with some of its stored views, ascending."""
        own = np.searchsorted(self.views, views)
        return replace(self, views=views, geometries=tuple(with_views(beam, own) for beam in self.geometries))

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

    def _outliers(self, last: int) -> Outliers | None:
        """Return the first step, if it is among those before `last`, and compares each view with those beside it."""
        return first if last and isinstance(first := self.steps[0], Outliers) else None

    def _blocks(self, views: np.ndarray, parts: list[slice], last: int) -> list[Block]:
        """Return which stored views each part needs on its way to the step `last`.

        None is read twice, unless the neighbours in angle lie elsewhere in the scan.
        """
        if not (outliers := self._outliers(last)):
            return [Block(views[part], views[part]) for part in parts]
        blocks = [Block(views[:0], views[:0])]
        for part in parts:
            needed = outliers.with_neighbours(views[part], self.views)
            blocks.append(Block(needed, np.setdiff1d(needed, blocks[-1].needed) if outliers.ranks is None else needed))
        return blocks[1:]

    def pieces(self, request: Request) -> list[Request]:
        """Return the views and rows of the scan whose counts `prepared` takes in turn."""
        views, spans, ends = self._legs(request)
        blocks = self._blocks(views, self._parts(len(views), spans, 0, ends[0]), ends[0])
        return [Request(block.fresh, spans[0]) for block in blocks if len(block.fresh)]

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

        def begun(block: Block, own: Array, part: slice) -> Array:
            """Take a part's line integrals to the first step that needs all views."""
            if not (outliers := self._outliers(ends[0])):
                return through(own, 0, ends[0], part)
            own = outliers.among(backend, own, spans[0], block.needed, views[part])
            return through(outliers.wanted(own, spans[0], spans[1]), 1, ends[0], part)

        y = backend.xp.empty(shapes[ends[0]], np.float32)
        parts = self._parts(len(views), spans, 0, ends[0])
        blocks = self._blocks(views, parts, ends[0])
        read = np.concatenate([block.fresh for block in blocks])
        bad = backend.xp.zeros((len(read), shapes[0][1]), np.int32)
        stored = iter(counts)
        own = None
        done = 0
        for part, block in zip(parts, blocks, strict=True):
            kept = len(block.needed) - len(block.fresh)
            held = [own[len(own) - kept :]] if own is not None and kept else []
            if len(block.fresh):
                out = y[part] if y.shape == shapes[0] and not self._outliers(ends[0]) else None
                own_bad = bad[done : done + len(block.fresh)]
                held.append(self._line_integrals(backend, next(stored), Request(block.fresh, spans[0]), own_bad, out))
                done += len(block.fresh)
            own = held[0] if len(held) == 1 else backend.xp.concatenate(held)
            y[part] = begun(block, own, part)
        next(stored, None)  # a reader that works ahead ends here

        repairs = np.zeros(self.shapes[0][0], np.int64)
        if int(bad.max()):
            read, once = np.unique(read, return_index=True)
            repairs[spans[0]] = (bad := backend.to_host(bad)[once])[np.isin(read, views)].sum(axis=0)
            lost = read[bad.max(axis=1) == self.shapes[0][1]]
            # A row that is lost whole is taken from others, which only the reader can reach.
            for part, block in zip(parts, blocks, strict=True):
                if np.isin(block.needed, lost).any():
                    mended = self.calibration.reader.read(block.needed, spans[0])
                    y[part] = begun(block, backend.asarray(mended), part)

        for first, stop in itertools.pairwise(ends):
            if steps[first].fits and self.fits_on_the_way:
                found = steps[first].fit(backend, y, spans[first], views)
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
