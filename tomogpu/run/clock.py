"""Where a run's time goes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tomogpu.common.machine import setting
from tomogpu.common.messages import note

_KINDS = ("calibrating", "reading", "preparing", "solving", "writing")
SECONDS: ContextVar[dict[str, float]] = ContextVar("seconds")
"""By kind of work. A run's threads share it, each for other kinds."""


@contextmanager
def timed(kind: str, within: str = "") -> Iterator[None]:
    """Count a block's time towards a kind of work, and not towards the one that it lies `within`."""
    start = time.perf_counter()
    yield
    seconds = SECONDS.get(defaultdict(float))
    seconds[kind] += (spent := time.perf_counter() - start)
    seconds[within] -= spent


@contextmanager
def reported() -> Iterator[None]:
    """Note the time of a whole run."""
    with setting(SECONDS, seconds := defaultdict[str, float](float)), timed("all"):
        yield
    parts = ", ".join(f"{kind} {seconds[kind]:.1f} s" for kind in _KINDS)
    note(f"the run took {seconds['all']:.1f} s: {parts} (reading and writing overlap the rest)")
