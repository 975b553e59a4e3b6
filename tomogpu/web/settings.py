"""The page's settings. They are the flags of ``tomogpu reconstruct``, as text, so the command that it shows is true."""

import json
import math
import os
import shlex
from pathlib import Path
from typing import Any

import click

from tomogpu.common.output import check_target, whole_file
from tomogpu.flags import options, values
from tomogpu.io.scan import Scan
from tomogpu.methods import METHODS
from tomogpu.run import inputs
from tomogpu.run.recipe import SETTINGS, stored_settings
from tomogpu.web.folder import Folder

# The settings that may name a file to read, and those that say where a run happens.
_FILES, _PLACE = ("flats", "darks", "angles", "prior", "recipe"), ("backend", "memory")
_COMMAND = options.reconstruction(click.Command("reconstruct"))
_FLAGS = {p.name: p for p in _COMMAND.params if isinstance(p, click.Option) and p.name not in ("quiet", "overwrite")}


def _words(name: str, text: Any) -> list[str]:
    if name not in _FLAGS or not isinstance(text, str):
        raise ValueError(f"there is no setting {name!r} that takes {text!r}")
    flag = _FLAGS[name]
    if flag.is_flag:
        return flag.opts[:1] if text == "on" else flag.secondary_opts[:1]
    return [f"{flag.opts[0]}={text}"] if text.startswith("-") else [flag.opts[0], text]


def _as_argument(path: Path) -> str:
    return os.path.join(".", path) if str(path).startswith("-") else str(path)


class Settings:
    """Some flags, parsed. Every file that they name lies within the folder."""

    def __init__(self, folder: Folder, flags: Any) -> None:
        if not isinstance(flags, dict):
            raise TypeError("the settings must be a JSON object")
        self._folder, self.words = folder, [word for name, text in flags.items() for word in _words(name, text)]
        with _COMMAND.make_context("reconstruct", list(self.words)) as context:
            self._typed = options.typed(context.params)
        stored = stored_settings(folder.checked(self._typed["recipe"]))[0] if "recipe" in self._typed else {}
        for name, value in (*stored.items(), *self._typed.items()):
            if name in _FILES and isinstance(value, str | os.PathLike):
                folder.checked(value)
        self.backend, self.memory = self._typed.get("backend", "auto"), self._typed.get("memory")
        self.recipe = options.recipe_of({name: value for name, value in self._typed.items() if name not in _PLACE})
        for file in inputs.given_files(self.recipe):
            folder.checked(file)

    def opened(self, path: Path) -> Scan:
        """Open a scan, unless it leads out of the folder, as HDF5's links and a scanner's log may."""
        scan = inputs.opened(self._folder.checked_input(path), self.recipe)
        for file in inputs.files_of(scan):
            self._folder.checked(file)
        return scan

    def arguments(self, scan: Path, output: Path, confidence: Path | None = None) -> list[str]:
        """Return the words of the command, after ``tomogpu``."""
        more = ["--confidence", _as_argument(confidence)] if confidence else []
        return ["reconstruct", _as_argument(scan), "-o", _as_argument(output), *self.words, *more]

    def shown(self, scan: Path, output: Path, confidence: Path | None = None) -> dict[str, str]:
        """Return the same run for a shell and for Python."""
        keywords = {"out": output, **self._typed} | ({"confidence": confidence} if confidence else {})
        lines = [f"    {name}={os.fspath(v) if isinstance(v, Path) else v!r},\n" for name, v in keywords.items()]
        return {
            "command": shlex.join(["tomogpu", *self.arguments(scan, output, confidence)]),
            "python": f"import tomogpu as tg\n\ntg.reconstruct(\n    {str(scan)!r},\n{''.join(lines)})",
        }


def form(request: dict[str, Any]) -> dict[str, Any]:
    """Describe each setting, and say which of them each method takes."""
    fields = [
        {
            "name": name,
            "flag": flag.opts[0],
            "help": (flag.help or "").split("  [")[0],
            "choices": ["on", "off"][: 1 + bool(flag.secondary_opts)]
            if flag.is_flag
            else getattr(flag.type, "choices", None),
            "whole": flag.type is click.INT,
            "number": flag.type in (click.INT, click.FLOAT) or name in ("center", "roll", "tilt"),
            "file": name in _FILES,
            "option": name not in (*SETTINGS, *_PLACE, "recipe"),
        }
        for name, flag in _FLAGS.items()
    ]
    taken = {
        name: [option for option in method.option_names() or () if option not in _FILES or option in method.files]
        for name, method in METHODS.items()
    }
    return {"fields": fields, "methods": taken}


def _text(name: str, value: Any) -> str | None:
    """Return a recipe's setting as its flag takes it; None if no flag can hold it."""
    if name not in _FLAGS:
        return None
    text = values.as_text(math.degrees(value) if name in ("roll", "tilt") and not isinstance(value, str) else value)
    text = text.replace(",", ":") if name in ("bounds", "range") else text
    try:
        _COMMAND.make_context("reconstruct", _words(name, text))
    except click.ClickException:
        return None
    return None if name in _FILES and not isinstance(value, str) else text


class Recipes:
    """Saves the settings as a recipe, and loads those of a recipe or of a volume."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder

    def save(self, request: dict[str, Any]) -> dict[str, Any]:
        """Write the settings. Only another recipe is ever replaced."""
        path, recipe = self._folder.checked(request.get("path")), Settings(self._folder, request.get("flags")).recipe
        check_target(path, (".json",), overwrite=True)
        if path.exists() and '"recipe_version"' not in path.read_text(errors="replace")[:40]:
            raise FileExistsError(f"{path} is no recipe, so it is not replaced; choose another name")
        if path.exists() and not request.get("overwrite"):
            return {"exists": True}
        with whole_file(path) as partial:
            partial.write_text(json.dumps(recipe.as_json(), indent=1))
        return {}

    def load(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return flags. If they cannot say all, such as a list of angles, one of them is the recipe itself."""
        stored, inherited = stored_settings(path := self._folder.checked(request.get("path")))
        texts = {name: _text(name, value) for name, value in stored.items()}
        flags = {name: text for name, text in texts.items() if text is not None}
        flags |= {"recipe": str(path)} if inherited or len(flags) < len(texts) else {}
        Settings(self._folder, flags)
        return {"flags": flags}
