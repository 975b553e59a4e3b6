"""Taking work through a device piece by piece. While it computes one, the next goes up and the last comes down."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeVar

import numpy as np

from tomogpu.backends.base import Array, Backend
from tomogpu.backends.transfers import transfers_of

_Job = TypeVar("_Job")
Inputs = Sequence[np.ndarray | None]


class Conveyor:
    """A context within which the device holds the inputs and the results of two jobs."""

    def __init__(self, device: Backend) -> None:
        self._transfers = transfers_of(device)
        self._results: list[tuple[Callable[[], np.ndarray], np.ndarray, bool]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._transfers.close()

    def deliver(self, result: Array, target: np.ndarray, add: bool = False) -> None:
        """Have a job's result written, or added, to a part of an array on the host."""
        self._results.append((self._transfers.download(result), target, add))

    def _collect(self, count: int) -> None:
        for _ in range(count):
            fetch, target, add = self._results.pop(0)
            if add:
                target += fetch()
            else:
                target[...] = fetch()

    def _sent(self, inputs: Inputs) -> list[Callable[[], Array] | None]:
        return [None if array is None else self._transfers.send(array) for array in inputs]

    def through(self, jobs: Sequence[_Job], inputs: Callable[[_Job], Inputs]) -> Iterator[tuple[_Job, list[Array]]]:
        """Yield each job with its inputs on the device. The caller queues its work, and does not wait for it."""
        coming = self._sent(inputs(jobs[0]))
        for job, following in itertools.pairwise([*jobs, None]):
            assert job is not None
            earlier = len(self._results)
            arrived = [take and take() for take in coming]
            yield job, arrived
            self._collect(earlier)
            coming = [] if following is None else self._sent(inputs(following))
            self._transfers.settle()
            arrived.clear()
        self._collect(len(self._results))
