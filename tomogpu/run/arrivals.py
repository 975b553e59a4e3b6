"""Reconstructing every scan that arrives in a folder, each once, with one recipe."""

import json
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogpu.common import events, messages
from tomogpu.common.output import whole_file
from tomogpu.io import formats, load, names
from tomogpu.io.assembly import stamp_of
from tomogpu.io.outputs import Outputs
from tomogpu.io.reading import Reading
from tomogpu.run.chain import run
from tomogpu.settings.hashes import digest
from tomogpu.settings.recipe import OUTPUTS, Recipe

LEDGER_VERSION = 1
LEDGER = ".tomogpu-each.json"
# In seconds: between two looks, and for which a scan must stay the same.
_POLL = 0.5
_QUIET = 3.0
# Where nothing tells how many views will come, it must stay so for so many times its longest pause too.
_PAUSES = 3
# The share of the time in which finished scans are looked at for a change. They may have a million files.
_SHARE_FOR_FINISHED = 0.05
_TEMPORARY = {".tmp", ".temp", ".part", ".partial", ".unfinished"}


class _State(NamedTuple):
    stamp: str
    pause: float
    """The longest time between two of its files, in seconds."""


def _state(path: Path) -> _State | None:
    """Return None if it holds no file, or changes at this moment."""
    try:
        files = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
        stamps = [(str(file.relative_to(path)), *stamp_of(file)) for file in files if file.name[0] != "."]
    except OSError:
        return None
    pause = np.diff(sorted(stamp[2] for stamp in stamps)).max(initial=0) / 1e9
    return _State(digest(stamps), float(pause)) if stamps else None


def _stem(path: Path) -> str:
    return path.name if path.is_dir() else formats.stem_of(path)


