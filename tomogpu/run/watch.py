"""Reconstructing a folder of TIFF or FITS frames while a scanner fills it."""

import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogpu.calibrate.estimators import as_stated, calibrate
from tomogpu.calibrate.source import given_files, open_source
from tomogpu.common import events, machine, messages
from tomogpu.io import formats, lazy, preview, tiff
from tomogpu.io.outputs import Outputs
from tomogpu.io.scan import Scan
from tomogpu.methods import method_of
from tomogpu.preprocess.intensity import BlankError
from tomogpu.run.executor import solve
from tomogpu.run.incoming import Incoming, log_in
from tomogpu.run.live import LiveReconstruction
from tomogpu.run.plan import RunPlan, Slab, Slabs, Task
from tomogpu.run.planning import plan
from tomogpu.run.problem import ScanProblem, prepare
from tomogpu.run.targets import check_targets, spare
from tomogpu.settings.hashes import plain
from tomogpu.settings.recipe import Recipe

# The seconds between two looks at the folder.
_POLL = 0.1
# So many views that are mostly blank are an error.
_BLANK = 12


class _Live:
    """A live reconstruction that is fed from files."""

    def __init__(self, scan: Scan, recipe: Recipe, count: int) -> None:
        options = {name: value for name, value in recipe.options.items() if name in ("filter", "cutoff")}
        # Only the whole scan can tell its outliers, its rings, the object's width, and what the tube does.
        hardening = None if isinstance(recipe.hardening, str) else recipe.hardening
        direct = options | {"algorithm": "direct"}
        pad = 0 if isinstance(recipe.pad, str) else recipe.pad
        early = replace(recipe, method="fbp", options=direct, outliers=False, rings=False, pad=pad)
        early = replace(early, hardening=hardening, metal=False, scatter=None)
        with events.relayed(lambda event: None if event.kind == "stage" else event):
            self._problem = problem = prepare(as_stated(open_source(scan, recipe), recipe, count), early)
        budget = recipe.memory or machine.free_memory()
        if (needed := 8 * math.prod(problem.shape)) > budget:
            raise MemoryError(
                f"watching needs {machine.size_text(needed)} for the volume, but has {machine.size_text(budget)}; "
                "use --slices, --bin or --voxel-size"
            )
        self._volume = LiveReconstruction(problem.projector(), keep=False, **options)
        self._repairs = np.zeros(problem.preparation.shapes[0][0], np.int64)
        self._whole = True

    def is_result_of(self, problem: ScanProblem) -> bool:
        """Say whether the whole scan led to the decisions that the first views did."""
        own, final = (each.preparation for each in (self._problem, problem))
        records = plain(own.calibration.record() | dict(final.calibration.found)), plain(final.calibration.record())
        same = own.geometries == final.geometries and len(own.steps) == len(final.steps) and records[0] == records[1]
        same &= own.calibration.reader.first_mark == final.calibration.reader.first_mark
        return self._whole and problem.method.by_views and same

    def strategy(self, plan: RunPlan, task: Task) -> Slabs:
        """Give the live volume as the one slab."""
        yield Slab(task.slabs[0], self._volume.result, self._repairs)
        task.advance(plan.thickness)

    def push(self, view: int, scan: Scan) -> None:
        """Add the one view of `scan`."""
        frames = lazy.turned(scan.projections, self._problem.recipe.axis == "horizontal")
        preparation = self._problem.preparation
        if frames.shape[1:] != (first := preparation.scan.projections.shape[1:]):
            raise ValueError(f"view {view} has {frames.shape[1:]} pixels, but the first has {first}")
        preparation = preparation.reading(replace(preparation.scan, projections=frames))
        for index in np.flatnonzero(preparation.views == view):
            try:
                y, repairs = preparation.read(np.zeros(1, int), slice(0, preparation.shapes[-1][0]))
            except LookupError:  # no pixel is valid; the finished scan has a neighbour to take its place
                self._whole = False
                return
            self._volume.push(int(index), y.reshape(preparation.geometry.detector_shape))
            self._repairs += repairs

    def draw(self, path: Path) -> None:
        """Renew the picture."""
        planes = self._volume.slices()
        sample = np.concatenate([plane.ravel() for plane in planes])
        preview.draw(path, planes, sample, self._problem.grid, self._problem.preparation.calibration.unit)


