"""How a problem is to be cut, and what a strategy that makes its parts is given and gives."""

from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomogpu.run.problem import Result, ScanProblem
from tomogpu.run.resume import Checkpoint


class Slab(NamedTuple):
    """Finished slices."""

    slices: slice
    fetch: Callable[[], Result]
    """Returns what the method gives for them, on the host. It is called on another thread."""
    repairs: np.ndarray
    """The count of repaired pixels in each row of the scan that was read."""


class Task(NamedTuple):
    """Some slabs to make, in one process."""

    slabs: list[slice]
    checkpoints: Mapping[int, Checkpoint]
    """Each slab's, by its first slice; or none."""
    advance: Callable[[float], object] = lambda slices: None
    """Is told how many more slices' worth of work is done."""
    own_bar: bool = False
    """Whether the method shows its own bar."""
    wait: Callable[[], None] = lambda: None
    """Returns once the slab before is written, and its memory free."""


Slabs = Generator[Slab, None, None]


@dataclass(frozen=True, eq=False)
class RunPlan:
    """A problem, with the way to make it."""

    problem: ScanProblem
    strategy: Callable[["RunPlan", Task], Slabs]
    thickness: int
    """The most slices in a slab, without the overlap."""
    overlap: int = 0
    batch: int = 0
    """The bytes for the views that are read at a time."""
    spare: int = 0
    """The bytes of the host's budget that a slab leaves."""
    resident: bool = True
    """Whether a slab's problem fits the GPU, if there is one."""
    small: bool = False
    """Whether the volume is small, and could be made in one piece."""
    stored: bool = False
    """Whether the strategy keeps its arrays on a disk or on the workers."""
    reads: bool = True
    """Whether the strategy needs the scan."""

    @property
    def by_slabs(self) -> bool:
        """Whether it is solved as several problems."""
        return self.thickness < self.problem.shape[0]

    @property
    def in_one_piece(self) -> bool:
        """Whether it is solved at once, in memory."""
        return not (self.by_slabs or self.stored)

    def slabs(self, done: Iterable[tuple[int, int]]) -> list[slice]:
        """Return the slabs that are left after the ranges that are `done`."""
        edges = [0, *(edge for span in sorted(done) for edge in span), self.problem.shape[0]]
        gaps = zip(edges[::2], edges[1::2], strict=True)
        return [
            slice(z, min(z + self.thickness, stop)) for first, stop in gaps for z in range(first, stop, self.thickness)
        ]
