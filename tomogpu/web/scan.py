"""The page that tries settings on one slice of a scan."""

import itertools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common import checks, events
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry import ParallelBeam
from tomogpu.geometry.beams import poses_of
from tomogpu.reports.info import job_facts, scan_facts
from tomogpu.run.trials import Trials
from tomogpu.web.folder import Folder
from tomogpu.web.settings import Settings

# So many views are drawn in the sketch of the beam.
_SKETCHED = 120


class _StaleError(Exception):
    """The page has asked for something newer."""


class ScanPage:
    """It works on one request at a time. A newer one for the same `panel` ends an older one, begun or not."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._lock, self._tickets = folder, threading.Lock(), itertools.count()
        self._latest: dict[str, int] = {}
        self._trials = Trials()

    def _in_turn(self, request: dict[str, Any], work: Callable[[Path, Settings], dict[str, Any]]) -> dict[str, Any]:
        panel = str(request.get("panel"))
        self._latest[panel] = ticket = next(self._tickets)

        def check() -> None:
            if self._latest[panel] != ticket:
                raise _StaleError

        try:
            with self._lock, events.listening(lambda event: check()):
                check()
                path, settings = self._folder.checked(request.get("scan")), Settings(self._folder, request.get("flags"))
                self._trials.open(path, settings.recipe, lambda: settings.opened(path))
                return work(path, settings)
        except _StaleError:
            return {"stale": True}

    def describe(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return what the file alone says, which needs no geometry."""

        def work(path: Path, settings: Settings) -> dict[str, Any]:
            scan = self._trials.scan
            views, *rows, columns = scan.projections.shape
            quick = isinstance(scan.geometry, ParallelBeam) and poses_of(scan.geometry).planar
            return {"facts": scan_facts(scan), "shape": (views, *(rows or [1]), columns), "parallel": quick}

        return self._in_turn(request, work)

    def frames(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return one `view` or one `row`, as it is stored."""

        def work(path: Path, settings: Settings) -> dict[str, Any]:
            frames, axis = self._trials.scan.projections, int("row" in request)
            if len(frames.shape) == 2:
                return {"image": np.asarray(frames[:] if axis else frames[_index(request, "view", len(frames))][None])}
            at = _index(request, "row" if axis else "view", frames.shape[axis])
            return {"image": np.asarray(frames[:, at : at + 1][:, 0] if axis else frames[at])}

        return self._in_turn(request, work)

    def slice(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return one slice, by default the middle one, and the geometry that it was made with."""

        def work(path: Path, settings: Settings) -> dict[str, Any]:
            job = self._trials.job(settings.recipe, settings.backend)
            job.check_grid()
            count, poses = job.shape[0], poses_of(job.measured)
            z = count // 2 if request.get("z") is None else _index(request, "z", count)
            result = self._trials.slice(job, z, settings.memory)
            image = result.image if isinstance(result, Segmentation) else result
            central = poses.central[:: -(-len(poses.central) // _SKETCHED)]
            return {
                "image": image.reshape(job.shape[1:]),
                "z": z,
                "slices": count,
                "voxel": job.grid.voxel_size[-2:],
                "unit": job.unit or "pixel",
                "facts": job_facts(job),
                "center": getattr(job.stored, "center", None),
                "directions": np.arctan2(central[:, 1], central[:, 0]).tolist(),
                "parallel": poses.parallel,
            }

        return self._in_turn(request, work)

    def command(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return the command and the Python that make the whole volume."""
        paths = [self._folder.checked(request.get("scan")), self._folder.checked_output(request.get("output"))]
        paths += [self._folder.checked_output(request["confidence"])] if request.get("confidence") else []
        return Settings(self._folder, request.get("flags")).shown(*paths)


def _index(request: dict[str, Any], name: str, count: int) -> int:
    return min(checks.count(name, request.get(name), least=0), count - 1)
