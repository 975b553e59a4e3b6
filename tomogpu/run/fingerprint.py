"""Telling whether two runs are of the same scan, with the same settings."""

import hashlib
import json
import os
import zlib
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.discrete.learned.prior import Prior
from tomogpu.geometry.parts import parts_of
from tomogpu.io.assembly import stamp_of
from tomogpu.io.lazy import LazyFrames
from tomogpu.operators.projector import Projector
from tomogpu.run.recipe import plain
from tomogpu.run.slab_problems import Job

# What a function, a bound method, a ``partial`` or another object holds, and how deep it is followed.
_BOUND = "__code__", "__defaults__", "__kwdefaults__", "__self__", "func", "args", "keywords", "__dict__"
_DEPTH, _LEFT_OUT = 12, ("__signature__", "__wrapped__")
# Functions among the options that are known by their values here.
_SAMPLED = {
    "filter": lambda f: repr(np.asarray(f(np.linspace(0, 1, 65))).tolist()),
    "penalty": lambda f: np.asarray(f(np.arange(9))).tolist(),
}


def _state(value: Any, depth: int = _DEPTH) -> Any:
    """Return what a function or an object holds: its instructions, and the values that are bound to it."""
    if isinstance(value, str | int | float | np.generic | None) or hasattr(value, "shape"):
        return value
    if not depth or isinstance(value, ModuleType | type | LazyFrames):
        return checks.name_of(value)
    if isinstance(value, CodeType):
        constants = [c if isinstance(c, CodeType) else repr(c) for c in value.co_consts if not isinstance(c, frozenset)]
        return [value.co_code.hex(), value.co_names, _state(constants, depth)]
    if isinstance(value, dict):
        return [(str(name), _state(item, depth - 1)) for name, item in value.items() if name not in _LEFT_OUT]
    if isinstance(value, list | tuple):
        return [_state(item, depth - 1) for item in value]
    if isinstance(value, Projector):
        return plain([parts_of(value.geometry), vars(value.grid)], _describe)
    bound = [getattr(value, name, None) for name in _BOUND]
    cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    if "append" in getattr(bound[0], "co_names", ()):  # such a list is the function's log, and no setting
        cells = [cell for cell in cells if not isinstance(cell, list)]
    return [checks.name_of(value), _state([*bound, *cells], depth)]


def _describe(value: Any) -> str:
    """Stand for a value that JSON cannot hold: files by their size and time, the rest by their values."""
    if isinstance(value, LazyFrames):
        return repr((value.shape, [(file.name, *stamp_of(file)) for file in value.files]))
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, Prior):
        return repr(value)
    if callable(value):
        return digest(_state(value))
    if not hasattr(value, "shape"):
        return str(value) if isinstance(value, os.PathLike) else type(value).__name__
    check, value = 0, value.detach().cpu().double().numpy() if hasattr(value, "detach") else value
    for part in value if value.shape else [value]:
        check = zlib.crc32(np.ascontiguousarray(part.get() if hasattr(part, "get") else part).data, check)
    return repr((np.shape(value), check))


def digest(value: Any) -> str:
    """Return a short hash of a setting."""
    return hashlib.sha256(json.dumps(plain(value, _describe), sort_keys=True).encode()).hexdigest()[:16]


def identify(job: Job) -> dict[str, str]:
    """Return a hash of each thing that the result depends on, by its name. Unfinished runs hold these hashes."""
    scan, record = job.reader.scan, job.record()
    parts = {
        "the scan": [scan.projections, scan.flats, scan.darks, scan.logged],
        "method": job.recipe.method,
        "unit": job.unit,
    }
    parts |= record["geometry"] | record["preparation"] | job.options | job.calibration.corrections()
    parts |= {"ends": job.ends} if any(job.ends) else {}
    parts |= {name: sample(parts[name]) for name, sample in _SAMPLED.items() if callable(parts.get(name))}
    return {name: digest(value) for name, value in parts.items() if name != "callback" and value is not None}
