"""Telling the user what goes on: notes of what is assumed, and the progress bar."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from tomogpu.common.machine import setting

notes = logging.getLogger("tomogpu")
EXPECTED = (ValueError, TypeError, OSError, MemoryError, RuntimeError, FloatingPointError, ImportError)
"""The errors whose text is meant for the user."""
Message = tuple[str, str]
"""``"note"`` or ``"warning"``, and its text."""
_HEARD: ContextVar[list[Message] | None] = ContextVar("heard", default=None)
_WATCHER: ContextVar[Callable[[], None]] = ContextVar("watcher", default=lambda: None)


def repeat(said: Iterable[Message]) -> bool:
    """Hand messages to whoever collects those of this thread, each once. Say whether anyone does."""
    if (heard := _HEARD.get()) is not None:
        heard += [message for message in dict.fromkeys(said) if message not in heard]
    return heard is not None


notes.addFilter(lambda record: not repeat([("note", record.getMessage())]))


@contextmanager
def collected() -> Iterator[list[Message]]:
    """Gather this thread's notes and warnings in a list, in place of showing them."""
    heard: list[Message] = []
    try:
        with setting(_HEARD, heard):
            yield heard
    finally:
        repeat(heard)


def watched(check: Callable[[], None]) -> AbstractContextManager[None]:
    """Have each step of this thread's progress call `check`, which may raise to end the work."""
    return setting(_WATCHER, check)


@contextmanager
def bar(name: str, total: int | None, unit: str, shown: bool, done: int = 0) -> Iterator[Callable[[float], object]]:
    """Give a function that counts work, beyond what is `done` already, on a bar on standard error if `shown`."""
    if not shown:
        check = _WATCHER.get()
        yield lambda work: check()
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=name, unit=unit, initial=done) as meter:
        exact = float(done)

        def advance(work: float) -> None:
            nonlocal exact
            exact += work
            meter.update(int(exact + 1e-6) - meter.n)

        yield advance


def listed(indices: Iterable[int], most: int = 12) -> str:
    """Return ascending indices as people write them: ``3, 17 to 19``."""
    runs = [
        [k for _, k in run]
        for _, run in itertools.groupby(enumerate(map(int, indices)), lambda pair: pair[1] - pair[0])
    ]
    named = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return ", ".join(named[:most]) + " and more" * (len(named) > most)
