"""An HDF5 file that a writer in SWMR mode is still filling."""

import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogpu.common.events import relayed
from tomogpu.geometry.parts import parts_of
from tomogpu.io.lazy import Picked
from tomogpu.io.load import open_scan
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan
from tomogpu.run.feed import Feed, with_all_angles

# The newest frame may be half written. It counts once another follows, or after so many seconds.
_SETTLE = 0.5
# A file that is closed, and has not grown for so many seconds, is finished.
_CLOSED = 2.0


class Growing(Feed):
    """Opens the file anew for each look, which shows all that its writer has flushed."""

    def __init__(self, path: Path, dataset: str | None, count: int | None, needs_angles: bool) -> None:
        self._path = path
        self._reading = Reading(dataset=dataset)
        self._needs_angles = needs_angles
        self._given = self.count = count
        self._scan: Scan | None = None
        self._ready = 0
        self._is_planned = self._was_unclosed = False
        self._grown = 0, 0.0

    @property
    def views(self) -> range:
        return range(self._ready)

    @property
    def inputs(self) -> Iterable[Path]:
        return self._scan.context.files if self._scan else ()

    def _read(self, growing: bool) -> Scan:
        with relayed(lambda event: None):  # the last reading will tell them
            return open_scan(self._path, self._reading._replace(growing=growing))

    def look(self) -> None:
        try:
            is_unclosed = self._read(growing=False).context.unclosed
            scan = self._read(growing=True)
        except (ValueError, OSError) as error:
            self.lack = str(error)
            return
        self._scan, self.lack = scan, ""
        held = len(scan.projections)
        if held != self._grown[0]:
            self._grown = held, time.monotonic()
        quiet = time.monotonic() - self._grown[1]
        is_settled = not is_unclosed or quiet >= _SETTLE
        self._ready = max(self._ready, held - (not is_settled))
        planned = 0 if scan.context.planned is None else len(scan.context.planned)
        if self._given and held > self._given:
            raise ValueError(f"{self._path.name} holds {held} views, but {self._given} were to come; check --frames")
        # A list that grows with the frames may be one ahead of them.
        if self._given is None and (planned > held + 1 or not is_unclosed):
            self.count = max(planned, held)
        elif self._given is None and held > (self.count or held):
            self.count = None
        self.identity = self.count
        self._is_planned |= planned > held + 1
        # Some writers close the file after each frame, so a list that ends with the frames may yet grow.
        self.is_open = is_unclosed or (not (self._given or self._is_planned) and quiet < _CLOSED)
        self._was_unclosed |= is_unclosed
        self.is_over = self._was_unclosed and not is_unclosed and quiet >= _CLOSED

    def scan(self, views: Iterable[int]) -> Scan:
        assert self._scan and self.count
        scan = self._scan
        planned = scan.context.planned
        if self._needs_angles and planned is not None:
            known = min(len(planned), self.count)
            scan = with_all_angles(scan, np.arange(known), planned[:known], self.count)
        elif scan.geometry:
            scan = replace(scan, geometry=None, partial_geometry=parts_of(scan.geometry))
        context = replace(scan.context, growing=True, monitor=None, is_view=None)
        return replace(scan, projections=Picked(scan.projections, np.array(sorted(views))), context=context)

    def stamps(self, views: Iterable[int]) -> dict[object, object]:
        assert self._scan
        return {role: np.shape(vars(self._scan)[role]) for role in ("flats", "darks")}

    def described(self) -> Scan | None:
        if self._ready != self.count:
            return None
        with relayed(lambda event: None if event.code == "file-unclosed" else event):
            return open_scan(self._path, self._reading)
