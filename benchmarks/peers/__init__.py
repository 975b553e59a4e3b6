"""The packages that we race against, one file each. To add one, copy `scikit_image.py`.

A file has the peer's ``NAME``, the ``PACKAGE`` that pip installs, and two functions. ``offers(task)`` says whether the
peer does such work, and imports nothing. ``ready(task, given)`` takes the array that we get too, and returns a `Call`.
"""

import importlib
import importlib.metadata
import pkgutil
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import pytest

from benchmarks.race import UNSTEADY, Entrant, Entry
from benchmarks.tasks import Task
from benchmarks.truth import truth_of

NOT_RACED = {
    "LEAP": "well ahead of RTK on a CPU",
    "TIGRE": "it needs a GPU",
    "TomoPy": "not on PyPI",
    "tomocupy": "it needs a GPU",
}
"""Well-known packages that have no file here, as we could not run them."""


class Call(NamedTuple):
    """Only `run` is timed. So put the data into the peer's own layout before it, and back in `as_ours`."""

    run: Callable[[], Any]
    setting: str
    """How the peer was set up, for the page."""
    as_ours: Callable[[Any], Any] = lambda result: result
    close: Callable[[], object] = lambda: None


def every() -> list[ModuleType]:
    return [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]


def version_of(peer: ModuleType) -> str | None:
    """Return None if it is not installed."""
    try:
        return importlib.metadata.version(peer.PACKAGE)
    except importlib.metadata.PackageNotFoundError:
        return None


def imported(peer: ModuleType, prepare: Callable[[], Any]) -> Any:
    """Return what `prepare` does, or skip if the peer is missing."""
    if not version_of(peer):
        pytest.skip(f"the peer {peer.NAME} is absent: pip install {peer.PACKAGE}")
    try:
        return prepare()
    except ImportError as error:
        pytest.skip(f"the peer {peer.NAME} cannot be imported: {error}")


def _entry(peer: ModuleType, task: Task) -> Entry:
    def ready(folder: Path) -> Entrant:
        truth = truth_of(task.problem)
        call = imported(peer, lambda: peer.ready(task, task.given(truth)))

        def check(result: Any) -> float:
            return task.check(truth, call.as_ours(result))

        return Entrant(call.run, check, close=call.close, facts={"setting": call.setting, "version": version_of(peer)})

    return Entry(peer.NAME, ready, "peer", task.facts | {"noise": UNSTEADY})


def rivals(task: Task) -> list[Entry]:
    """Return the side of each peer that does such work, whether it is installed or not."""
    return [_entry(peer, task) for peer in every() if peer.offers(task)]
