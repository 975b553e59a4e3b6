"""Splitting a job into slabs that fit a budget of memory."""

import bisect
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from tomogpu import backends
from tomogpu.analytic.bands import Bands
from tomogpu.common import machine
from tomogpu.geometry.beams import default_grid
from tomogpu.geometry.grid import as_volume
from tomogpu.methods import HALO
from tomogpu.operators.checked import binding_of, memory_needed
from tomogpu.run.slab_problems import Job

# The share of the free memory that is planned with.
_SHARE = 0.8
# An analytic method's batch of views gains nothing from more bytes.
_LARGEST_BATCH = 2**29
SMALL_VOLUME = 2**30
"""The bytes of a volume that is returned in memory, if the budget lets it be made in one piece."""
# Its larger volumes are made in so many slabs, so that writing overlaps the work, and a killed run loses only one.
# Slabs of a cone share rows, which are filtered for each, so they are not made as thin as those of a stack.
_SLABS, _THINNEST_OF_STACK = 4, 2**27
# The bytes for each column of each view: FBP's weights, and the projector's tables.
_WEIGHTS, _TABLES = 16, 64
# The kernels take slices in groups.
_GROUPS = (32, 16, 8)
_SLABS_PER_WORKER = 2


class Budget(NamedTuple):
    """The bytes that one process may use for a job."""

    host: float
    device: float = math.inf


def free_here(backend: str) -> Budget:
    """Return the default budget of this process."""
    return Budget(_SHARE * machine.free_memory(), _SHARE * backends.select(backend).room())


@dataclass(frozen=True)
class Split:
    """How a job is cut."""

    thickness: int
    """The most slices in a slab, without the overlap."""
    overlap: int
    batch: int
    """The bytes for the views that are read at a time."""
    spare: int
    """The bytes of the host's budget that a slab leaves."""
    resident: bool = True
    """Whether a slab's problem fits the GPU, if there is one."""
    small: bool = False
    """Whether the volume is small, and could be made in one piece."""
    blocks: Any = None
    """If the volume is one problem in blocks, their `run.blocks.Blocks`."""

    def in_one_piece(self, count: int) -> bool:
        """Say whether a volume of `count` slices is solved at once, in memory."""
        return self.thickness >= count and not self.blocks

    def by_slabs(self, count: int) -> bool:
        """Say whether it is solved as several problems."""
        return self.thickness < count

    def slabs(self, count: int, done: Iterable[tuple[int, int]] = ()) -> list[slice]:
        """Return the slabs of `count` slices that are left after the ranges that are `done`."""
        edges = [0, *(edge for span in sorted(done) for edge in span), count]
        gaps = zip(edges[::2], edges[1::2], strict=True)
        return [
            slice(z, min(z + self.thickness, stop)) for first, stop in gaps for z in range(first, stop, self.thickness)
        ]