class Ledger:
    """Which scans were begun, as they were then, and which of them are done."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / LEDGER
        self.scans: dict[str, dict[str, object]] = {}
        if not self._path.exists():
            return
        try:
            found = json.loads(self._path.read_text())
            version, self.scans = found["ledger_version"], dict(found["scans"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self._path} is damaged; delete it, and the finished volumes are recognised") from None
        if version != LEDGER_VERSION:
            raise ValueError(f"{self._path} has version {version}, which only a later tomogpu can write")

    def mark(self, name: str, stamp: str, done: bool) -> None:
        """Change it on the disk."""
        self.scans[name] = {"stamp": stamp, "done": done}
        with whole_file(self._path) as partial:
            partial.write_text(json.dumps({"ledger_version": LEDGER_VERSION, "scans": self.scans}))


class Arrivals:
    """The scans in `folder`. Each one's volume is named as the recipe's output, with its own name for the stem."""

    def __init__(self, folder: Path, recipe: Recipe, count: int | None, patience: float) -> None:
        assert recipe.out
        self._folder = folder
        self._recipe = recipe
        self._out = recipe.out
        self._count = count
        self._patience = patience
        self._ledger = Ledger(recipe.out.parent)
        self._seen: dict[Path, tuple[_State, float]] = {}
        self._resting: dict[Path, float] = {}
        """Until when each finished scan is not looked at."""
        self.failed: dict[str, str] = {}
        """The stamps of those that failed. They are tried again once they change."""
        self.changed = time.monotonic()
        self.is_waiting = False

    def _entries(self) -> Iterator[Path]:
        suffixes = set(formats.readable()) - set(formats.suffixes_as("log")) - {".png"}
        given = {file.resolve() for file in self._recipe.files}
        for path in sorted(self._folder.iterdir()):
            is_ours = path.resolve() in (*given, *self._out.resolve().parents)
            is_scan = path.is_dir() or formats.suffix_of(path) in suffixes
            is_reference = names.role(path.stem) and names.only_role(path.stem, "")
            is_temporary = path.name.startswith((".", "~")) or bool(_TEMPORARY & set(path.suffixes))
            if is_scan and not (is_ours or is_reference or is_temporary):
                yield path

    def _is_whole(self, path: Path, state: _State, quiet: float) -> bool:
        if quiet < _QUIET or quiet >= self._patience:
            return quiet >= max(self._patience, _QUIET)
        try:
            with events.relayed(lambda event: None):
                scan = load.open_scan(path, Reading(self._recipe.layout, self._recipe.dataset))
        except messages.EXPECTED as error:  # a folder may hold only its flats so far
            return not path.is_dir() and "is writing it" not in str(error) and "no frame yet" not in str(error)
        if scan.context.unclosed or len(scan.projections) < (self._count or 0):
            return False
        return bool(self._count or quiet >= _PAUSES * state.pause)

    def ready(self) -> Iterator[tuple[Path, str]]:
        """Yield each scan that is whole and not done, with its stamp."""
        seen, self._seen, self.is_waiting = self._seen, {}, False
        entries = list(self._entries())
        for path in entries:
            begun = time.monotonic()
            if begun < self._resting.get(path, 0) or not (state := _state(path)):
                continue
            is_done = self._ledger.scans.get(path.name) == {"stamp": state.stamp, "done": True}
            if is_done or self.failed.get(path.name) == state.stamp:
                self._resting[path] = begun + (time.monotonic() - begun) * len(entries) / _SHARE_FOR_FINISHED
                continue
            if path not in seen or seen[path][0] != state:
                seen[path] = state, time.monotonic()
                self.changed = time.monotonic()
            self._seen[path] = seen[path]
            if self._is_whole(path, state, time.monotonic() - seen[path][1]):
                yield path, state.stamp
            else:
                self.is_waiting = True

    def _recipe_for(self, path: Path, stamp: str) -> Recipe:
        stem = _stem(path)
        recipe = self._recipe

        def named(target: Path) -> Path:
            return target.with_name(target.name.replace("*", stem))

        beside: dict[str, Any] = {name: named(vars(recipe)[name]) for name in OUTPUTS if vars(recipe)[name]}
        volumes = {name: named(target) for name, target in recipe.volumes.items()}
        # A volume that we made of this scan, as it was before a change, is ours to replace.
        before = self._ledger.scans.get(path.name)
        anew = recipe.overwrite if before is None else before["stamp"] != stamp
        return replace(recipe, out=named(self._out), volumes=volumes, resume=not anew, overwrite=anew, **beside)

    def _check_name(self, path: Path) -> None:
        for name in self._ledger.scans:
            if name != path.name and _stem(self._folder / name).lower() == _stem(path).lower():
                raise FileExistsError(f"its volume would replace that of {name}; rename the scan")

    def tell_what_is_done(self) -> None:
        """Say why some scans are passed over."""
        if done := [path for path in self._entries() if self._ledger.scans.get(path.name, {}).get("done")]:
            messages.note(
                f"{len(done)} of the scans had a volume made before, and get none unless they change; "
                f"to make all anew, delete {self._out.parent / LEDGER} and pass --overwrite"
            )

    def reconstruct(self, path: Path, stamp: str, report: Callable[[Recipe, Outputs], None]) -> None:
        """Make one scan's volume, or warn that it has failed."""
        recipe = self._recipe_for(path, stamp)
        is_free = recipe.overwrite or not any(target.exists() for target in recipe.targets().values())
        try:
            self._check_name(path)
            if is_free and not recipe.overwrite:
                self._ledger.mark(path.name, stamp, done=False)
            named = events.relayed(lambda event: replace(event, text=f"{path.name}: {event.text}"))
            with named, events.followed(lambda event: None):
                outputs = run(path, recipe)
            self._ledger.mark(path.name, stamp, done=True)
        except Exception as error:  # whatever one scan does, the next must not suffer
            self.failed[path.name] = stamp
            messages.warn("scan-failed", None, f"{path.name} has no volume: {error or type(error).__name__}")
        else:
            self.failed.pop(path.name, None)
            for name, target in recipe.targets().items():
                events.emit(events.Event("output", name, path=str(target)))
            report(recipe, outputs)
        self.changed = time.monotonic()


def watch_each(arrivals: Arrivals, timeout: float, report: Callable[[Recipe, Outputs], None]) -> None:
    """Go on until nothing has come for `timeout` seconds."""
    arrivals.tell_what_is_done()
    while True:
        for path, stamp in arrivals.ready():
            arrivals.reconstruct(path, stamp, report)
        if not arrivals.is_waiting and time.monotonic() - arrivals.changed > timeout:
            break
        time.sleep(_POLL)
    if arrivals.failed:
        raise RuntimeError(f"these scans have no volume: {', '.join(arrivals.failed)}")
