"""Telling the user what goes on: notes of what is assumed, warnings of what is doubtful, and progress."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from tomogpu.common.events import Event, emit, relayed

EXPECTED = (ValueError, TypeError, OSError, MemoryError, RuntimeError, FloatingPointError, ImportError)
"""The errors whose text is meant for the user."""


def begin(stage: str) -> None:
    """Say that a stage of a run begins."""
    emit(Event("stage", stage))


def note(text: str) -> None:
    """Say what is certain."""
    emit(Event("note", text=text))


def warn(code: str, setting: str | None, text: str) -> None:
    """Say what may make the result wrong.

    Programs rely on the `code`, which ``docs/events.md`` lists. `setting` is the keyword that would cure it, if any.
    """
    emit(Event("warning", text=text, code=code, setting=setting))


def without_warnings() -> AbstractContextManager[None]:
    """Drop the warnings of a block whose result the user never sees."""
    return relayed(lambda event: None if event.kind == "warning" else event)


@contextmanager
def bar(name: str, total: int | None, unit: str, shown: bool, done: int = 0) -> Iterator[Callable[[float], object]]:
    """Give a function that counts work beyond what is `done` already: as events, and on standard error if `shown`."""
    with ExitStack() as stack:
        meter = None
        if shown:
            from tqdm import tqdm

            meter = stack.enter_context(tqdm(total=total, desc=name, unit=unit, initial=done))
        exact: float = done

        def advance(work: float) -> None:
            nonlocal exact
            exact += work
            if meter is not None:
                meter.update(int(exact + 1e-6) - meter.n)
            emit(Event("progress", name, done=round(exact, 6), total=total, unit=unit))

        advance(0)
        yield advance


def listed(indices: Iterable[int], most: int = 12) -> str:
    """Return ascending indices as people write them: ``3, 17 to 19``."""
    runs = [
        [k for _, k in run]
        for _, run in itertools.groupby(enumerate(map(int, indices)), lambda pair: pair[1] - pair[0])
    ]
    named = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return ", ".join(named[:most]) + (" and more" if len(named) > most else "")
