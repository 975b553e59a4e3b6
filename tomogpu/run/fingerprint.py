"""Telling whether two runs are of the same scan, with the same settings."""

import hashlib
import json
import os
import zlib
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.io.lazy import LazyFrames
from tomogpu.run.recipe import plain
from tomogpu.run.slab_problems import Job

# Functions among the options that are known by their values here.
_SAMPLED = {
    "filter": lambda f: repr(np.asarray(f(np.linspace(0, 1, 65))).tolist()),
    "penalty": lambda f: np.asarray(f(np.arange(9))).tolist(),
}


def _code(function: Any) -> list[Any]:
    """Return a function's instructions, and the constants and arrays that are bound to it."""
    if isinstance(function, partial):
        return [_code(function.func), function.args, function.keywords]
    code = function if isinstance(function, CodeType) else getattr(function, "__code__", None)
    constants = (
        [_code(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts if not isinstance(c, frozenset)]
        if code
        else []
    )
    bound = [*(getattr(function, "__defaults__", None) or ()), *getattr(function, "__dict__", {}).values()]
    bound += [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    fixed = [value for value in bound if isinstance(value, str | int | float | np.generic | np.ndarray)]
    return [checks.name_of(function), code and code.co_code.hex(), code and code.co_names, constants, fixed]


def _describe(value: Any) -> str:
    """Stand for a value that JSON cannot hold: files by their size and time, the rest by their values."""
    if isinstance(value, LazyFrames):
        states = ((file.name, file.stat()) for file in value.files)
        return repr((value.shape, [(name, state.st_size, state.st_mtime_ns) for name, state in states]))
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if callable(value):
        return digest(_code(value))
    if not hasattr(value, "shape"):
        return str(value) if isinstance(value, os.PathLike) else type(value).__name__
    check = 0
    for part in value:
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
    parts |= record["geometry"] | record["preparation"] | job.options
    parts |= {name: sample(parts[name]) for name, sample in _SAMPLED.items() if callable(parts.get(name))}
    return {name: digest(value) for name, value in parts.items() if name != "callback" and value is not None}
