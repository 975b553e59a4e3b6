"""All the settings of a run that shape its result. The command line, the record and resuming share them."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from tomogpu.common import checks
from tomogpu.common.messages import note, warn
from tomogpu.geometry.parts import PARTS
from tomogpu.io import scaling, volumes
from tomogpu.io.angles import angle_range, read_angles
from tomogpu.io.formats import side_file
from tomogpu.io.text import read_lines
from tomogpu.methods import METHODS, method_of
from tomogpu.preprocess.intensity import hardening_factors
from tomogpu.preprocess.placement import on_host

RECIPE_VERSION = 1
_PREPARATION = ("views", "slices", "size", "voxel_size", "log", "outliers", "rings", "hardening", "binning", "pad")
# The hashes in an unfinished run from before these settings existed must stay the same.
_IF_GIVEN = ("steps", "axis", "drop_views", "follow_beam", "dtype", "range", "align", "phase", "energy", "distance")


def plain(value: Any, other: Callable[[Any], str] = lambda value: f"<{checks.name_of(value)}>") -> Any:
    """Return a setting as JSON holds it. Images and functions go through `other`, which by default only names them."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim < 2):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, slice):
        return [plain(end) for end in (value.start, value.stop, value.step)]
    if isinstance(value, Mapping):
        return {name: plain(item, other) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, other) for item in value]
    return value if isinstance(value, str | int | float | None) else other(value)


@dataclass(frozen=True, eq=False)
class Recipe:
    """What was asked for, as `reconstruct` describes it. What is found from a scan is no part of it."""

    method: str | Callable[..., Any] = "fbp"
    center: float | str | None = None
    angles: Any = None
    beam: str | None = None
    pixel_size: Any = None
    source_axis: float | None = None
    source_detector: float | None = None
    center_row: float | None = None
    roll: float | str | None = None
    pitch: float | None = None
    curved: bool | None = None
    unit: str | None = None
    views: slice | None = None
    slices: slice | None = None
    size: int | None = None
    voxel_size: float | None = None
    log: bool | None = None
    outliers: bool = False
    rings: bool = False
    hardening: Any = None
    binning: int = 1
    pad: int = 0
    steps: Sequence[Callable[[Any], Any]] = ()
    flats: Any = None
    darks: Any = None
    axis: str | None = None
    drop_views: Any = None
    follow_beam: bool | None = None
    dtype: str | None = None
    range: tuple[float | None, float | None] | None = None
    tilt: float | None = None
    align: bool = False
    phase: float | None = None
    energy: float | None = None
    distance: float | str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """The method's."""
    inherited: dict[str, Any] = field(default_factory=dict)
    """The geometry in a record of version 1, which does not tell what was given from what the scan brought."""
    files: tuple[Path, ...] = ()
    """Those that the settings were read from."""

    @classmethod
    def of(cls, settings: Mapping[str, Any], inherited: dict[str, Any] | None = None) -> Self:
        """Return the recipe of these keywords of `reconstruct`, checked. Those that it does not know are options."""
        own = {name: value for name, value in settings.items() if name in SETTINGS}
        own |= {role: on_host(role, own[role]) for role in ("flats", "darks") if role in own}
        options = {name: value for name, value in settings.items() if name not in SETTINGS}
        recipe = cls(**own, options=options, inherited=inherited or {})
        (method := method_of(recipe.method)).check_options(options)
        if clash := [name for name in method.option_names() or () if name in recipe.settings()]:
            warn(
                "option-shadowed",
                "options",
                f"{clash[0]} is a setting of reconstruct, so it does not reach {method.name}; bind it with "
                "functools.partial",
            )
        checks.count("binning", recipe.binning)
        checks.count("pad", recipe.pad, least=0)
        checks.choice("align", recipe.align, (True, False))
        for name in ("phase", "energy"):
            if getattr(recipe, name) is not None:
                checks.positive(name, getattr(recipe, name))
        if recipe.phase is None and (recipe.energy, recipe.distance) != (None, None):
            raise ValueError("--energy and --distance serve phase retrieval alone; pass --phase (phase=) too")
        if isinstance(recipe.hardening, str):
            checks.choice("hardening, unless it lists factors,", recipe.hardening, ["auto"])
        elif recipe.hardening is not None:
            hardening_factors(checks.frozen_array("hardening", recipe.hardening).tolist())
        if not isinstance(steps := recipe.steps or (), list | tuple) or not all(map(callable, steps)):
            raise TypeError(f"steps must be a list of functions, such as [my_step], not {steps!r}")
        checks.choice("axis", recipe.axis, (None, "vertical", "horizontal"))
        recipe = replace(recipe, dtype=scaling.checked_type(recipe.dtype, recipe.range, bool(method.labels)))
        if isinstance(recipe.angles, os.PathLike) or (isinstance(recipe.angles, str) and os.path.isfile(recipe.angles)):
            recipe = replace(recipe, angles=read_angles(Path(recipe.angles)), files=(Path(recipe.angles),))
        elif isinstance(recipe.angles, str):
            angle_range(recipe.angles, 2)
        return replace(recipe, method=method.name if method in METHODS.values() else recipe.method, steps=tuple(steps))

    def settings(self) -> dict[str, Any]:
        """Return the keywords that differ from their defaults, without the options."""
        values = ((item.name, getattr(self, item.name), item.default) for item in fields(self) if item.name in SETTINGS)
        return {name: value for name, value, default in values if type(value) is not type(default) or value != default}

    def geometry(self, views: int) -> dict[str, Any]:
        """Return the parts of the geometry that are given, for a scan of so many views."""
        parts = {name: value for name, value in self.settings().items() if name in PARTS}
        return parts | ({"angles": angle_range(self.angles, views)} if isinstance(self.angles, str) else {})

    def preparation(self) -> dict[str, Any]:
        """Return the choices between the scan and the method."""
        later = {name: value for name, value in self.settings().items() if name in _IF_GIVEN}
        return {name: getattr(self, name) for name in _PREPARATION} | later

    def as_json(self) -> dict[str, Any]:
        """Return it as a file or a record holds it."""
        aside = ("callback", "confidence") if method_of(self.method).labels else ("callback",)  # they shape no result
        options = {name: value for name, value in self.options.items() if name not in aside}
        own = {"recipe_version": RECIPE_VERSION, "method": self.method, **self.settings(), "options": options}
        return plain(own | ({"inherited": self.inherited} if self.inherited else {}))


