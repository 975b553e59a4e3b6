"""Trying one recipe after another on a slice of a scan. What a change does not touch is kept from the last try."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from tomogpu.calibrate.survey import Calibration
from tomogpu.common import events, machine, messages
from tomogpu.geometry import VectorBeam
from tomogpu.geometry.parts import PARTS
from tomogpu.io.assembly import stamp_of
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scan import Scan
from tomogpu.run import inputs
from tomogpu.run.fingerprint import digest
from tomogpu.run.pipeline import Setting, run_job
from tomogpu.run.recipe import Recipe
from tomogpu.run.slab_problems import Job

# The settings that shape the opened scan, and those that shape its calibration too.
_OPENING = ("flats", "darks", "axis", "views", "drop_views")
_CALIBRATING = (*sorted(PARTS), "unit", "log", "follow_beam", "align")
# The bytes of counts that are kept; and the calibrations, of which a sweep and the slice before it need a few.
_KEPT_BYTES, _KEPT_STAGES = 2**28, 12


class _Remembered(LazyFrames):
    """Frames whose latest reads are kept, as one row of a thousand files takes long to gather."""

    def __init__(self, frames: LazyFrames) -> None:
        super().__init__(frames.path, frames.shape, frames.dtype)
        self._frames, self.chunks, self._lock = frames, frames.chunks, Lock()
        self._kept: OrderedDict[Hashable, np.ndarray] = OrderedDict()

    @property
    def files(self) -> list[Path]:
        return self._frames.files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        key = frames.tobytes(), rows.indices(self.shape[1])
        if (counts := self._kept.get(key)) is None:
            counts = self._frames[frames, rows]
        with self._lock:
            self._kept[key] = counts
            self._kept.move_to_end(key)
            size = sum(part.nbytes for part in self._kept.values())
            while size > _KEPT_BYTES:
                size -= self._kept.popitem(last=False)[1].nbytes
        return counts.copy()


def _key(recipe: Recipe, names: tuple[str, ...]) -> str:
    return digest([getattr(recipe, name, None) for name in names])


class Trials:
    """It holds one scan at a time, and serves one thread at a time."""

    scan: Scan

    def __init__(self) -> None:
        self._opened: Any = None
        self._calibrations: OrderedDict[str, tuple[Calibration, list[events.Event]]] = OrderedDict()

    def open(self, path: Path, recipe: Recipe, opened: Callable[[], Scan]) -> None:
        """Have `scan` be what `opened` returns, unless it is that already."""
        stamps = [(file, stamp_of(file)) for file in (path, *inputs.given_files(recipe)) if file.exists()]
        if self._opened != (key := (path, stamps, _key(recipe, _OPENING))):
            scan = opened()
            frames = _Remembered(scan.projections) if isinstance(scan.projections, LazyFrames) else scan.projections
            self.scan, self._opened = replace(scan, projections=frames), key
            self._calibrations.clear()
        for text in self.scan.notes:
            messages.note(text)

    def _calibrated(self, recipe: Recipe, backend: str) -> Calibration:
        if (key := _key(recipe, (*_CALIBRATING, "inherited"))) not in self._calibrations:
            with events.collected(shown=True) as heard:
                self._calibrations[key] = inputs.calibrated(self.scan, recipe, backend), heard
        self._calibrations.move_to_end(key)
        if len(self._calibrations) > _KEPT_STAGES:
            self._calibrations.popitem(last=False)
        calibration, heard = self._calibrations[key]
        for event in heard:
            events.emit(event)
        return calibration

    def job(self, recipe: Recipe, backend: str) -> Job:
        """Return the job of the whole volume, in attenuations."""
        recipe, calibration = replace(recipe, slices=None, dtype=None, range=None), None
        # Unless a roll or shifts are to be found about it, a given centre changes nothing else that is found.
        if isinstance(recipe.center, float) and recipe.roll != "auto" and not recipe.align:
            with suppress(ValueError):
                found = self._calibrated(replace(recipe, center=None), backend)
                if not isinstance(found.geometry, VectorBeam):
                    calibration = replace(found, geometry=replace(found.geometry, center=recipe.center))  # type: ignore[call-arg]
        return Job(calibration or self._calibrated(recipe, backend), recipe, backend, extends=False)

    def slice(self, job: Job, z: int, memory: str | None) -> Any:
        """Return what ``--slices z`` would."""
        one = Job(job.calibration, replace(job.recipe, slices=slice(z, z + 1)), job.backend)
        return run_job(one, None, None, Setting(None if memory is None else machine.parse_size("memory", memory)))
