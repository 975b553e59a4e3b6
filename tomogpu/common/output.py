"""Writing a file or a folder whole or not at all."""

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

_LEFT_BY_FILE_BROWSERS = (".DS_Store", "Thumbs.db")


class Contents(NamedTuple):
    """What a result that is a folder holds: a file that marks it, and names that match a regular expression."""

    marker: str
    pattern: str

    def allows(self, name: str) -> bool:
        """Say whether an entry of this name may be removed with the result."""
        return name in (self.marker, *_LEFT_BY_FILE_BROWSERS) or bool(re.fullmatch(self.pattern, name))


def place_of(name: str | os.PathLike[str]) -> Path:
    """Return where to write: a link's target, and ``.`` under its own name."""
    path = Path(name)
    return Path(os.path.realpath(path)) if path.is_symlink() or path.name in ("", "..") else path


def check_target(path: Path, suffixes: Iterable[str], overwrite: bool) -> None:
    """Refuse, before any work, a file that could not or should not be written."""
    check_suffix(path, path.suffix.lower(), suffixes)
    check_place(path, overwrite)


def check_suffix(path: Path, suffix: str, allowed: Iterable[str], unless: str = "") -> None:
    """Refuse a name whose `suffix` is not among those `allowed`."""
    if suffix not in allowed:
        raise ValueError(f"cannot write {path}: {unless}the name must end in {' or '.join(filter(None, allowed))}")


def check_place(path: Path, overwrite: bool, folder: Contents | None = None) -> None:
    """Refuse a place that is taken, or cannot be written to.

    A folder is replaced only by another, and only if it is empty or holds an earlier result alone.
    """
    if path.is_dir():
        names = [entry.name for entry in path.iterdir()] if folder else []
        if folder is None or (names and not (path / folder.marker).is_file()):
            raise IsADirectoryError(f"cannot write {path}: it is a folder that holds other files")
        if others := [name for name in names if not folder.allows(name)]:
            raise IsADirectoryError(f"cannot write {path}: it is a folder that also holds {others[0]}; move that away")
        overwrite = overwrite or not names
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite (overwrite=True) to replace it")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    probe = hidden(path, "probe")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise OSError(f"cannot write {path}: the folder {path.parent} is not writable ({error.strerror})") from error


def hidden(path: Path, role: str) -> Path:
    """Return an unused, hidden name beside `path`."""
    return path.absolute().with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.{role}")


def remove(path: Path) -> None:
    """Remove a file or a folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def start_flush(file: BinaryIO, size: int) -> None:
    """Start the last `size` bytes that were written on their way to the disk, so that `flush` has less to wait for."""
    if size >= 2**20 and hasattr(os, "posix_fadvise"):
        with suppress(OSError):  # it is only advice
            os.posix_fadvise(file.fileno(), file.tell() - size, size, os.POSIX_FADV_DONTNEED)


def flush(path: Path) -> None:
    """Have a file, or all files in a folder, reach the disk."""
    for written in filter(Path.is_file, path.rglob("*") if path.is_dir() else [path]):
        with written.open("r+b") as file:
            os.fsync(file.fileno())


def _fill_in_place(finished: Path, folder: Path) -> None:
    """Keep a folder that a shell stands in. Its record goes first and comes last, so it never marks a part as whole."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.suffix != ".json"):
        remove(entry)
    for entry in sorted(finished.iterdir(), key=lambda entry: entry.suffix == ".json"):
        (shutil.copytree if entry.is_dir() else shutil.copyfile)(entry, folder / entry.name)
    flush(folder)
    finished.replace(done := finished.with_name(finished.name + ".old"))
    remove(done)


def put_in_place(finished: Path, path: Path) -> None:
    """Rename a file or a folder to `path`, which it replaces."""
    if finished.is_dir() and path.is_dir() and (path.samefile(".") or os.path.ismount(path)):
        _fill_in_place(finished, path)
        return
    old = finished.with_name(finished.name + ".old")
    if finished.is_dir() and path.exists():  # a folder cannot take another's place in one step
        path.rename(old)
    finished.replace(path)
    remove(old)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Have an error of the system name `path`."""
    try:
        yield
    except OSError as error:
        if str(error).startswith("cannot write"):
            raise
        raise OSError(f"cannot write {path}: {error.strerror or f'{error}; is the disk full?'}") from error


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Give a temporary name, for a file or a folder, which becomes `path` only if the block succeeds."""
    partial = hidden(path, "partial")
    try:
        with writing(path):
            yield partial
            flush(partial)
            put_in_place(partial, path)
    finally:
        remove(partial)
