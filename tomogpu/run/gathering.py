"""Where finished slabs go: into a draft for each named volume, in an unfinished run's folder or in memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomogpu.backends import Array
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry import Grid
from tomogpu.geometry.grid import as_volume
from tomogpu.io import volumes
from tomogpu.io.formats import Record
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scaling import Scale
from tomogpu.run.problem import Result, ScanProblem
from tomogpu.run.resume import Journal
from tomogpu.settings.hashes import plain


class LevelFrames(LazyFrames):
    """The attenuations of labels that lie in a file."""

    def __init__(self, labels: LazyFrames, levels: np.ndarray) -> None:
        super().__init__(labels.path, labels.shape, np.float32)
        self._labels = labels
        self._levels = levels

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        return self._levels[self._labels[frames, rows]]


def as_result(volume: Array, levels: list[float] | None, **others: Array) -> Result:
    """Return a volume as the methods do: labels with their levels, or else as it is."""
    if levels is None:
        return volume
    values = np.array(levels, np.float32)
    image = LevelFrames(volume, values) if isinstance(volume, LazyFrames) else values[volume]
    return Segmentation(volume, values, image, **others)


class _InMemory(volumes.Draft):
    def __init__(self) -> None:
        self._volume = np.empty(0)

    def create(self, grid: Grid, dtype: np.typing.DTypeLike, unit: str | None, settings: Record) -> None:
        self._shape = as_volume(grid).shape
        self._dtype = dtype
        self._record = settings

    def opened(self) -> tuple[Array, Record]:
        return self._volume, self._record

    def writer(self) -> Callable[[int, np.ndarray], None]:
        return self._put

    def _put(self, first: int, slices: np.ndarray) -> None:
        slices = slices.reshape(-1, *self._shape[1:])
        if slices.shape == self._shape:
            self._volume = slices
            return
        if not self._volume.size:
            self._volume = np.empty(self._shape, self._dtype)
        self._volume[first : first + len(slices)] = slices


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

    def __init__(self, problem: ScanProblem, journal: Journal | None) -> None:
        self._problem = problem
        self._journal = journal
        self._record = plain(problem.record() | {"fingerprint": journal and journal.fingerprint})
        self._drafts = {"volume": journal.draft if journal else _InMemory()}
        self._drafts |= {name: journal.side_draft(name) if journal else _InMemory() for name in problem.side_volumes}
        self.writer: Writer | None = None

    def open(self, levels: list[float] | None) -> Writer:
        """Return the writer. The first call says whether the volume holds labels, and of which levels."""
        if self.writer:
            return self.writer
        grid = self._problem.grid
        unit = self._problem.preparation.calibration.unit
        for name, draft in () if self._journal and self._journal.state["done"] else self._drafts.items():
            labels = levels and name == "volume"
            draft.create(
                grid, np.uint8 if labels else np.float32, unit, self._record | ({"levels": levels} if labels else {})
            )
        writes = {name: draft.writer() for name, draft in self._drafts.items()}
        self.writer = Writer(self._problem.method.name, self._drafts["volume"].opened()[1].get("levels"), writes)
        return self.writer

    def finish(self) -> None:
        """Turn the attenuations into integers if that is asked for, and give every file its name."""
        journal = self._journal
        recipe = self._problem.recipe
        frame = self._problem.grid, self._problem.preparation.calibration.unit
        if recipe.dtype and not (journal and journal.state["complete"]):
            volume, record = self._drafts["volume"].opened()
            if "levels" in record:
                raise ValueError(f"{record['method']} gives labels, which are always uint8; leave out --dtype (dtype=)")
            self._drafts["volume"] = journal.output if journal else _InMemory()
            self._drafts["volume"].fill(
                volume, *frame, self._record, scale := Scale(volume, recipe.dtype, recipe.range)
            )
            scale.report()
        for name, path in recipe.volumes.items():
            volumes.save(path, self._drafts[name].opened()[0], *frame, self._record | {"quantity": name})
        if journal:
            journal.save(complete=True)
            journal.output.publish()

    def result(self, loaded: bool) -> Result:
        """Return what is finished. Unless it is to be `loaded`, a file is read only when it is indexed."""
        recipe = self._problem.recipe
        if recipe.out:
            stored = {name: volumes.opened(path) for name, path in {"volume": recipe.out, **recipe.volumes}.items()}
        else:
            stored = {name: draft.opened() for name, draft in self._drafts.items()}
        shape = self._problem.grid.shape
        named = {
            name: np.asarray(x).reshape(shape) if loaded or len(shape) == 2 else x for name, (x, _) in stored.items()
        }
        return as_result(named.pop("volume"), stored["volume"][1].get("levels"), **named)
