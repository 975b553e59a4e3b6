"""Reading any rows of a scan through its steps."""

import itertools
from collections.abc import Sequence

import numpy as np

from tomogpu import backends
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.geometry import Geometry
from tomogpu.preprocess.steps import Step

# The pixels that go through the steps at a time: few enough for the caches, and enough to hide Python.
_BATCH = 2**20


class Preparation:
    """The `views` of a scan that are used, whose geometry is `measured`, and the steps that they pass."""

    def __init__(
        self, reader: Reader, views: np.ndarray, measured: Geometry, steps: Sequence[Step], backend: str
    ) -> None:
        self.reader, self.views, self.steps, self._backend = reader, views, steps, backend
        self.geometries = list(itertools.accumulate(steps, lambda beam, step: step.geometry(beam), initial=measured))
        """Before each step, and after the last."""
        self.shapes = [(1, *beam.detector_shape)[-2:] for beam in self.geometries]
        self.sets = max((step.sets for step in steps), default=0)
        """The copies of all views that a step holds; 0 if none sees them all."""

    def rows_before(self, rows: slice, count: int | None = None) -> list[slice]:
        """Return the rows that enter each of the first `count` steps, and then `rows`, which leave them."""
        spans = [rows]
        for step, shape in reversed(list(zip(self.steps[:count], self.shapes, strict=False))):
            spans.insert(0, step.source_rows(spans[0], shape[0]))
        return spans

    def read(self, views: np.ndarray, rows: slice, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return some stored views after the first `count` steps, and the repairs in each row of the scan."""
        steps, spans, backend = self.steps[:count], self.rows_before(rows, count), backends.select(self._backend)

        def through(y: np.ndarray, first: int, stop: int) -> np.ndarray:
            for step, given, wanted in zip(steps[first:stop], spans[first:], spans[first + 1 :], strict=False):
                y = step.wanted(step.apply(backend, y, given), given, wanted)
            return y

        # Up to the last step that sees all views, all are read. The steps behind it take a few at a time.
        cut = max((k + 1 for k, step in enumerate(steps) if step.sees == "all views"), default=0)
        repairs = np.zeros(self.shapes[0][0], np.int64)
        if cut:
            whole, repairs = self.read(self.views, spans[cut - 1], cut - 1)
            whole = through(whole, cut - 1, cut)
        out = np.empty((len(views), rows.stop - rows.start, self.shapes[len(steps)][1]), np.float32)
        batch = max(min(_BATCH, out.size // 4) // ((spans[cut].stop - spans[cut].start) * self.shapes[cut][1]), 1)
        for first in range(0, len(views), batch):
            some = views[first : first + batch]
            y = whole[np.searchsorted(self.views, some)] if cut else self.reader.read(some, spans[0], repairs)
            out[first : first + batch] = through(y, cut, len(steps))
        return out, repairs
