"""The page that tries settings on one slice of a scan."""

import itertools
import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tomogpu.calibrate.estimators import calibrate
from tomogpu.calibrate.source import Source, given_files
from tomogpu.common import checks, events, machine, messages
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry.beams import ParallelBeam, poses_of
from tomogpu.io import assembly, recent
from tomogpu.io.formats import Record
from tomogpu.preprocess.steps import Latest
from tomogpu.reports.info import problem_facts, scan_facts
from tomogpu.run.executor import solve
from tomogpu.run.planning import plan
from tomogpu.run.problem import prepare
from tomogpu.settings.cache import KEPT, Kept
from tomogpu.settings.hashes import digest
from tomogpu.settings.recipe import Recipe
from tomogpu.web.folder import Folder
from tomogpu.web.settings import Settings

# So many views are drawn in the sketch of the beam.
_SKETCHED = 120


class _StaleError(Exception):
    """The page has asked for something newer."""


class ScanPage:
    """It works on one request at a time. A newer one for the same `panel` ends an older one, begun or not."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._tickets = itertools.count()
        self._latest: dict[str, int] = {}
        self._open = Latest()

    def _opened(self, request: Record) -> tuple[Source, Recipe, Kept]:
        """Return the scan, the settings, and the stages' values. Those last until the scan or its reading changes."""
        path = self._folder.checked(request.get("scan"))
        settings = Settings(self._folder, request.get("flags"))

        def anew(*key: object) -> tuple[Source, Kept]:
            source = settings.opened(path)
            return replace(source, scan=recent.with_recent_reads(source.scan)), Kept()

        stamps = [(file, assembly.stamp_of(file)) for file in (path, *given_files(settings.recipe)) if file.exists()]
        source, kept = self._open(anew, path, stamps, digest(vars(settings.recipe.up_to("open"))))
        for text in source.scan.notes:
            messages.note(text)
        return source, settings.recipe, kept

    def in_turn(self, work: Callable[[Record, Source, Recipe], Record], request: Record) -> Record:
        """Answer a request by some `work` on its scan and its settings, unless a newer one ends that."""
        panel = str(request.get("panel"))
        self._latest[panel] = ticket = next(self._tickets)

        def check(event: object = None) -> None:
            if self._latest[panel] != ticket:
                raise _StaleError

        try:
            with self._lock, events.listening(check):
                check()
                source, recipe, kept = self._opened(request)
                with machine.setting(KEPT, kept):
                    return work(request, source, recipe)
        except _StaleError:
            return {"stale": True}


def _index(request: Record, name: str, count: int) -> int:
    return min(checks.count(name, request.get(name), least=0), count - 1)


def describe(request: Record, source: Source, recipe: Recipe) -> Record:
    """Return what the file alone says, which needs no geometry."""
    scan = source.scan
    views, *rows, columns = scan.projections.shape
    quick = isinstance(scan.geometry, ParallelBeam) and poses_of(scan.geometry).planar
    return {"facts": scan_facts(scan), "shape": (views, *(rows or [1]), columns), "parallel": quick}


def stored(request: Record, source: Source, recipe: Recipe) -> Record:
    """Return one `view` or one `row`, as it is stored."""
    frames = source.scan.projections
    if "row" not in request:
        return {"image": np.atleast_2d(frames[_index(request, "view", len(frames))])}
    if len(frames.shape) == 2:
        return {"image": np.asarray(frames[:])}
    row = _index(request, "row", frames.shape[1])
    return {"image": np.asarray(frames[:, row : row + 1][:, 0])}


def one_slice(request: Record, source: Source, recipe: Recipe) -> Record:
    """Return what ``--slices z`` would make, in attenuations, and its geometry. By default `z` is the middle."""
    if centers := recipe.centers:
        recipe = replace(recipe, center=centers[len(centers) // 2])
        messages.note(f"of the {len(centers)} centres that the command tries, this is {recipe.center:g}")
    # Without --align, the look for a roll only warns. It would take longer than the slice, for every centre tried.
    tried = isinstance(recipe.center, float) and not recipe.align
    recipe = replace(recipe, slices=None, dtype=None, range=None, roll_known=tried)
    calibration = calibrate(source, recipe)
    whole = prepare(calibration, recipe)
    z = whole.shape[0] // 2 if request.get("z") is None else _index(request, "z", whole.shape[0])
    result = solve(plan(prepare(calibration, replace(recipe, slices=slice(z, z + 1))))).result
    poses = poses_of(whole.preparation.geometries[0])
    central = poses.central[:: -(-len(poses.central) // _SKETCHED)]
    return {
        "image": (result.image if isinstance(result, Segmentation) else result).reshape(whole.shape[1:]),
        "z": z,
        "slices": whole.shape[0],
        "voxel": whole.grid.voxel_size[-2:],
        "unit": calibration.unit or "pixel",
        "facts": problem_facts(whole),
        "center": vars(calibration.geometry).get("center"),
        "directions": np.arctan2(central[:, 1], central[:, 0]).tolist(),
        "parallel": poses.parallel,
    }
