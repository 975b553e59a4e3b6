"""From the keywords of `reconstruct`, and perhaps a recipe's file, to a checked `Recipe`."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogpu import legacy
from tomogpu.common import checks
from tomogpu.common.messages import note, warn
from tomogpu.common.output import place_of
from tomogpu.io import formats, scaling, volumes
from tomogpu.io.angle_lists import AngleList, LongList, list_in
from tomogpu.io.angles import angle_range
from tomogpu.io.text import read_lines
from tomogpu.methods import METHODS, Method, Options, method_of
from tomogpu.settings import forms
from tomogpu.settings.recipe import DEFAULTS, RECIPE_VERSION, SETTINGS, Recipe


class Stored(NamedTuple):
    """What a recipe's file holds."""

    settings: dict[str, Any]
    options: Options
    inherited: dict[str, object]


def _json_in(path: Path) -> dict[str, Any]:
    """Return the recipe in a JSON file or in a volume's record."""
    try:
        found = dict(volumes.opened(path)[1] if volumes.is_volume(path) else json.loads("\n".join(read_lines(path))))
    except (OSError, ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise ValueError(f"it is neither JSON nor a volume with a record from tomogpu ({error})") from error
    if "record_version" not in found:
        return found
    if not {"geometry", "recipe"} & set(found) and found["record_version"] in (1, volumes.RECORD_VERSION):
        raise ValueError("its record is not of a reconstruction")
    if "recipe" not in found and found["record_version"] == 1:
        return legacy.recipe_in_record_1(found)
    return dict(found.get("recipe") or {"recipe_version": None})


def _from_json(name: str, value: object) -> object:
    if name in ("options", "inherited"):
        if not isinstance(value, dict):
            raise ValueError(f"{name} must be an object, not {value!r}")
        return value
    if name not in SETTINGS or not SETTINGS[name].stored:
        raise ValueError(f'it has no setting {name!r}; a method\'s own go under "options"')
    if SETTINGS[name].form in (forms.SWITCH, forms.FLAG):
        return checks.choice(name, value, (True, False, None))
    if SETTINGS[name].form is not forms.RANGE:
        return value
    if not isinstance(value, list):
        raise ValueError(f"{name} must be a list [start, stop, step], not {value!r}")
    return slice(*value)


def _named_in(settings: Mapping[str, Any]) -> Method | None:
    """Return the method of a stored recipe, if it is one of ours."""
    return METHODS.get(str(settings.get("method") or DEFAULTS["method"]))


def stored_in(path: object) -> Stored:
    """Read a recipe, or the one in a volume's record, of any version."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"recipe must be the path of a recipe or of a volume, not {type(path).__name__}")
    if not Path(path).exists():
        raise FileNotFoundError(f"there is no recipe {path}")
    try:
        found = _json_in(Path(path))
        version = found.pop("recipe_version", 1)
        if version == 1:
            found = legacy.recipe_2(found, _named_in(found))
        elif version != RECIPE_VERSION:
            raise ValueError(f"its version is {version!r}, not {RECIPE_VERSION}; it may need a later tomogpu")
        found = {name: _from_json(name, value) for name, value in found.items() if value is not None}
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"cannot use the recipe {path}: {error}") from error
    return Stored(found, found.pop("options", {}), found.pop("inherited", {}))


def goes_to(method: object, name: str) -> bool:
    """Say whether a keyword of ours goes to the user's `method`, as it did in a release that lacked it."""
    return name not in legacy.KEYWORDS and callable(method) and method_of(method).takes(name)


def _options_in(keywords: Mapping[str, Any]) -> Options:
    """Return the keywords that are the method's, and the entries of ``options=``."""
    method = keywords.get("method")
    own = {name: value for name, value in keywords.items() if name not in SETTINGS or goes_to(method, name)}
    if ours := sorted(own.keys() & {*SETTINGS, "on_event", "events"}):
        note(f"{' and '.join(ours)} goes to {checks.name_of(method)}, which takes an option of that name")
    entries = own.get("options")
    named = set(method_of(method).option_names()) if callable(method) else set()
    all_named = isinstance(entries, Mapping) and "options" not in named and set(entries) <= named
    if "options" in own and not all_named and goes_to(method, "options"):
        if isinstance(entries, Mapping) and "options" not in named:  # these have no other way to reach it
            return {name: entries[name] for name in entries if name in legacy.KEYWORDS or name in named} | own
        return own
    if not isinstance(own.pop("options", None), Mapping | None):
        raise TypeError(f'options must be a dictionary, such as {{"iterations": 5}}, not {entries!r}')
    if twice := sorted(own.keys() & set(entries or ())):
        raise TypeError(f"{twice[0]} is given twice: by itself, and in options")
    return own | dict(entries or {})


def _is_named_only(value: object) -> bool:
    return any(map(_is_named_only, value)) if isinstance(value, list) else isinstance(value, str) and value[:1] == "<"


def _over(stored: Stored, settings: dict[str, Any], options: Options) -> Stored:
    """Return a file's recipe with what is given in its place, and without the options that another method lacks."""
    kept = stored.options
    if "method" in settings:
        method = method_of(settings["method"])
        kept = {name: value for name, value in kept.items() if method.takes(name)}
        if (before := _named_in(stored.settings)) and before.by_algorithm and not method.by_algorithm:
            kept.pop("algorithm", None)
    if dropped := [name for name in stored.options if name not in kept and name != "algorithm"]:
        note(f"the recipe's {', '.join(dropped)} is left out, as the method is another")
    pairs = ((stored.settings, settings), (kept, options))
    if lost := [name for own, given in pairs for name in own if name not in given and _is_named_only(own[name])]:
        raise ValueError(
            f"the recipe {settings['recipe']} only names its {' and '.join(lost)}, as it holds no function or image; "
            f"give {'=, '.join(lost)}= again, in Python"
        )
    return Stored(stored.settings | settings, kept | options, stored.inherited)


def _checked(name: str, value: object) -> object:
    line = SETTINGS[name]
    if value is DEFAULTS[name]:
        return value
    if line.check:
        line.check(name, value)
    return line.convert(name, value) if line.convert else value


def _listed(angles: Any, files: list[Path]) -> AngleList | LongList | None:
    """Return the angles if they are a list, and no range. A file that holds them joins the `files`."""
    if isinstance(angles, os.PathLike) or (isinstance(angles, str) and os.path.isfile(angles)):
        files.append(Path(angles))
        return list_in(Path(angles))
    if isinstance(angles, str):
        angle_range(angles, 2)
    if angles is None or isinstance(angles, str):
        return None
    radians = np.atleast_1d(checks.frozen_array("angles", angles))
    if radians.ndim > 1 or not radians.size:
        raise ValueError(f"angles must be a list of one or more numbers, not of shape {radians.shape}")
    return AngleList(radians)


def _paths_among(options: Options, names: Mapping[str, object]) -> dict[str, Path]:
    return {name: Path(options[name]) for name in names if isinstance(options.get(name), str | os.PathLike)}


def _check_together(recipe: Recipe, method: Method) -> None:
    method.check_options(recipe.options)
    for name in method.option_names():
        if name in recipe.given() and name not in recipe.options:
            text = f"{name} is a setting of reconstruct, so it does not reach {method.name}; "
            warn("option-shadowed", "options", f'{text}pass options={{"{name}": ...}} for that')
    if recipe.phase is None and (recipe.energy, recipe.distance) != (None, None):
        raise ValueError("--energy and --distance serve phase retrieval alone; pass --phase (phase=) too")
    if recipe.time_step and not recipe.time_window:
        raise ValueError(
            "--time-step (time_step=) spaces the volumes of a series; pass --time-window (time_window=) too"
        )
    if recipe.resume and not recipe.out:
        raise ValueError("resume goes on with a run towards a file; give its path as out")


def recipe_of(keywords: Mapping[str, Any]) -> Recipe:
    """Return the recipe of some keywords of `reconstruct`. They replace those of a file, even at their defaults."""
    options = _options_in(keywords)
    ours = [name for name in keywords if name in legacy.KEYWORDS or (name in SETTINGS and name not in options)]
    settings = {name: keywords[name] for name in ours}
    inherited: dict[str, object] = {}
    files = []
    if settings.get("recipe") is not None:
        settings, options, inherited = _over(stored_in(settings["recipe"]), settings, options)
        files += [Path(settings["recipe"]), formats.side_file(Path(settings["recipe"]))]
    settings = {name: _checked(name, value) for name, value in settings.items()}

    match settings.get("pixel_size"):
        case (float(height), float(width)):  # one number with a decimal comma reads so too
            note(f"a pixel is {height:g} high and {width:g} wide")
    if listed := _listed(settings.get("angles"), files):
        settings["angles"] = listed.angles
        inherited = {name: value for name, value in inherited.items() if name != "angles"}

    if isinstance(settings.get("baseline"), str | os.PathLike):
        files += [Path(settings["baseline"]), formats.side_file(Path(settings["baseline"]))]
    if settings.get("baseline") is not None:  # FBP would spread a change over the image, as it does an object
        settings.setdefault("method", "tv")

    recipe = Recipe(**settings, options=options, listed=listed, inherited=inherited)
    method = method_of(recipe.method)
    _check_together(recipe, method)
    written = {name: place_of(path) for name, path in _paths_among(options, method.outputs).items()}
    return replace(
        recipe,
        method=method.name if method in METHODS.values() else recipe.method,
        dtype=scaling.checked_type(recipe.dtype, recipe.range, bool(method.labels)),
        options=options | dict.fromkeys(written, True),
        volumes=written,
        files=(*files, *_paths_among(options, method.files).values()),
    )
