"""Reconstructing a folder of TIFF frames while a scanner fills it."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tomogpu.calibrate.line_integrals import Reader
from tomogpu.common import machine, messages
from tomogpu.common.messages import notes
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.parts import assemble
from tomogpu.io import preview as previews
from tomogpu.io import tiff, volumes
from tomogpu.io.output import check_target
from tomogpu.io.scan import Scan
from tomogpu.methods import method_of
from tomogpu.preprocess.intensity import BlankError, report_repairs
from tomogpu.run.live import LiveReconstruction
from tomogpu.run.pipeline import run_recipe
from tomogpu.run.recipe import Recipe, plain
from tomogpu.run.slab_problems import Job

# In seconds: between two looks at the folder, and for which a file must stay the same to count as written.
# One that ends in zeros may have been given its full size beforehand, and must stay so for longer.
_POLL, _SETTLE, _SETTLE_BLANK = 0.1, 0.5, 5.0
# So many files make a series, and so many that are mostly blank are an error.
_SERIES, _BLANK = 3, 12


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        return (state := path.stat()).st_size, state.st_mtime_ns
    except FileNotFoundError:
        return None


class _Folder:
    """Tells which files are whole, and which view each is."""

    def __init__(self, path: Path, count: int, first: int | None) -> None:
        self._path, self._count, self._first = path, count, first
        self._seen: dict[Path, tuple[Any, float]] = {}
        self.whole: dict[Path, Any] = {}
        self._name: str | None = None
        self.views: dict[int, Path] = {}
        self.references: tuple[list[Path], list[Path]] = [], []
        self.unread: list[Path] = []

    def _is_whole(self, path: Path) -> bool:
        stamp, now = _stamp(path), time.monotonic()
        if path in self.whole and self.whole[path] == stamp:
            return True
        if path not in self._seen or self._seen[path][0] != stamp:
            self._seen[path] = stamp, now
        if now - self._seen[path][1] < _SETTLE:
            return False
        try:
            with tifffile.TiffFile(path) as file:
                ends = [max(np.add(page.dataoffsets, page.databytecounts)) for page in file.pages]
                whole = bool(ends) and max(ends) <= file.filehandle.size and all(file.pages.first.databytecounts)
                if whole and now - self._seen[path][1] < _SETTLE_BLANK:
                    file.filehandle.seek(max(ends) - min(64, file.pages.first.databytecounts[-1]))
                    whole = any(file.filehandle.read(min(64, file.pages.first.databytecounts[-1])))
        except Exception:  # a file that is cut short raises errors of many kinds
            whole = False
        if whole:
            self.whole[path] = stamp
        return whole

    def look(self) -> None:
        """Renew `views` and `references`. Views wait while a reference is being written."""
        names, series = tiff.sort_series(tiff.images_in(self._path))
        # One or two stray files make no series.
        name = self._name or next((name for name in names if "#" in name), None)
        files = series.pop(name, {}) if name else {}
        if not self._name and len(files) >= min(self._count, _SERIES):
            self._name = name
            notes.info(f"the views are the files named {name}")
        references = tiff.reference_files(self._path, series)
        self.unread = [path for path in (*files.values(), *references[0], *references[1]) if not self._is_whole(path)]
        if (
            not self._name
            or set(self.unread) >= set(files.values())
            or set(self.unread) & {*references[0], *references[1]}
        ):
            return
        first = self._first = min(files) if self._first is None else self._first
        if outside := [path.name for number, path in files.items() if not 0 <= number - first < self._count]:
            raise ValueError(
                f"{outside[0]} is none of the {self._count} views from number {first} on; check --frames and --first"
            )
        self.views = {number - first: path for number, path in files.items() if path not in self.unread}
        self.references = references

    def changed(self) -> bool:
        """Say whether a file that was whole at the last look has been written again."""
        return any(_stamp(path) != stamp for path, stamp in self.stamps(self.views).items())

    def scan(self, views: Any) -> Scan:
        """Return the scan of some views."""
        return tiff.scan_of_files([self.views[view] for view in sorted(views)], *self.references, [])

    def stamps(self, views: Any) -> dict[Path, Any]:
        """Return the state of the references and of some views."""
        return {
            path: self.whole[path]
            for path in (*self.references[0], *self.references[1], *map(self.views.get, views))
            if path
        }


class _Live:
    """A live reconstruction that is fed from files."""

    def __init__(self, scan: Scan, recipe: Recipe, count: int, backend: str, memory: Any) -> None:
        given = recipe.geometry(count)
        if isinstance(given.get("center"), str):
            del given["center"]
        options = {name: value for name, value in recipe.options.items() if name in ("filter", "cutoff")}
        geometry, reader = assemble(scan.projections.shape[1:], {}, given), Reader(scan, recipe.log)
        self.job = job = Job(reader, geometry, replace(recipe, method="fbp", options=options, rings=False), backend)
        budget = machine.parse_size("memory", memory or machine.free_memory())
        if (needed := 8 * math.prod(job.shape)) > budget:
            raise MemoryError(
                f"watching needs {machine.size_text(needed)} for the volume, but has {machine.size_text(budget)}; "
                "use --slices, --bin or --voxel-size"
            )
        self.volume = LiveReconstruction(job.projector(), keep=False, **options)
        self.repairs = 0
        # The live volume is the result only if nothing needs the whole scan.
        self.final = "center" in given and method_of(recipe.method).by_views and not (recipe.rings or reader.guessed)

    def push(self, view: int, scan: Scan) -> None:
        """Add the one view of `scan`."""
        job = self.job
        if scan.projections.shape[1:] != job.stored.detector_shape:
            raise ValueError(
                f"view {view} has {scan.projections.shape[1:]} pixels, but the first has {job.stored.detector_shape}"
            )
        for index in np.flatnonzero(job.views == view):
            job.reader.scan = replace(job.reader.scan, projections=scan.projections)
            try:
                y, repairs = job.read(np.zeros(1, int), slice(0, poses_of(job.geometry).rows))
            except LookupError:  # no pixel is valid; the finished scan has a neighbour to take its place
                self.final = False
                return
            self.volume.push(int(index), y.reshape(job.geometry.detector_shape))
            self.repairs += int(repairs.sum())

    def draw(self, path: Path) -> None:
        """Renew the picture."""
        planes = self.volume.slices()
        previews.draw(path, planes, np.concatenate([plane.ravel() for plane in planes]), self.job.grid, self.job.unit)


def _start(folder: _Folder, count: int, recipe: Recipe, backend: str, memory: Any) -> _Live | None:
    """Return the live reconstruction; or None while the few views so far are blank, as behind a closed shutter."""
    try:
        return _Live(folder.scan(folder.views), recipe, count, backend, memory)
    except BlankError:
        if len(folder.views) >= min(count, _BLANK):
            raise
        return None


def watch(
    recipe: Recipe,
    path: Path,
    count: int,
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
    """Renew `picture` as the `count` views arrive in the folder `path`, then write `out`."""
    if not path.is_dir():
        raise NotADirectoryError(f"{path} is no folder")
    if out.resolve() == path.resolve() or (
        out.resolve().parent == path.resolve() and out.suffix.lower() in tiff.SUFFIXES
    ):
        raise ValueError(f"cannot write {out}: it would lie among the scan's own frames")
    volumes.check_output(out, overwrite)
    check_target(picture, (".png",), overwrite)
    folder, live, taken = _Folder(path, count, first), None, set[int]()
    stamps: dict[Path, Any] = {}
    arrived, drawn, shown = time.monotonic(), -math.inf, 0

    with messages.bar("watch", count, "view", progress) as advance:
        while len(folder.views) < count or len(taken) < count:
            folder.look()
            for view in sorted(folder.views.keys() - taken):
                try:
                    if not (live := live or _start(folder, count, recipe, backend, memory)):
                        time.sleep(_POLL)
                        break
                    live.push(view, tiff.scan_of_files([folder.views[view]], [], [], []))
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
    if not (live.final and stamps == folder.stamps(taken)):
        del live
        notes.info("the live volume is only a preview here, so the whole scan is reconstructed in its place")
        # The picture is this run's own, and may be replaced.
        return run_recipe(recipe, folder.scan(taken), out, picture, backend, memory, overwrite=True, progress=progress)
    job, volume = live.job, live.volume.result()
    report_repairs(live.repairs, len(job.views) * math.prod(job.measured.detector_shape))
    volumes.save(out, volume, job.grid, job.unit, plain(job.record()))
    previews.draw(picture, *previews.sections(volume), job.grid, job.unit)
    return volume
