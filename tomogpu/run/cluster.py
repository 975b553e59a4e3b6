"""Where tasks run: in this process, or on the workers of a Dask cluster."""

import math
import socket
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from tomogpu import backends
from tomogpu.common import events, machine
from tomogpu.common.messages import note
from tomogpu.io.lazy import LazyFrames
from tomogpu.run.clock import SECONDS
from tomogpu.run.plan import RunPlan

if TYPE_CHECKING:
    from distributed import Client, Worker

_Value = TypeVar("_Value")
# The share of the free memory that is planned with.
_SHARE = 0.8
# Dask pauses a worker at 80 % of its limit, and the interpreter needs some of that.
_SHARE_OF_LIMIT = 0.5
# A task takes the worker's whole budget, its GPU and all its threads.
_ONE_AT_A_TIME = threading.Lock()


class Budget(NamedTuple):
    """The bytes that one process may use, and how many such processes there are."""

    host: float
    device: float = math.inf
    workers: int = 1


class Local:
    """Runs tasks in turn, in this process."""

    client: "Client" = None

    def budget(self, backend: str) -> Budget:
        """Return what may be used by default."""
        return Budget(_SHARE * machine.free_memory(), _SHARE * backends.select(backend).room())

    def map(self, plan: RunPlan, tasks: Sequence[Callable[[RunPlan], _Value]]) -> Generator[_Value, None, None]:
        """Yield each task's result for the plan, in any order."""
        return (task(plan) for task in tasks)


LOCAL = Local()


def _offer(backend: str, dask_worker: "Worker") -> tuple[str, Budget, float]:
    return socket.gethostname(), LOCAL.budget(backend), dask_worker.memory_manager.memory_limit or math.inf


def _run(task: Callable[[RunPlan], object], get_plan: Callable[[], RunPlan]) -> tuple[object, ...]:
    """Return a task's result, with its notes and warnings and its seconds, for the client to pass on."""
    from distributed import get_worker

    with (
        _ONE_AT_A_TIME,
        machine.at_most_threads(get_worker().state.nthreads),
        machine.setting(SECONDS, defaultdict(float)),
        events.collected() as heard,
    ):
        return task(get_plan()), heard, SECONDS.get()


def _same(value: _Value) -> _Value:
    return value


class Cluster(Local):
    """Runs tasks through a Dask client, whose scheduler repeats those of a worker that dies."""

    def __init__(self, client: "Client") -> None:
        self.client = client

    def budget(self, backend: str) -> Budget:
        if not self.client.nthreads():
            note("waiting for a worker to join the cluster")
            self.client.wait_for_workers(1)
        answers = list(self.client.run(_offer, backend, on_error="return").values())
        if not (offers := [answer for answer in answers if not isinstance(answer, BaseException)]):
            raise RuntimeError(
                f"no worker of the cluster can run the job: {answers[0] if answers else 'all have left'}"
            )
        sharing = Counter(host for host, _, _ in offers)
        host = min(min(free.host / sharing[name], _SHARE_OF_LIMIT * limit) for name, free, limit in offers)
        return Budget(host, min(free.device for _, free, _ in offers), len(offers))

    def map(self, plan: RunPlan, tasks: Sequence[Callable[[RunPlan], _Value]]) -> Generator[_Value, None, None]:
        from distributed import KilledWorker, as_completed

        # Wrapped in functions, the plan is opaque to Dask. A scan in memory is sent once, not with every task.
        sent = partial(_same, plan)
        if not isinstance(plan.problem.preparation.scan.projections, LazyFrames):
            sent = self.client.submit(partial(_same, sent), pure=False)
        futures = as_completed(
            [self.client.submit(partial(_run, task), sent, pure=False) for task in tasks], loop=self.client.loop
        )
        try:
            for future in futures:
                result, heard, seconds = future.result()
                for kind, spent in seconds.items():
                    SECONDS.get(defaultdict(float))[kind] += spent
                for event in heard:
                    events.emit(event)
                yield result
                future.release()
        except KilledWorker as error:
            raise RuntimeError("workers keep dying on one slab; if they run out of memory, lower --memory") from error
        finally:
            self.client.cancel(list(futures.futures))


@contextmanager
def connected(client: "Client", scheduler: str | None) -> Iterator[Local]:
    """Give the workers of a client, or of a scheduler's address, or else this process."""
    if scheduler is None:
        if client is not None and not hasattr(client, "submit"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}; an address goes to scheduler=")
        yield LOCAL if client is None else Cluster(client)
        return
    if client is not None:
        raise ValueError("give client or scheduler, not both")
    try:
        from distributed import Client
    except ImportError:
        raise RuntimeError("a cluster needs Dask; install tomogpu with the extra [cluster]") from None
    try:
        own = Client(scheduler, timeout=10, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {scheduler}; is `dask scheduler` running there?") from error
    with own:
        yield Cluster(own)
