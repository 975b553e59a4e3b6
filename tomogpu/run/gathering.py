"""Where finished slabs go: into a draft for each named volume, in an unfinished run's folder or in memory."""

import math
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomogpu.backends import Array
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry import Grid
from tomogpu.geometry.grid import as_volume
from tomogpu.io import volumes
from tomogpu.io.formats import Record
from tomogpu.io.lazy import LazyFrames, LevelFrames
from tomogpu.io.lent import LentVolume
from tomogpu.io.scaling import Scale
from tomogpu.preprocess.intensity import report_repairs
from tomogpu.run.clock import timed
from tomogpu.run.plan import RunPlan, Slab
from tomogpu.run.problem import Result, ScanProblem
from tomogpu.run.resume import Journal
from tomogpu.run.scratch import scratch_folder
from tomogpu.settings.hashes import plain


def as_result(volume: Array, levels: list[float] | None, **others: Array) -> Result:
    """Return a volume as the methods do: labels with their levels, or else as it is."""
    if levels is None:
        return volume
    values = np.array(levels, np.float32)
    image = LevelFrames(volume, values) if isinstance(volume, LazyFrames) else values[volume]
    return Segmentation(volume, values, image, **others)


class _InMemory(volumes.Draft):
    def __init__(self) -> None:
        self._volume: Array = None

    def create(self, grid: Grid, dtype: np.typing.DTypeLike, unit: str | None, settings: Record) -> None:
        self._volume = np.empty(as_volume(grid).shape, dtype)
        self._record = settings

    def opened(self) -> tuple[Array, Record]:
        return self._volume, self._record

    def writer(self) -> Callable[[int, np.ndarray], None]:
        return self._put

    def _put(self, first: int, slices: np.ndarray) -> None:
        if slices.size == self._volume.size:  # a whole volume needs no copy
            self._volume = slices.reshape(self._volume.shape)
        else:
            self._volume[first : first + len(slices)] = slices


class _Lent(volumes.Draft):
    def __init__(self, into: LentVolume) -> None:
        self._into = into

    def create(self, grid: Grid, dtype: np.typing.DTypeLike, unit: str | None, settings: Record) -> None:
        self._into.check(grid.shape, dtype)
        self._record = settings

    def opened(self) -> tuple[Array, Record]:
        return self._into.frames(), self._record

    def writer(self) -> Callable[[int, np.ndarray], None]:
        return self._into.write


class _Scratch(_Lent):
    """A volume in a file without a name."""

    def __init__(self, problem: ScanProblem) -> None:
        folder = scratch_folder(problem.recipe)
        volumes.check_room(folder / "volume.npy", 4 * math.prod(problem.shape))
        with tempfile.TemporaryFile(dir=folder) as file:
            super().__init__(LentVolume(np.memmap(file, np.float32, "w+", shape=problem.grid.shape)))


class Writer(NamedTuple):
    """Writes a slab's volumes. For drafts on a disk, it can be sent to another process."""

    method: str
    levels: list[float] | None
    writes: dict[str, Callable[[int, np.ndarray], None]]

    def __call__(self, slices: slice, result: Result) -> None:
        if (levels := levels_of(result)) != self.levels:
            raise ValueError(
                f"{self.method} gives the levels {levels} in one slab and {self.levels} in another; "
                "give it their values, or raise --memory (memory=)"
            )
        named = vars(result) | {"volume": result.labels} if isinstance(result, Segmentation) else {"volume": result}
        for name, write in self.writes.items():
            write(slices.start, named[name])


def levels_of(result: Result) -> list[float] | None:
    """Return the levels of labels, and None for attenuations."""
    return result.levels.tolist() if isinstance(result, Segmentation) else None


