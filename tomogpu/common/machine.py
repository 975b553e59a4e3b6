"""What this process may use of the machine: cores and memory."""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from tomogpu.common import checks

_Value = TypeVar("_Value")
_THREADS: ContextVar[int | None] = ContextVar("threads", default=None)
_SPARE: ContextVar[int] = ContextVar("spare", default=2**29)
_ROOT = Path("/")
# For each version of Linux's control groups: the folder, the limit, the use, and the part of it that is file cache.
_GROUPS = {
    "": ("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def thread_count() -> int:
    """Return ``TOMOGPU_THREADS``, or else the number of cores that this process may use."""
    if text := os.environ.get("TOMOGPU_THREADS"):
        if not text.strip().isdecimal() or int(text) < 1:
            raise ValueError(f"TOMOGPU_THREADS must be a whole number of at least 1, not {text!r}")
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _THREADS.get() or cores)


@contextmanager
def setting(variable: ContextVar[_Value], value: _Value) -> Iterator[None]:
    """Give a variable this value within a block, for the calling thread."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def at_most_threads(count: int) -> AbstractContextManager[None]:
    """Lower the default of `thread_count` for the calling thread."""
    return setting(_THREADS, count)


def spare_memory() -> int:
    """Return the bytes that may go to tables that only save time."""
    return _SPARE.get()


def at_most_spare(size: int) -> AbstractContextManager[None]:
    """Lower `spare_memory` for the calling thread."""
    return setting(_SPARE, min(size, spare_memory()))


def _room_in_groups() -> Iterator[int]:
    """Yield what is left under each limit that a container or a batch system has set."""
    listing = _ROOT / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, name = line.split(":", 2)
        if found := _GROUPS.get("memory" if "memory" in controllers.split(",") else controllers):
            mount, limit, use, cache = found
            for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
                folder = _ROOT / "sys/fs/cgroup" / mount / group
                with suppress(OSError, ValueError):  # no such file, or "max"
                    stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    used = int((folder / use).read_text()) - sum(int(stats.get(key, 0)) for key in cache)
                    yield max(int((folder / limit).read_text()) - used, 0)


def free_memory() -> int:
    """Return how many more bytes this process can take."""
    import psutil

    return min([psutil.virtual_memory().available, *_room_in_groups()])


def parse_size(name: str, value: object) -> int:
    """Return the bytes of a number, or of a text such as ``"2GB"`` or ``"512 MiB"``."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
        if not match:
            raise ValueError(f"{name} must be a size such as 2GB or 512MiB, not {value!r}")
        value = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
    return int(checks.between(name, value, 1))


def size_text(size: float) -> str:
    """Return a number of bytes as people read it, rounded up."""
    unit, name = next(((2**k, n) for k, n in ((30, "GiB"), (20, "MiB")) if size >= 2**k), (2**10, "KiB"))
    return f"{-(-10 * size // unit) / 10:.1f} {name}"
