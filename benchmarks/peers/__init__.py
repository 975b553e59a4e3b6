"""The packages that we race against, one file each. To add one, copy `scikit_image.py`.

A file has the peer's ``NAME``, the ``PACKAGE`` that pip installs (None for a script of your own), and two functions.
``offers(task)`` says whether the peer does such work, and imports nothing. ``ready(task, given)`` returns a `Call`.

``task.kind`` is "forward", "adjoint", "fbp", or "sirt", "cgls", "tv" or "sart" with ``task.passes``. ``task.problem``
has the ``kind``, the ``beam`` and the ``grid``. `given` is the volume to project, or else the projections: float32, and
``(z, y, x)`` or ``(view, row, column)``, as the result must be. A single slice has no z and no row.
The limits within which a result counts as right are in `benchmarks/checks.py`.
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
    "LEAP": "it must be built; on a CPU it is well ahead of RTK",
    "TIGRE": "it must be built, for a GPU",
    "TomoPy": "it is not on PyPI",
    "tomocupy": "it must be built, for a GPU",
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


def check_files() -> None:
    for peer in every():
        if lacking := [name for name in ("NAME", "PACKAGE", "offers", "ready") if not hasattr(peer, name)]:
            raise pytest.UsageError(f"{peer.__file__} lacks {', '.join(lacking)}; see {__file__}")


def version_of(peer: ModuleType) -> str | None:
    """Return None if it is not installed."""
    try:
        return importlib.metadata.version(peer.PACKAGE) if peer.PACKAGE else "(local)"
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
