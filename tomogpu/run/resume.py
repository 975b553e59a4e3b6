"""The folder of an unfinished output, with its record and checkpoints; and telling whether a run is the same one."""

import json
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from tomogpu import legacy
from tomogpu.common import output
from tomogpu.common.messages import warn
from tomogpu.io import volumes
from tomogpu.io.formats import Record
from tomogpu.io.scan import Scan
from tomogpu.run.problem import ScanProblem
from tomogpu.settings.hashes import digest
from tomogpu.settings.recipe import Recipe

RESUME_VERSION = 2
"""Only a run towards integers needs it. Any other is stored as version 1."""
# Checkpoints are at least this many seconds apart, and take at most this share of the time. Their distance
# grows with the run's age, up to a limit.
_SOONEST, _COST, _AGE, _LATEST = 2.0, 0.03, 0.1, 600.0
# Functions among the options that are known by their values here.
_SAMPLED = {
    "filter": lambda f: repr(np.asarray(f(np.linspace(0, 1, 65))).tolist()),
    "penalty": lambda f: np.asarray(f(np.arange(9))).tolist(),
}


class Checkpoint:
    """Keeps the state of one slab's method in an .npz file."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def load(self) -> Mapping[str, np.ndarray]:
        """Return the latest state, and start the clock."""
        self._started = time.monotonic()
        self._due = self._started + _SOONEST
        return np.load(self._path) if self._path.exists() else {}

    def offer(self, state: Iterator[tuple[str, np.ndarray]]) -> None:
        """Save the state, if it is time to."""
        if (before := time.monotonic()) < self._due:
            return
        with output.whole_file(self._path) as partial, zipfile.ZipFile(partial, "w") as archive:
            for name, array in state:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array, allow_pickle=False)
        now = time.monotonic()
        self._due = now + max(_SOONEST, (now - before) / _COST, min(_AGE * (now - self._started), _LATEST))


class Journal:
    """What has been done towards the output `path`."""

    def __init__(self, path: Path, identity: dict[str, str], scaled: bool) -> None:
        """A `scaled` volume is gathered as float32, as its scale depends on all slabs."""
        self.folder = folder_for(path)
        self.fingerprint = digest(identity)
        # A worker that outlives its run must not write into the volume of another.
        self.output = volumes.Draft(path, self.folder / f"volume-{self.fingerprint}")
        self.draft = (
            volumes.Draft(path, self.folder / f"float32-{self.fingerprint}", volumes.RAW) if scaled else self.output
        )
        self.state: Record = {"resume_version": RESUME_VERSION if scaled else 1, "identity": identity}
        self.state |= {"thickness": None, "shared": None, "done": [], "complete": False}

    def save(self, **changes: object) -> None:
        """Change the record on the disk."""
        self.state |= changes
        with output.writing(self.draft.path), output.whole_file(self.folder / "resume.json") as partial:
            partial.write_text(json.dumps(self.state))

    def side_draft(self, name: str) -> volumes.Draft:
        """Return the draft that gathers one of the method's further volumes."""
        return volumes.Draft(self.folder, self.folder / f"{name}-{self.fingerprint}", volumes.RAW)

    def checkpoint(self, slices: slice) -> Path:
        """Return where a slab's checkpoint lies."""
        return self.folder / f"checkpoint-{self.fingerprint}-{slices.start}-{slices.stop}.npz"

    def mark(self, slices: slice) -> None:
        """Note that a slab is on the disk."""
        self.save(done=[*self.state["done"], [slices.start, slices.stop]])
        self.checkpoint(slices).unlink(missing_ok=True)

    def has_checkpoints(self) -> bool:
        """Say whether a slab is partly solved."""
        return any(self.folder.glob("checkpoint-*"))

    def _holds_work(self, state: Record) -> bool:
        return bool(state.get("done") or state.get("complete") or self.has_checkpoints())

    def _take_up(self, resume: bool, overwrite: bool) -> None:
        """Go on from the record that is there, or clear the folder."""
        record, path = self.folder / "resume.json", self.draft.path
        anew = "run without --resume and with --overwrite to start anew"
        if record.exists() and (resume or not overwrite):
            try:
                found = json.loads(record.read_text())
                version, identity = found["resume_version"], found["identity"]
            except (ValueError, KeyError, TypeError):
                raise ValueError(f"{record} is damaged; {anew}") from None
            if version != (RESUME_VERSION if "dtype" in identity else 1):
                raise ValueError(
                    f"{record} has version {version}, which only a later tomogpu can write; upgrade, or {anew}"
                )
            if resume:
                own = self.state["identity"]
                if changed := sorted(name for name in own | identity if own.get(name) != identity.get(name)):
                    raise ValueError(f"cannot resume {path}: {', '.join(changed)} changed since the run began; {anew}")
                self.state = found
                if not found["complete"]:  # a scratch disk may have been purged in the meantime
                    found["done"] = [span for span in found["done"] if self.draft.has(range(*span))]
                return
            if self._holds_work(found):
                raise FileExistsError(
                    f"{self.folder} holds an unfinished run; pass --resume (resume=True) to go on with it, "
                    "or --overwrite (overwrite=True) to start anew"
                )
        self._clear()

    def _clear(self) -> None:
        for item in sorted(self.folder.iterdir(), key=lambda item: item.name != "resume.json"):
            if item.name != "lock":
                output.remove(item)