class Needs:
    """The bytes that a job takes, as a function of its slabs' thickness."""

    def __init__(self, job: Job) -> None:
        A, self._job, self._method = job.projector("numpy"), job, (method := job.method)
        self._views, self._rows, self._columns = binding_of(A).matrix.y_shape
        self._plane = as_volume(job.widened(job.grid)).shape[1:]
        sampling = binding_of(A).matrix.sampling
        self._rays = sampling.per_column
        self.stack = sampling.rays.kind == "planar"
        self.divisible = method.by_views or (self.stack and job.options.get("callback") is None)
        """Whether slabs are problems of their own."""
        alone = job.part(slice(0, 1))
        mixed = (
            alone.rows.stop - alone.rows.start > 1 or job.grid.voxel_size[0] != default_grid(job.geometry).voxel_size[0]
        )
        finer = max(default_grid(job.geometry).voxel_size[0] / job.grid.voxel_size[0], 1)
        self.overlap = math.ceil(max(method.halo, HALO * (mixed and not method.direct)) * finer)
        if method.by_views:
            # This also refuses a scan that FBP cannot take, before any work.
            self._bands = Bands(A, **job.options)
            self._view = next(self._bands.of(slice(0, job.shape[0]))).bytes_per_view

    def _steps(self, rows: int) -> int:
        """Return the bytes of a step that sees all views, for a result of so many rows."""
        halo = 2 * sum(step.halo for step in self._job.preparation.steps)
        return 4 * self._job.preparation.sets * self._views * min(rows + halo, self._rows) * self._columns

    def __call__(self, thickness: int) -> int:
        count, lines = self._job.shape[0], self._views * self._columns
        slices = min(thickness + 2 * self.overlap, count)
        solved = slices + sum(self._job.ends)
        volume, whole = 4 * solved * math.prod(self._plane), thickness >= count
        if self._method.by_views:
            views = max(self._view, min(volume // 2, _LARGEST_BATCH))
            if self._job.preparation.sets:  # the end slabs of a cone reach the most rows
                ends = (
                    band.rows
                    for part in (slice(0, slices), slice(count - slices, count))
                    for band in self._bands.of(part)
                )
                views += 2 * self._steps(max(slices, *(rows.stop - rows.start for rows in ends)))
            return 2 * volume + views + _WEIGHTS * lines
        rows = self._job.part(slice(0, slices)).rows
        rows_read = rows.stop - rows.start + sum(self._job.repeated)
        shape = self._views, max(rows_read, slices if self.divisible else 0), self._columns
        data = 4 * math.prod(shape)
        # Beside the method's arrays: the slab being written, the one being read, and the steps'.
        others = (0 if whole else volume + data) + self._steps(shape[1])
        others += int(self._method.tables(volume, data, self._views, self._job.options))
        # The kernels' copy of the data and their tables, unless a group of slices takes their place.
        kernels = data * (self._rays if self._rays == 1 else 3 * self._rays) + _TABLES * lines * self._rays
        if slices > 1 and (group := self._method.group_bytes(self._plane, self._views, self._columns)):
            kernels = max(group + _WEIGHTS * lines - data, kernels)
        return memory_needed(self._method.holds, (solved, *self._plane), shape) + others + kernels

    def least(self) -> int:
        """Return the smallest budget that will do."""
        return min(self(self._job.shape[0]), self(1) if self.divisible else 2**62)


def plan(job: Job, budget: Budget, kept: int = 0, workers: int = 1) -> Split:
    """Return the thickest slabs that fit the budget beside `kept` bytes of results; or refuse the job.

    It also settles whether the job's steps are fitted on the way, which spares them a pass over the scan.
    """
    preparation = job.preparation
    preparation.fits_on_the_way = False
    split = _split(job, budget, kept, workers)
    if any(step.fits for step in preparation.steps):
        preparation.fits_on_the_way = True
        with suppress(MemoryError):
            other = _split(job, budget, kept, workers)
            # Only a direct method gives the same result in thinner slabs.
            thick = other.thickness * (2 if job.method.direct else 1) >= split.thickness
            if thick and other.resident and other.small == split.small:
                return other
        preparation.fits_on_the_way = False
    return split


def _split(job: Job, budget: Budget, kept: int, workers: int) -> Split:
    needs, count = Needs(job), job.shape[0]
    size_text, host = machine.size_text, budget.host - kept

    def thickest(room: float) -> int:
        if needs(count) <= room + (kept if room == host else 0):
            return count
        return bisect.bisect_right(range(1, count), room, key=needs) if needs.divisible else 0

    if not (thickness := thickest(host)):
        least = min(needs(count), needs.least() + kept)
        remedies = [
            "raise --memory (memory=)",
            *["write to a file (out=)"] * (needs.least() < least),
            "use --bin or --voxel-size",
        ]
        raise MemoryError(
            f"{job.method.name} needs at least {size_text(least)} for this scan"
            f"{'' if needs.divisible or count == 1 else ', as it cannot go by slabs here'}, "
            f"but has {size_text(budget.host)}; {', or '.join(remedies)}"
        )
    # If no slab fits the GPU, the projector splits the work for it.
    on_device, plane = thickest(budget.device), 4 * math.prod(job.shape[1:])
    thickness = min(thickness, on_device or thickness)
    small = thickness >= count and count <= max(SMALL_VOLUME // plane, _GROUPS[0]) and workers == 1
    if job.method.direct and not kept:
        thinnest = (_THINNEST_OF_STACK if needs.stack else SMALL_VOLUME) // plane
        thickness = min(thickness, max(-(-count // _SLABS), thinnest, job.method.group))
    if workers > 1 and needs.divisible:
        thickness = min(thickness, max(-(-count // (_SLABS_PER_WORKER * workers)), 2 * needs.overlap))
    if thickness < count:
        solved = thickness + 2 * needs.overlap
        group = next((group for group in _GROUPS if solved % group <= thickness // 3 and solved >= group), 1)
        thickness -= solved % (job.method.group if group == 1 and solved > job.method.group < 8 else group)
    thickness, host = min(thickness, count), host + kept * (thickness >= count)
    room = min(host, budget.device) - (8 * thickness * math.prod(job.shape[1:]) if job.method.by_views else 0)
    largest = _LARGEST_BATCH * (1 if budget.device == math.inf else 4)  # a GPU's launches want many views
    batch, spare = int(min(max(room, 1), largest)), int(min(host - needs(thickness), 2**62))
    return Split(thickness, needs.overlap, batch, spare, bool(on_device), small)
