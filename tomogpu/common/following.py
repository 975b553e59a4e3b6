"""Giving a run's events to a user's function, and to a file of JSON lines."""

import inspect
import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path

from tomogpu.common.events import Event, Listener, followed
from tomogpu.common.output import writing

LINE_START = '{"version": '
"""How every event's line begins."""


def _check_file(path: Path, others: Iterable[object]) -> None:
    """Only a log of events is replaced, so that no input can be. A pipe or a terminal holds nothing."""
    if os.path.realpath(path) in [os.path.realpath(name) for name in others if isinstance(name, str | os.PathLike)]:
        raise ValueError(f"the events need a file of their own, but {path} serves this run for something else")
    if path.is_file():
        with path.open("rb") as file:
            line = file.readline(2**16).decode(errors="replace")
        if line and not (line.startswith(LINE_START) and '"kind": ' in line):
            raise FileExistsError(f"{path} holds no events, so --events (events=) does not replace it")


@contextmanager
def following(
    on_event: Listener | None, events: str | os.PathLike[str] | None, others: Iterable[object]
) -> Iterator[None]:
    """Within the block, which is one whole run, tell both. With ``"-"``, standard output gets nothing but events.

    `others` are the run's other arguments, of which none may name the same file.
    """
    if not (on_event is None or callable(on_event)) or inspect.iscoroutinefunction(on_event):
        raise TypeError(f"on_event must be a plain function of one event, not {on_event!r}")
    if not isinstance(events, str | os.PathLike | None):
        raise TypeError(f'events must be a path or "-", not {events!r}; a function goes to on_event=')
    with ExitStack() as stack:
        file = sys.stdout
        if events == "-":
            stack.enter_context(redirect_stdout(sys.stderr))
        elif events is not None:
            _check_file(path := Path(events), others)
            with writing(path):
                file = stack.enter_context(path.open("w", encoding="ascii"))

        def tell(event: Event) -> None:
            if events is not None:
                print(json.dumps(event.as_dict()) + "\n", end="", file=file, flush=True)
            if on_event is not None:
                on_event(event)

        with followed(tell):
            yield
