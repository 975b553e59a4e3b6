"""One stream of events, which the log, the record, the browser and a user's program all listen to."""

import logging
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from tomogpu.common.machine import setting

EVENT_VERSION = 1
_ATTRIBUTES = {
    "stage": ("name",),
    "progress": ("name", "done", "total", "unit", "share"),
    "note": ("text",),
    "warning": ("code", "setting", "text"),
    "output": ("name", "path"),
    "end": ("status", "text"),
}
_MESSAGES = ("note", "warning")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True)
class Event:
    """Something that happened in a run. An attribute that its kind does not have is None.

    Attributes
    ----------
    kind
        ``"stage"``, ``"progress"``, ``"note"``, ``"warning"``, ``"output"`` or ``"end"``. Later releases may add kinds.
    name
        Of the stage that begins, of the work that advances, or of the output.
    text
        A note, a warning, or why the run ended early. It is for people, and may be reworded.
    code, setting
        What a warning is about, as a word that stays; and the keyword that would cure it, if one can.
    done, total, unit
        How far that work is. `total` is None if it is not known.
    share
        How much of the whole volume is solved, from 0 to 1. It never falls, and is None in work that comes before.
    path
        The file that is now whole.
    status
        How the run ended: ``"done"``, ``"stopped"`` or ``"failed"``.
    """

    kind: str
    name: str | None = None
    text: str | None = None
    code: str | None = None
    setting: str | None = None
    done: float | None = None
    total: float | None = None
    unit: str | None = None
    share: float | None = None
    path: str | None = None
    status: str | None = None

    def as_dict(self) -> dict[str, object]:
        """Return the format's ``version`` and the attributes of its kind, as ``--events`` writes them."""
        own = {name: vars(self)[name] for name in _ATTRIBUTES[self.kind]}
        return {"version": EVENT_VERSION, "kind": self.kind} | own


Listener = Callable[[Event], object]


class _Run(NamedTuple):
    warned: dict[Event, None]
    shown: dict[Any, Any]


_RUN: ContextVar[_Run | None] = ContextVar("run", default=None)


def warnings_of_run() -> list[Event]:
    """Return those that the present run has given so far."""
    return list(run.warned) if (run := _RUN.get()) else []


def show(event: Event) -> None:
    """Log a note, and issue a warning, which points at the first caller outside this package."""
    if event.kind == "note":
        logging.getLogger("tomogpu").info(event.text)
    if event.kind == "warning":
        frame = sys._getframe()
        while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, "<string>")):
            frame = frame.f_back
        # Python shows a text once for each line of code. With a memory of its own, each run in a loop shows its own.
        run = _RUN.get()
        shown = run.shown if run else frame.f_globals.setdefault("__warningregistry__", {})
        place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "<string>")
        warnings.warn_explicit(str(event.text), UserWarning, *place, registry=shown)


_LISTENERS: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=(show,))


def emit(event: Event) -> None:
    """Tell this thread's listeners. One that raises ends the work."""
    for listener in _LISTENERS.get():
        listener(event)


def listening(listener: Listener, shown: bool = True) -> AbstractContextManager[None]:
    """Add a listener within a block. Unless they are `shown`, notes and warnings go to listeners alone."""
    others = (other for other in _LISTENERS.get() if shown or other is not show)
    return setting(_LISTENERS, (listener, *others))


def relayed(change: Callable[[Event], Event | None]) -> AbstractContextManager[None]:
    """Within a block, tell the listeners what `change` makes of each event, unless that is None."""
    outer = _LISTENERS.get()

    def relay(event: Event) -> None:
        if changed := change(event):
            with setting(_LISTENERS, outer):
                emit(changed)

    return setting(_LISTENERS, (relay,))


@contextmanager
def collected(shown: bool = False) -> Iterator[list[Event]]:
    """Gather a block's notes and warnings, each once."""
    heard: list[Event] = []

    def hear(event: Event) -> None:
        if event.kind in _MESSAGES and event not in heard:
            heard.append(event)

    with listening(hear, shown):
        yield heard


class _Stop(BaseException):
    """Carries a follower's error past all code that would catch it, or reword it."""


@contextmanager
def followed(follower: Listener) -> Iterator[None]:
    """Tell a user's function of a whole run: one event at a time, each warning once, and last of all the end.

    Of a run within a run, the outer one hears only notes and warnings; and nothing of one that its follower starts.
    """
    outer = _LISTENERS.get()
    lock = threading.RLock()
    warned: dict[Event, None] = {}

    def tell(event: Event) -> None:
        with lock:
            if event in warned:
                return
            if event.kind == "warning":
                warned[event] = None
            try:
                with setting(_LISTENERS, outer):
                    follower(event)
            except Exception as error:
                raise _Stop(error) from None

    try:
        messages = relayed(lambda event: event if event.kind in _MESSAGES else None)
        with setting(_RUN, _Run(warned, {})), messages, listening(tell):
            yield
    except BaseException as raised:
        error = raised.args[0] if isinstance(raised, _Stop) else raised
        status = "failed" if isinstance(raised, Exception) else "stopped"
        text = (str(error) or type(error).__name__) if isinstance(error, Exception) else "it was interrupted"
        with suppress(Exception):
            follower(Event("end", status=status, text=text))
        if error is raised:
            raise
        raise error from error.__cause__
    follower(Event("end", status="done"))
