"""Reconstructing a folder of TIFF frames while a scanner fills it."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.calibrate.geometry import filling_in
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.survey import Calibration
from tomogpu.common import machine, messages
from tomogpu.common.messages import note
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.parts import assemble, parts_of
from tomogpu.io import preview as previews
from tomogpu.io import tiff, volumes
from tomogpu.io.lazy import turned
from tomogpu.io.scaling import Scale
from tomogpu.io.scan import Scan
from tomogpu.methods import method_of
from tomogpu.preprocess.intensity import BlankError, report_repairs
from tomogpu.run import inputs
from tomogpu.run.incoming import Incoming, log_in
from tomogpu.run.live import LiveReconstruction
from tomogpu.run.pipeline import Setting, run_job
from tomogpu.run.recipe import Recipe, plain
from tomogpu.run.scratch import Scratch
from tomogpu.run.slab_problems import Job

# The seconds between two looks at the folder, and how many views that are mostly blank are an error.
_POLL, _BLANK = 0.1, 12


class _Live:
    """A live reconstruction that is fed from files."""

    def __init__(self, scan: Scan, recipe: Recipe, count: int, backend: str, memory: Any) -> None:
        given = recipe.geometry(count)
        given = {
            name: value for name, value in given.items() if name not in ("center", "roll") or not isinstance(value, str)
        }
        options = {name: value for name, value in recipe.options.items() if name in ("filter", "cutoff")}
        given = filling_in(scan := inputs.opened(scan, recipe), given, recipe.inherited) | given
        known = parts_of(scan.geometry) if scan.geometry else scan.partial_geometry
        calibration = Calibration(Reader(scan, recipe.log), assemble(scan.projections.shape[1:], known, given))
        found = isinstance(recipe.hardening, str)  # only the whole scan can tell it
        early = replace(
            recipe, method="fbp", options=options, rings=False, hardening=None if found else recipe.hardening
        )
        self.job = job = Job(calibration, early, backend)
        budget = machine.parse_size("memory", memory or machine.free_memory())
        if (needed := 8 * math.prod(job.shape)) > budget:
            raise MemoryError(
                f"watching needs {machine.size_text(needed)} for the volume, but has {machine.size_text(budget)}; "
                "use --slices, --bin or --voxel-size"
            )
        self.volume = LiveReconstruction(job.projector(), keep=False, **options)
        self.repairs = 0
        self._whole = method_of(recipe.method).by_views and not (recipe.rings or found)

    def is_result_of(self, job: Job) -> bool:
        """Say whether the whole scan led to the decisions that the first views did."""
        own = self.job.calibration
        same = job.stored == own.geometry and plain(job.calibration.record()) == plain(
            own.record() | job.calibration.found
        )
        return self._whole and same and job.reader.shift is None

    def push(self, view: int, scan: Scan) -> None:
        """Add the one view of `scan`."""
        job, scan = self.job, replace(scan, projections=turned(scan.projections, self.job.recipe.axis == "horizontal"))
        if scan.projections.shape[1:] != job.stored.detector_shape:
            raise ValueError(
                f"view {view} has {scan.projections.shape[1:]} pixels, but the first has {job.stored.detector_shape}"
            )
        for index in np.flatnonzero(job.views == view):
            job.reader.scan = replace(job.reader.scan, projections=scan.projections)
            try:
                y, repairs = job.read(np.zeros(1, int), slice(0, poses_of(job.geometry).rows))
            except LookupError:  # no pixel is valid; the finished scan has a neighbour to take its place
                self._whole = False
                return
            self.volume.push(int(index), y.reshape(job.geometry.detector_shape))
            self.repairs += int(repairs.sum())

    def draw(self, path: Path) -> None:
        """Renew the picture."""
        planes = self.volume.slices()
        previews.draw(path, planes, np.concatenate([plane.ravel() for plane in planes]), self.job.grid, self.job.unit)


def _start(folder: Incoming, count: int, recipe: Recipe, backend: str, memory: Any) -> _Live | None:
    """Return the live reconstruction; or None while the few views so far are blank, as behind a closed shutter."""
    try:
        return _Live(folder.scan(folder.views), recipe, count, backend, memory)
    except BlankError:
        if len(folder.views) >= min(count, _BLANK):
            raise
        return None


def _count(recipe: Recipe, frames: int | None, logged: Any) -> int:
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
    return int(frames or listed or logged)


def watch(
    recipe: Recipe,
    path: Path,
    frames: int | None,
    out: Path,
    picture: Path,
    first: int | None,
    refresh: float,
    timeout: float,
    progress: bool,
    backend: str = "auto",
    memory: str | None = None,
    overwrite: bool = False,
) -> Any:
    """Renew `picture` as the views arrive in the folder `path`, then write `out`."""
    if not path.is_dir():
        raise NotADirectoryError(f"{path} is no folder")
    if out.resolve() == path.resolve() or (
        out.resolve().parent == path.resolve() and out.suffix.lower() in tiff.SUFFIXES
    ):
        raise ValueError(f"cannot write {out}: it would lie among the scan's own frames")
    log, given = log_in(path), inputs.given_files(recipe)
    count = _count(recipe, frames, log and log.count)
    inputs.spare([*given, *((log.log.path, *log.files, *log.frames().values()) if log else ())], out, picture)
    volumes.check_output(out, overwrite)
    previews.check_picture(picture, overwrite)
    folder, live, taken = Incoming(path, count, first, log, {file.resolve() for file in given}), None, set[int]()
    stamps: dict[Path, Any] = {}
    arrived, drawn, shown = time.monotonic(), -math.inf, 0

    with messages.bar("watch", count, "view", progress) as advance:
        while len(folder.views) < count or len(taken) < count:
            folder.look()
            inputs.spare(folder.references.files, out, picture)
            for view in sorted(folder.views.keys() - taken):
                try:
                    if not (live := live or _start(folder, count, recipe, backend, memory)):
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
                time.sleep(_POLL * (len(taken) < count or bool(folder.unread)))
            if live and shown < len(taken) < count and time.monotonic() - drawn >= refresh:
                live.draw(picture)
                drawn, shown = time.monotonic(), len(taken)
            if time.monotonic() - arrived > timeout:
                unread = f"; {folder.unread[0].name} is not a whole TIFF file" if folder.unread else ""
                raise TimeoutError(f"no view came for {timeout:g} s, after {len(taken)} of {count}{unread}")

    assert live
    volumes.check_output(out, overwrite)
    # Some scanners write their log last.
    late = None if log else log_in(path)
    scan = inputs.opened(late.read() if late else folder.scan(taken), recipe)
    inputs.spare(inputs.files_of(scan), out, picture)
    for text in scan.notes:
        note(text)
    job = Job(inputs.calibrated(scan, recipe, backend), recipe, backend)
    job.check_grid()
    if late or stamps != folder.stamps(taken) or not live.is_result_of(job):
        del live
        note("the live volume is only a preview here, so the whole scan is reconstructed in its place")
        budget = machine.parse_size("memory", memory) if memory else None
        with Scratch(None, out, budget) as space:
            return run_job(job, out, picture, Setting(budget, overwrite=True, progress=progress, scratch=space))
    volume = live.volume.result()
    report_repairs(live.repairs, len(job.views) * math.prod(job.measured.detector_shape))
    scale = Scale(volume.reshape(job.shape), recipe.dtype, recipe.range) if recipe.dtype else None
    volumes.save(out, volume, job.grid, job.unit, plain(job.record()), scale)
    if scale:
        scale.report()
        volume = volumes.opened(out)[0]
    previews.draw(picture, *previews.sections(volume), job.grid, job.unit, bool(scale))
    return volume