def folder_for(path: Path) -> Path:
    """Return the folder of an output's unfinished run."""
    return path.absolute().with_name(path.name + ".unfinished")


def begun(recipe: Recipe) -> Record:
    """Return the state of the unfinished run that a recipe resumes, if there is one."""
    if recipe.resume and recipe.out:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((folder_for(recipe.out) / "resume.json").read_text()))
    return {}


def with_pixels_as_begun(recipe: Recipe, scan: Scan) -> Recipe:
    """Return the recipe with square pixels, if it resumes a run in which a release took a log's pixels for such."""
    sides = np.ravel(getattr(scan.geometry, "pixel_size", ()))
    if recipe.pixel_size is not None or len(set(sides)) < 2:
        return recipe
    width = float(sides[-1])
    identity = begun(recipe).get("identity")
    is_square = isinstance(identity, dict) and identity.get("pixel_size") == digest(width)
    return replace(recipe, pixel_size=width) if is_square else recipe


def _lock(file: IO[str], path: Path) -> None:
    """Keep other runs away for as long as this process lives, where the file system can."""
    with suppress(ImportError, OSError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RuntimeError(f"another run is writing {path}") from None


@contextmanager
def opened(path: Path, identity: dict[str, str], recipe: Recipe) -> Iterator[Journal]:
    """Give the journal. Its folder stays only if the block fails after work that is worth resuming."""
    journal = Journal(path, identity, bool(recipe.dtype))
    folder = journal.folder
    if folder.exists() and not (folder.is_dir() and ((folder / "lock").exists() or not any(folder.iterdir()))):
        raise FileExistsError(f"cannot write {path}: {folder} is in the way")
    with output.writing(path):
        folder.mkdir(exist_ok=True)
        lock = (folder / "lock").open("a")
    finished = False
    with lock:
        _lock(lock, path)
        journal._take_up(recipe.resume, recipe.overwrite)
        try:
            yield journal
            finished = True
        finally:
            if finished or not journal._holds_work(journal.state):
                journal._clear()
                lock.close()
                output.remove(folder)


def holds(path: Path, fingerprint: str) -> bool:
    """Say whether `path` is the finished output of this very problem."""
    try:
        return volumes.opened(path)[1]["fingerprint"] == fingerprint
    except (OSError, ValueError, KeyError, TypeError):
        return False


def options_of_finished(recipe: Recipe) -> dict[str, object] | None:
    """Return the options of the finished volume that a recipe resumes, if there is one."""
    if recipe.resume and recipe.out:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return dict(volumes.opened(recipe.out)[1]["options"])
    return None


def identify(problem: ScanProblem) -> dict[str, str]:
    """Return a hash of each thing that the result depends on, by its name. Unfinished runs hold these hashes."""
    recipe = problem.recipe
    scan = problem.preparation.scan
    calibration = problem.preparation.calibration
    parts: dict[str, object] = {"method": recipe.method, "unit": calibration.unit}
    parts["ends"] = problem.ends if any(problem.ends) else None
    parts["margin"] = problem.outside or None
    parts |= problem.record()["geometry"] | recipe.preparation() | calibration.corrections()
    parts["response"] = True if "response" in calibration.found else None
    parts["model"] = None if problem.model == "joseph" else problem.model
    for name, value in problem.options.items():
        key = f"options[{name}]" if name in legacy.KEYWORDS or parts.get(name) is not None else name
        parts[key] = _SAMPLED[name](value) if name in _SAMPLED and callable(value) else value
    parts = {name: value for name, value in parts.items() if name != "callback" and value is not None}
    frames = {"the scan": digest([scan.projections, scan.flats, scan.darks, scan.logged])}
    identity = frames | {name: digest(value) for name, value in parts.items()}
    if recipe.resume and recipe.out:
        asked = {"model": recipe.model, "algorithm": recipe.options.get("algorithm", "auto")}
        chosen = {
            "response",
            "margin",
            *(name for name, value in asked.items() if value == "auto" and not problem.method.foreign),
        }
        unchosen = {name: value for name, value in identity.items() if name not in chosen}
        if holds(recipe.out, digest(unchosen)):  # a release finished it
            return unchosen
        released = frames | {name: digest(value, legacy.hashed_variables) for name, value in parts.items()}
        if released != identity and (begun(recipe).get("identity") == released or holds(recipe.out, digest(released))):
            text = f"{recipe.out} is from a release that did not note all the values that your functions use; if they "
            warn("resume-unverified", "overwrite", text + "have changed, pass overwrite=True in place of resume")
            return released
    return identity