class Gathering:
    """The drafts of one run. With a journal they are files, of which a part may be done already."""

    def __init__(self, plan: RunPlan, journal: Journal | None, into: LentVolume | None = None) -> None:
        self._plan = plan
        self._journal = journal
        problem = plan.problem
        self._unit = problem.preparation.calibration.unit
        self._record = plain(problem.record() | {"fingerprint": journal and journal.fingerprint})
        self._output = journal.output if journal else _Lent(into) if into else _InMemory()
        self._drafts = {"volume": journal.draft if journal else _InMemory()}
        if into:
            dtype = problem.recipe.dtype
            into.check(problem.grid.shape, dtype or (np.float32 if problem.method.labels is False else np.uint8))
            # The scale of integers depends on all slabs.
            self._drafts["volume"] = _Scratch(problem) if dtype else self._output
        self._drafts |= {name: journal.side_draft(name) if journal else _InMemory() for name in problem.side_volumes}
        self._repairs = np.zeros(problem.preparation.shapes[0][0], np.int64)
        self._whole: Result = None
        self._misfits: dict[int, float] = {}
        """Of each slice that this process saw."""
        self.writer: Writer | None = None

    def open(self, levels: list[float] | None) -> Writer:
        """Return the writer. The first call says whether the volume holds labels, and of which levels."""
        if self.writer:
            return self.writer
        problem = self._plan.problem
        if not (self._journal and self._journal.state["done"]):
            for name, draft in self._drafts.items():
                labels = {"levels": levels} if levels and name == "volume" else {}
                draft.create(problem.grid, np.uint8 if labels else np.float32, self._unit, self._record | labels)
        writes = {name: draft.writer() for name, draft in self._drafts.items()}
        self.writer = Writer(problem.method.name, self._drafts["volume"].opened()[1].get("levels"), writes)
        return self.writer

    def take(self, slab: Slab) -> None:
        """Write a slab, unless a worker has, and note it in the journal."""
        result = slab.fetch()
        self._whole = result if self._plan.in_one_piece else None
        self._repairs = np.maximum(self._repairs, slab.repairs)  # slabs may share rows
        if isinstance(result, Segmentation) and result.misfit is not None:
            self._misfits |= dict.fromkeys(range(slab.slices.start, slab.slices.stop), result.misfit)
        with timed("writing"):
            if result is not None:
                self.open(levels_of(result))(slab.slices, result)
            # The blocks of a stored volume count only once all are written.
            if self._journal and (not self._plan.stored or slab.slices.stop == self._plan.problem.shape[0]):
                self._journal.mark(slice(0, slab.slices.stop) if self._plan.stored else slab.slices)

    def finish(self) -> None:
        """Turn the attenuations into integers if that is asked for, and give every file its name."""
        journal = self._journal
        problem = self._plan.problem
        pixels = len(problem.preparation.views) * math.prod(problem.preparation.shapes[0])
        report_repairs(int(self._repairs.sum()), pixels)
        if (dtype := problem.recipe.dtype) and not (journal and journal.state["complete"]):
            volume, record = self._drafts["volume"].opened()
            if "levels" in record:
                raise ValueError(f"{record['method']} gives labels, which are always uint8; leave out --dtype (dtype=)")
            scale = Scale(volume, dtype, problem.recipe.range)
            self._drafts["volume"] = self._output
            self._drafts["volume"].fill(volume, problem.grid, self._unit, self._record, scale)
            scale.report()
        for name, path in problem.recipe.volumes.items():
            volume = self._drafts[name].opened()[0]
            volumes.save(path, volume, problem.grid, self._unit, self._record | {"quantity": name})
        if journal:
            journal.save(complete=True)
            journal.output.publish()

    def result(self) -> Result:
        """Return what is finished. A large file is read only when it is indexed."""
        recipe = self._plan.problem.recipe
        if self._whole is not None and not recipe.dtype:
            return self._whole
        if recipe.out:
            stored = {name: volumes.opened(path) for name, path in {"volume": recipe.out, **recipe.volumes}.items()}
        else:
            stored = {name: draft.opened() for name, draft in self._drafts.items()}
        shape = self._plan.problem.grid.shape
        is_wanted = not (recipe.unloaded or isinstance(self._output, _Lent))
        loaded = len(shape) == 2 or (is_wanted and (self._plan.small or self._plan.in_one_piece))
        named = {name: np.asarray(x).reshape(shape) if loaded else x for name, (x, _) in stored.items()}
        misfit = max(self._misfits.values()) if len(self._misfits) == self._plan.problem.shape[0] else None
        return as_result(named.pop("volume"), stored["volume"][1].get("levels"), misfit=misfit, **named)
