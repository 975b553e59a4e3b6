"""Where tasks run: in this process, or on the workers of a Dask cluster."""

import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from tomogpu.common import machine
from tomogpu.common.messages import note
from tomogpu.io.lazy import LazyFrames
from tomogpu.run import plan
from tomogpu.run.slab_problems import Job

# Dask pauses a worker at 80 % of its limit, and the interpreter needs some of that.
_SHARE_OF_LIMIT = 0.5
# A task takes the worker's whole budget, its GPU and all its threads.
_ONE_AT_A_TIME = threading.Lock()


class Local:
    """Runs tasks in turn, in this process."""

    client: Any = None

    def budget(self, backend: str) -> tuple[plan.Budget, int]:
        """Return what each worker may use by default, and their number."""
        return plan.free_here(backend), 1

    def map(self, job: Job, tasks: Sequence[Callable[[Job], Any]]) -> Iterator[Any]:
        """Yield each task's result for the job, in any order."""
        return (task(job) for task in tasks)


def _offer(backend: str, dask_worker: Any) -> tuple[str, plan.Budget, float]:
    return socket.gethostname(), plan.free_here(backend), dask_worker.memory_manager.memory_limit or float("inf")


def _run(task: Callable[[Job], Any], get_job: Callable[[], Job]) -> Any:
    from distributed import get_worker

    with _ONE_AT_A_TIME, machine.at_most_threads(get_worker().state.nthreads):
        return task(get_job())


def _same(value: Any) -> Any:
    return value


class Cluster(Local):
    """Runs tasks through a Dask client, whose scheduler repeats those of a worker that dies."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def budget(self, backend: str) -> tuple[plan.Budget, int]:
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
        return plan.Budget(host, min(free.device for _, free, _ in offers)), len(offers)

    def map(self, job: Job, tasks: Sequence[Callable[[Job], Any]]) -> Iterator[Any]:
        from distributed import KilledWorker, as_completed

        # Wrapped in functions, the job is opaque to Dask. A scan in memory is sent once, not with every task.
        client, sent = self.client, partial(_same, job)
        if not isinstance(job.reader.scan.projections, LazyFrames):
            sent = client.submit(partial(_same, sent), pure=False)
        futures = as_completed(
            [client.submit(partial(_run, task), sent, pure=False) for task in tasks], loop=client.loop
        )
        try:
            for future in futures:
                yield future.result()
                future.release()
        except KilledWorker as error:
            raise RuntimeError("workers keep dying on one slab; if they run out of memory, lower --memory") from error
        finally:
            client.cancel(list(futures.futures))


@contextmanager
def connected(client: Any, scheduler: str | None) -> Iterator[Local]:
    """Give the workers of a client, or of a scheduler's address, or else this process."""
    if scheduler is None:
        if client is not None and not hasattr(client, "submit"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}; an address goes to scheduler=")
        yield Local() if client is None else Cluster(client)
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
