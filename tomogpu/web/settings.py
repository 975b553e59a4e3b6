"""The page's settings. They are the flags of ``tomogpu reconstruct``, as text, so the command that it shows is true."""

import json
import os
import shlex
from pathlib import Path

import click

from tomogpu.calibrate.source import Source, given_files, open_source
from tomogpu.common.output import check_target, whole_file
from tomogpu.flags import LINES, RECONSTRUCTION, option, typed
from tomogpu.io.formats import Record
from tomogpu.methods import METHODS
from tomogpu.settings.forms import TEXT
from tomogpu.settings.keywords import recipe_of, stored_in
from tomogpu.settings.recipe import OPTIONS
from tomogpu.web.folder import Folder

# The viewer has no axis of time.
_LEFT_OUT = "quiet", "overwrite", "time_window", "time_step"
_FLAGS = {name: option(name) for name in RECONSTRUCTION if name not in _LEFT_OUT}
_FORMS = {name: LINES[name].form or TEXT for name in _FLAGS}
_COMMAND = click.Command("reconstruct", params=list(_FLAGS.values()))
_GROUPS = {"open": "Reading", "calibrate": "Geometry", "correct": "Corrections"}


def _words(name: str, text: object) -> list[str]:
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

    def __init__(self, folder: Folder, flags: object) -> None:
        if not isinstance(flags, dict):
            raise TypeError("the settings must be a JSON object")
        self._folder = folder
        self.words = [word for name, text in flags.items() for word in _words(name, text)]
        with _COMMAND.make_context("reconstruct", list(self.words)) as context:
            self.typed = typed(context.params)
        stored = stored_in(folder.checked(self.typed["recipe"]))[:2] if "recipe" in self.typed else ()
        for name, value in (item for given in (*stored, self.typed) for item in given.items()):
            if name in _FORMS and _FORMS[name].file and isinstance(value, str | os.PathLike):
                folder.checked(value)
        self.recipe = recipe_of(self.typed)
        for file in given_files(self.recipe):
            folder.checked(file)

    def opened(self, path: Path) -> Source:
        """Open a scan, unless it leads out of the folder, as HDF5's links and a scanner's log may."""
        source = open_source(self._folder.checked_input(path), self.recipe)
        for file in source.inputs:
            self._folder.checked(file)
        return source

    def arguments(self, scan: Path, output: Path, confidence: Path | None) -> list[str]:
        """Return the words of the command, after ``tomogpu``."""
        more = ["--confidence", _as_argument(confidence)] if confidence else []
        return ["reconstruct", _as_argument(scan), "-o", _as_argument(output), *self.words, *more]


def command(folder: Folder, request: Record) -> Record:
    """Return the command and the Python that make the whole volume."""
    scan = folder.checked(request.get("scan"))
    output = folder.checked_output(request.get("output"))
    confidence = folder.checked_output(request["confidence"]) if request.get("confidence") else None
    settings = Settings(folder, request.get("flags"))
    keywords = {"out": output, **settings.typed} | ({"confidence": confidence} if confidence else {})
    lines = [f"    {name}={os.fspath(v) if isinstance(v, Path) else v!r},\n" for name, v in keywords.items()]
    return {
        "command": shlex.join(["tomogpu", *settings.arguments(scan, output, confidence)]),
        "python": f"import tomogpu as tg\n\ntg.reconstruct(\n    {str(scan)!r},\n{''.join(lines)})",
    }


def form(request: Record) -> Record:
    """Describe each setting, and say which of them each method takes."""
    fields = [
        {
            "name": name,
            "flag": _FLAGS[name].opts[0],
            "help": line.help.split("  [")[0],
            "label": line.label or name.replace("_", " ").capitalize(),
            "hint": line.hint,
            "group": _GROUPS.get(line.stage, "Output") if line.group is None else line.group,
            "choices": form.choices and list(form.choices),
            "whole": form.whole,
            "number": form.number,
            "file": form.file,
            "option": name in OPTIONS,
        }
        for name, form in _FORMS.items()
        if (line := LINES[name])
    ]
    files = {name for method in METHODS.values() for name in method.files}
    taken = {
        name: [option for option in method.option_names() if option not in files or option in method.files]
        for name, method in METHODS.items()
    }
    return {"fields": fields, "methods": taken}


def _text(name: str, value: object) -> str | None:
    """Return a recipe's setting as its flag takes it; None if no flag can hold it."""
    if name not in _FORMS or (_FORMS[name].file and not isinstance(value, str)):
        return None
    try:
        _COMMAND.make_context("reconstruct", _words(name, text := _FORMS[name].show(value)))
    except click.ClickException:
        return None
    return text


def save(folder: Folder, request: Record) -> Record:
    """Write the settings as a recipe. Only another recipe is ever replaced."""
    path = folder.checked(request.get("path"))
    recipe = Settings(folder, request.get("flags")).recipe
    check_target(path, (".json",), overwrite=True)
    if path.exists() and '"recipe_version"' not in path.read_text(errors="replace")[:40]:
        raise FileExistsError(f"{path} is no recipe, so it is not replaced; choose another name")
    if path.exists() and not request.get("overwrite"):
        return {"exists": True}
    with whole_file(path) as partial:
        partial.write_text(json.dumps(recipe.as_json(), indent=1))
    return {}


def load(folder: Folder, request: Record) -> Record:
    """Return the flags of a recipe or a volume. If they cannot say all, such as a list of angles, one is the file."""
    stored = stored_in(path := folder.checked(request.get("path")))
    texts = {name: _text(name, value) for name, value in (stored.settings | stored.options).items()}
    flags = {name: text for name, text in texts.items() if text is not None}
    flags |= {"recipe": str(path)} if stored.inherited or len(flags) < len(texts) else {}
    Settings(folder, flags)
    return {"flags": flags}
