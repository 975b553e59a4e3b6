"""Blocks that stay on the workers of a Dask cluster. Pieces pass from worker to worker."""

import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.backends.blocks.pools import Piece, Pool, Task, fetched, keep
from tomogpu.backends.blocks.stores import Disk, Memory
from tomogpu.common import machine

# On a worker: the store of each run.
_STORES: dict[str, Memory] = {}
# The seconds between two looks at whether all workers are still there.
_PATIENCE = 1.0


def _begin(run: str, folder: Path | None) -> None:
    _STORES[run] = Memory() if folder is None else Disk(folder)


def _end(run: str) -> None:
    if store := _STORES.pop(run, None):
        store.close()


def _sent(run: str, pieces: Callable[[], list[Piece]]) -> list[np.ndarray]:
    return [fetched(_STORES[run], piece).copy() for piece in pieces()]


def _work(run: str, orders: Callable[[], Any], *received: list[np.ndarray]) -> list[Any]:
    """Do a worker's tasks. Each piece of another worker is named by its place among those that were `received`."""
    from distributed import get_worker

    (tasks, gone), store, values = orders(), _STORES[run], []
    for key in gone:
        store.drop(key)
    with machine.at_most_threads(get_worker().state.nthreads):
        for task, sources in tasks:
            given = zip(task.pieces, sources, strict=True)
            value, blocks = task.function(*(received[at[0]][at[1]] if at else fetched(store, p) for p, at in given))
            keep(store, task.results, blocks)
            values.append(value)
    return values


class Workers(Pool):
    """Blocks on the workers of a Dask client, each of which keeps a run of neighbours: in memory, or in a `folder`."""

    def __init__(self, count: int, room: float, folder: Path | None, client: Any) -> None:
        self._client, self._addresses = client, sorted(client.nthreads())
        self._runs = {address: uuid.uuid4().hex for address in self._addresses}
        super().__init__(count, room, folder)  # type: ignore[arg-type]

    def _open(self, folder: Path) -> None:
        self._await([self._submit(address, _begin, folder) for address in self._addresses])

    def _owner(self, block: int) -> str:
        return self._addresses[block * len(self._addresses) // self.count]

    def _submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():  # the scan's blocks are sent once, and are meant to be large
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, self._runs[address], *arguments, workers=[address], pure=False)

    def _await(self, futures: list[Any]) -> list[Any]:
        """Wait for tasks. Those of a worker that has died would wait for ever, as its blocks are gone."""
        from distributed import wait

        while True:
            with suppress(TimeoutError):
                wait(futures, _PATIENCE)
                if all(future.status == "finished" for future in futures):
                    return futures
            if lost := set(self._addresses) - set(self._client.nthreads()):
                self._client.cancel(futures)
                raise RuntimeError(
                    f"the worker {min(lost)} has left with its blocks; go on from the last checkpoint with --resume"
                )
            for future in futures:
                if future.status in ("error", "cancelled"):
                    future.result()

    def run(self, tasks: Sequence[Task]) -> list[Any]:
        own: dict[str, list[Any]] = {address: [] for address in self._addresses}
        wanted: dict[str, dict[str, list[Piece]]] = {address: {} for address in self._addresses}
        for task in tasks:
            here, sources = self._owner(task.block), list[tuple[int, int] | None]()
            for piece in task.pieces:
                if (there := self._owner(piece.block)) != here:
                    wanted[here].setdefault(there, []).append(piece)
                sources.append(
                    None if there == here else (list(wanted[here]).index(there), len(wanted[here][there]) - 1)
                )
            own[here].append((task, sources))
        # A worker sends what its neighbours need before it starts on its own tasks, which may change those blocks.
        sent = {
            here: [self._submit(there, _sent, _Opaque(pieces)) for there, pieces in wanted[here].items()]
            for here in own
        }
        self._await([parcel for some in sent.values() for parcel in some])
        gone = self._gone()
        working = [self._submit(here, _work, _Opaque((own[here], gone)), *sent[here]) for here in own]
        done = self._client.gather(self._await(working))
        values = {here: iter(some) for here, some in zip(own, done, strict=True)}
        return [next(values[self._owner(task.block)]) for task in tasks]

    def close(self) -> None:
        with suppress(OSError, RuntimeError):
            for address in set(self._addresses) & set(self._client.nthreads()):
                self._client.run(_end, self._runs[address], workers=[address])


class _Opaque:
    """Hides a value from Dask, which would search it for tasks."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value
