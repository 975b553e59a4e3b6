"""The folder that the server may read and write, and nothing beyond it."""

import os
import sys
from pathlib import Path

from tomogpu.io.formats import RECORD_FILE, Record, side_file
from tomogpu.io.tiff import SUFFIXES
from tomogpu.run.resume import folder_for

# So many of a folder's entries are listed.
_LISTED = 500


class OutsideError(Exception):
    """A path leads out of the folder. It is of no kind that a reader would catch and go on from."""


class Folder:
    """The process works in it, so that a path means the same here as in the command that the page shows."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise NotADirectoryError(f"{root} is no folder")
        self.root = root.resolve()

    def enter(self) -> None:
        """Work in it from now on, and have Python refuse to follow any link in it that leads out."""
        os.chdir(self.root)
        own = tuple(os.path.join(os.path.realpath(prefix), "") for prefix in (sys.prefix, sys.base_prefix))
        root = os.path.join(self.root, "")
        # Python's own files may be links, and may lie in the folder.
        own = tuple(prefix for prefix in own if prefix.startswith(root) and prefix != root)

        def watch(event: str, arguments: tuple[object, ...]) -> None:
            if event in ("open", "os.listdir", "os.scandir") and isinstance(arguments[0], str | os.PathLike):
                path = os.path.abspath(os.fsdecode(arguments[0]))
                if path.startswith(root) and not path.startswith(own):
                    self.checked(path)

        sys.addaudithook(watch)

    def _holds(self, path: str | os.PathLike[str]) -> bool:
        return Path(os.path.realpath(self.root / path)).is_relative_to(self.root)

    def checked(self, name: object) -> Path:
        """Return a path as it was given, if it lies within the folder once all links are followed."""
        if not isinstance(name, str | os.PathLike) or not os.fspath(name):
            raise ValueError("a file's name is missing")
        if not self._holds(name):
            raise OutsideError(f"{name} lies outside the folder that tomogpu ui was started for, or links there")
        return Path(name)

    def checked_input(self, name: object) -> Path:
        """Return a scan's or a volume's path likewise. The TIFF library follows links unseen, so look for those."""
        path = self.checked(name)
        for folder in (
            (path, *(sub for sub in path.glob("*/") if sub.is_dir() and self._holds(sub))) if path.is_dir() else ()
        ):
            with os.scandir(folder) as entries:
                for link in [
                    entry for entry in entries if entry.is_symlink() and entry.name.lower().endswith(SUFFIXES)
                ]:
                    self.checked(link.path)
        return path

    def checked_output(self, name: object) -> Path:
        """Return a path likewise, if all that is written beside it lies within the folder too."""
        path = self.checked(name)
        if (self.root / path).resolve() == self.root:
            raise ValueError("the output needs a name of its own")
        unfinished = folder_for(path)
        for other in side_file(path), unfinished, *(unfinished.rglob("*") if unfinished.is_dir() else ()):
            self.checked(other)
        return path

    def listing(self, request: Record) -> Record:
        """Return a folder's entries, folders first, without hidden ones and those that lead out."""
        path = Path(os.path.relpath(self.checked(request.get("path") or ".").resolve(), self.root))
        entries = sorted(
            (entry for entry in path.iterdir() if entry.name[0] != "." and self._holds(entry)),
            key=lambda entry: (not entry.is_dir(), entry.name.casefold()),
        )
        shown = [
            {
                "name": entry.name,
                "path": entry.as_posix(),
                "folder": entry.is_dir() and not (entry / RECORD_FILE).exists(),
                "size": entry.stat().st_size if entry.is_file() else None,
            }
            for entry in entries[:_LISTED]
        ]
        return {"path": path.as_posix(), "parent": path.parent.as_posix(), "entries": shown, "count": len(entries)}
