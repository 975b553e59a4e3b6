"""The thread pool. Every task owns its output, so results do not depend on the number of threads."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

from tomogpu.common.machine import thread_count

_Scratch = TypeVar("_Scratch")
# Below this many voxel updates, waking another thread costs more than it saves.
_SMALL = 500_000
# A share of fewer updates than this would read the volume for too little work.
_SHARE = 5e6
_SHARES_PER_THREAD = 4


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Return a pool. A forked child has none of its parent's threads, so each process has its own."""
    return ThreadPoolExecutor(workers, thread_name_prefix="tomogpu")


@contextmanager
def borrowed(spare: list[_Scratch], make: Callable[[], _Scratch]) -> Iterator[_Scratch]:
    """Give a thread some `spare` scratch arrays, or new ones if all are in use."""
    try:
        own = spare.pop()
    except IndexError:
        own = make()
    yield own
    spare.append(own)


def spread(kernel: Callable[..., None], tasks: int, work: float, *arguments: object, grain: int = 1) -> None:
    """Call ``kernel(*arguments, first, stop)`` on shares of ``range(tasks)``, on all threads.

    `work` is about the number of voxel updates in all. A share of fewer than `grain` tasks wastes the caches.
    """
    threads = 1 if work < _SMALL else thread_count()
    if threads == 1 or tasks <= 1:
        kernel(*arguments, 0, tasks)
        return
    # Long jobs are cut finer, which evens out the threads and lets Ctrl-C through.
    shares = min(tasks, max(threads * min(int(work / (threads * _SHARE)) or 1, _SHARES_PER_THREAD), int(work / 1e8)))
    shares = min(shares, max(tasks // (grain * threads), 1) * threads)
    pending = list(range(shares))[::-1]

    def drain() -> None:
        while True:
            try:
                share = pending.pop()
            except IndexError:
                return
            kernel(*arguments, tasks * share // shares, tasks * (share + 1) // shares)

    pool = _pool(os.getpid(), threads - 1)
    helpers = [pool.submit(drain) for _ in range(min(threads, shares) - 1)]
    try:
        drain()
    finally:
        pending.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