SETTINGS = tuple(item.name for item in fields(Recipe) if item.name not in ("options", "inherited", "files"))


def _stored(path: Path) -> dict[str, Any]:
    """Return the recipe in a JSON file or in a volume's record, of any version, as the present version has it."""
    if not path.exists():
        raise FileNotFoundError(f"there is no recipe {path}")
    is_volume = volumes.is_volume(path)
    try:
        found = dict(volumes.opened(path)[1] if is_volume else json.loads("\n".join(read_lines(path))))
    except (OSError, ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise ValueError(f"it is neither JSON nor a volume with a record from tomogpu ({error})") from error
    if "record_version" not in found:
        return found
    if not {"geometry", "recipe"} & set(found) and found["record_version"] in (1, volumes.RECORD_VERSION):
        raise ValueError("its record is not of a reconstruction")
    if "recipe" in found or found["record_version"] != 1:
        return dict(found.get("recipe") or {"recipe_version": None})
    geometry = {name: value for name, value in found["geometry"].items() if name in PARTS and name != "detector_shape"}
    if geometry["beam"] == "vectors" or found["preparation"]["views"]:  # it has the chosen views' angles alone
        geometry = {} if geometry["beam"] == "vectors" else {k: v for k, v in geometry.items() if k != "angles"}
    geometry |= {"unit": found["unit"]} if found["unit"] != "pixel" else {}
    options = {name: value for name, value in found["options"].items() if name != "callback"}
    return {
        "recipe_version": 1,
        "method": found["method"],
        **found["preparation"],
        "options": options,
        "inherited": geometry,
    }


def _is_named_only(value: Any) -> bool:
    return any(map(_is_named_only, value)) if isinstance(value, list) else isinstance(value, str) and value[:1] == "<"


def stored_settings(path: str | os.PathLike[str], method: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a file's keywords of `reconstruct`, without the options that another `method` lacks; and `inherited`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"recipe must be the path of a recipe or of a volume, not {type(path).__name__}")
    try:
        stored = _stored(Path(path))
        if (version := stored.pop("recipe_version", RECIPE_VERSION)) != RECIPE_VERSION:
            raise ValueError(f"its version is {version!r}, not {RECIPE_VERSION}; it may need a later tomogpu")
        stored = {name: value for name, value in stored.items() if value is not None}
        for name, kind in {"options": dict, "inherited": dict, "views": list, "slices": list}.items():
            if not isinstance(stored.get(name, kind()), kind):
                raise ValueError(
                    f"{name} must be {'a list [start, stop, step]' if kind is list else 'an object'}, not "
                    f"{stored[name]!r}"
                )
        options, inherited = stored.pop("options", {}), stored.pop("inherited", {})
        if unknown := [name for name in stored if name not in SETTINGS]:
            raise ValueError(f'it has no setting {unknown[0]!r}; a method\'s own go under "options"')
        for name in ("views", "slices"):
            if stored.get(name) is not None:
                stored[name] = slice(*stored[name])
        for name in ("log", "curved", "outliers", "rings", "follow_beam", "align"):
            checks.choice(name, stored.get(name), (True, False, None))
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"cannot use the recipe {path}: {error}") from error
    if method and (names := method_of(method).option_names()) is not None:
        if dropped := [name for name in options if name not in names]:
            note(f"the recipe's {', '.join(dropped)} is left out, as the method is another")
        options = {name: value for name, value in options.items() if name in names}
    return stored | options, inherited


def load_recipe(path: str | os.PathLike[str], given: Mapping[str, Any]) -> Recipe:
    """Return the recipe in a file, with the `given` keywords of `reconstruct` in place of its own."""
    stored, inherited = stored_settings(path, given.get("method"))
    if lost := [name for name, value in stored.items() if name not in given and _is_named_only(value)]:
        raise ValueError(
            f"the recipe {path} only names its {' and '.join(lost)}, as it holds no function or image; "
            f"give {'=, '.join(lost)}= again, in Python"
        )
    recipe = Recipe.of(stored | dict(given), inherited)
    return replace(recipe, files=(*recipe.files, Path(path), side_file(Path(path))))
