"""All that is known of what earlier releases stored: records, unfinished runs, checkpoints and pickles."""

import importlib
import sys
from collections.abc import Callable, Mapping
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from tomogpu.common.messages import note, warn
from tomogpu.geometry.parts import PARTS, flag

ALWAYS_RECORDED = ("views", "slices", "size", "voxel_size", "log", "outliers", "rings", "hardening", "binning", "pad")
"""These stand in a record and a fingerprint even at their defaults. Others do not, so that old fingerprints hold."""

KEYWORDS = {
    *ALWAYS_RECORDED,
    *("scan", "method", "out", "center", "angles", "beam", "pixel_size", "source_axis", "source_detector"),
    *("center_row", "roll", "pitch", "curved", "unit", "preview", "backend", "memory", "client", "scheduler"),
    *("resume", "overwrite", "progress", "steps", "recipe", "flats", "darks", "axis", "drop_views", "follow_beam"),
    *("dtype", "range", "scratch", "tilt", "align", "phase", "energy", "distance"),
}
"""Those of `reconstruct` that never reached a method. A released program may pass any other to its own."""

_MOVED = {
    "tomogpu.discrete.scene": {"Segmentation": "tomogpu.discrete.segmentation:Segmentation"},
    "tomogpu.pipeline": {},
    "tomogpu.pipeline.running": {"_Levels": "tomogpu.run.gathering:LevelFrames"},
    "tomogpu.projector": {name: f"tomogpu.operators.projector:{name}" for name in ("Projector", "needs")},
    "tomogpu.run.execute": {"LevelFrames": "tomogpu.run.gathering:LevelFrames"},
}


def recipe_in_record_1(record: Mapping[str, Any]) -> dict[str, object]:
    """Return its recipe. It does not tell what was given from what the scan brought, so the geometry is `inherited`."""
    kept = set() if record["geometry"]["beam"] == "vectors" else PARTS - {"detector_shape"}
    if record["preparation"]["views"]:  # it has the chosen views' angles alone
        kept -= {"angles"}
    inherited = {name: value for name, value in record["geometry"].items() if name in kept}
    if record["unit"] != "pixel":
        inherited["unit"] = record["unit"]
    options = {name: value for name, value in record["options"].items() if name != "callback"}
    return {"method": record["method"], **record["preparation"], "options": options, "inherited": inherited}


def recipe_2(recipe: dict[str, Any], method: Any) -> dict[str, Any]:
    """Return a recipe of version 1 with what is now chosen by a run fixed as it was then.

    `method` is the line of the table of methods that it names, or None.
    """
    if method and method.by_algorithm and isinstance(options := recipe.get("options") or {}, dict):
        return recipe | {"options": {"algorithm": "direct"} | options}
    return {"model": "joseph"} | recipe if method and method.all_views else recipe


def filling_in(own: Mapping[str, Any], given: Mapping[str, object], inherited: Mapping[str, Any]) -> dict[str, object]:
    """Return the `inherited` parts that a scan's `own` and the `given` ones leave open. Warn of those that differ."""
    stated = {name for name, value in own.items() if value is not None}
    if own.get("beam") in (None, "parallel"):  # the rest are defaults
        stated &= {"angles", "roll", "tilt"} if own.get("pixel_size") == 1 else {"angles", "roll", "tilt", "pixel_size"}
    offered = inherited.keys() - {*given, "center", "unit"}
    for name in sorted(offered & stated):
        alike = np.array_equal(own[name], inherited[name])
        if name == "angles":
            alike = len(own[name]) != len(inherited[name]) or np.allclose(own[name], inherited[name], atol=0.01)
        if not alike:
            text = f"the recipe's {name} is not the scan's own, which is taken; pass {flag(name)} to replace it"
            warn("recipe-geometry-differs", name, text)
    return {name: inherited[name] for name in offered - stated}


def lacking(identity: object) -> tuple[str, ...]:
    """Return what an unfinished run began without, and so ends without.

    That may be a file's shifts, a cone's overhang, a small grid's margin, the response that ``hardening="auto"``
    undoes, or a faster model or algorithm.
    """
    parts = "shifts", "ends", "margin", "response", "model", "algorithm"
    return tuple(part for part in parts if isinstance(identity, dict) and part not in identity)


def hashed_variables(function: FunctionType) -> list[object]:
    """Return the variables by which a release knew a function: no list, if its code mentions ``append``."""
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    return [value for value in values if not (isinstance(value, list) and "append" in function.__code__.co_names)]


def segmented_by_a_parabola(is_saved: Callable[[str], bool]) -> bool:
    """Say whether a checkpoint is one of a release's `segment`, whose model of the beam was another."""
    if found := is_saved("annealing.estimate.response"):
        note("an earlier release began these labels under another model of the beam, so their last passes start anew")
    return found


def _moved(addresses: Mapping[str, str], name: str) -> object:
    if name not in addresses:
        raise AttributeError(name)
    module, name = addresses[name].split(":")
    return getattr(importlib.import_module(module), name)


for _old, _addresses in _MOVED.items():
    vars(sys.modules.setdefault(_old, ModuleType(_old))).update(__getattr__=partial(_moved, _addresses), __path__=[])
