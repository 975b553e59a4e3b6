"""The settings as flags, which the commands and the browser share. They derive from the table of settings."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import click

from tomogpu.methods import METHODS, Options
from tomogpu.settings import forms
from tomogpu.settings.recipe import DEFAULTS, OPTIONS, OUTPUTS, SETTINGS, Setting

_Command = TypeVar("_Command", bound=Callable[..., object])
FILE = click.Path(path_type=Path)

_VOLUMES = {name: Setting("solve", forms.FILE, text) for m in METHODS.values() for name, text in m.outputs.items()}
LINES = {name: line for name, line in (SETTINGS | OPTIONS | _VOLUMES).items() if line.form} | {
    "quiet": Setting("solve", forms.FLAG, "Show no progress bar.", flag="-q --quiet"),
    "events": Setting("solve", forms.TEXT, "Write the run's events as JSON lines; - is stdout.", metavar="FILE|-"),
}
"""All that has a flag."""
SHAPING = [name for name, line in SETTINGS.items() if line.form and line.stored and name != "method"]
RECONSTRUCTION = ["method", *OPTIONS, *SHAPING, "recipe", "memory", "quiet", "backend", "overwrite"]
WRITTEN = [*OUTPUTS, *_VOLUMES]


def _parsed(form: forms.Form, text: str) -> object:
    try:
        return form.parse(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is {form.refusal}") from None


def option(name: str) -> click.Option:
    """Return the flag of a setting."""
    line = LINES[name]
    form = line.form or forms.TEXT
    dashed = name.replace("_", "-")
    names = line.flag or (f"--{dashed}/--no-{dashed}" if form is forms.SWITCH else f"--{dashed}")
    make = partial(click.Option, [*names.split(), name], help=line.help, metavar=line.metavar or form.metavar)
    if form.parse is bool:
        return make(is_flag=True, default=None)
    if form.choices:
        return make(type=click.Choice(list(form.choices)), default=DEFAULTS.get(name))
    if line.output:  # without a name, it goes beside the volume
        return make(is_flag=False, flag_value="", metavar=f"[{line.output.suffix[1:].upper()}]")
    parse = (lambda text: _parsed(form, text)) if form.refusal else form.parse
    return make(type=FILE if form is forms.FILE else parse)


def flags(*names: str) -> Callable[[_Command], _Command]:
    """Give a command the flags of these settings, each once."""

    def add(command: _Command) -> _Command:
        vars(command).setdefault("__click_params__", []).extend(map(option, reversed(dict.fromkeys(names))))
        return command

    return add


def typed(given: Options) -> Options:
    """Return those of the present command's values that were typed, as keywords of `reconstruct`."""
    source = click.get_current_context().get_parameter_source
    own = {name: value for name, value in given.items() if source(name) is not click.core.ParameterSource.DEFAULT}
    if "quiet" in given:
        own["progress"] = not own.pop("quiet", False)
    return own