def _start(folder: Incoming, count: int, recipe: Recipe) -> _Live | None:
    """Return the live reconstruction; or None while the few views so far are blank, as behind a closed shutter."""
    try:
        return _Live(folder.scan(folder.views), recipe, count)
    except BlankError:
        if len(folder.views) >= min(count, _BLANK):
            raise
        return None


def _count(recipe: Recipe, frames: int | None, logged: float | None) -> int:
    """Return how many views will come."""
    angles = recipe.inherited.get("angles") if recipe.angles is None and not logged else recipe.angles
    listed = None if angles is None or isinstance(angles, str) else len(angles)
    if frames and listed and frames != listed:
        raise ValueError(f"--frames is {frames}, but there are {listed} angles")
    if not (frames or listed or logged) or (angles is None and not logged):
        raise ValueError(
            "no scanner's log is in the folder, so say which views will come: --angles FILE, or --angles 0:180 with "
            "--frames N"
        )
    return int(frames or listed or logged or 0)


def watch(recipe: Recipe, path: Path, frames: int | None, first: int | None, refresh: float, timeout: float) -> Outputs:
    """Renew the recipe's preview as the views arrive in the folder `path`, then write its outputs."""
    assert recipe.out and recipe.preview
    if not path.is_dir():
        raise NotADirectoryError(f"{path} is no folder")
    out = recipe.out.resolve()
    if out == path.resolve() or (out.parent == path.resolve() and out.suffix.lower() in tiff.SUFFIXES):
        raise ValueError(f"cannot write {recipe.out}: it would lie among the scan's own frames")
    log = log_in(path)
    given = given_files(recipe)
    count = _count(recipe, frames, log.count if log else None)
    check_targets([*given, *((log.log.path, *log.files, *log.frames().values()) if log else ())], recipe)
    folder = Incoming(path, count, first, log, {file.resolve() for file in given})
    live = None
    taken: set[int] = set()
    stamps: dict[Path, object] = {}
    arrived, drawn, shown = time.monotonic(), -math.inf, 0

    with messages.bar("watch", count, "view", recipe.progress) as advance:
        while len(folder.views) < count or len(taken) < count:
            folder.look()
            spare(folder.references.files, recipe.targets().values())
            for view in sorted(folder.views.keys() - taken):
                try:
                    if not (live := live or _start(folder, count, recipe)):
                        time.sleep(_POLL)
                        break
                    live.push(view, folder.scan([view]))
                except (ValueError, OSError):
                    if not folder.changed():
                        raise
                    break
                stamps = stamps if taken else folder.stamps([])
                stamps[folder.views[view]] = folder.whole[folder.views[view]]
                taken.add(view)
                advance(1)
                arrived = time.monotonic()
                if arrived - drawn >= refresh:
                    break
            else:
                time.sleep(_POLL if len(taken) < count or folder.unread else 0)
            if live and shown < len(taken) < count and time.monotonic() - drawn >= refresh:
                live.draw(recipe.preview)
                drawn, shown = time.monotonic(), len(taken)
            if time.monotonic() - arrived > timeout:
                unread = "".join(f"; {f.name} is not a whole {formats.read_as(f).name} file" for f in folder.unread[:1])
                raise TimeoutError(f"no view came for {timeout:g} s, after {len(taken)} of {count}{unread}")

    assert live
    # Some scanners write their log last.
    late = None if log else log_in(path)
    source = open_source(late.read() if late else folder.scan(taken), recipe)
    spare(source.inputs, recipe.targets().values())
    if method_of(recipe.method).by_algorithm:  # the live volume is the direct one, and costs nothing more
        recipe = replace(recipe, options={"algorithm": "direct"} | recipe.options)
    problem = prepare(calibrate(source, recipe), recipe)
    if not late and stamps == folder.stamps(taken) and live.is_result_of(problem):
        return solve(RunPlan(problem, live.strategy, problem.shape[0]))
    del live
    messages.note("the live volume is only a preview here, so the whole scan is reconstructed in its place")
    return solve(plan(problem))
