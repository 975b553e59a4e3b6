"""Any setting as JSON holds it, and as a short hash. Stored fingerprints hold these hashes, so they must not change."""

import dis
import hashlib
import itertools
import json
import math
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.discrete.learned.prior import Prior
from tomogpu.geometry.parts import parts_of
from tomogpu.io.assembly import stamp_of
from tomogpu.io.lazy import LazyFrames
from tomogpu.operators.projector import Projector

Variables = Callable[[FunctionType], list[object]]
# What a function, a bound method, a ``partial`` or another object holds, and how deep it is followed.
_BOUND = "__code__", "__defaults__", "__kwdefaults__", "__self__", "func", "args", "keywords", "__dict__"
_LEFT_OUT = "__signature__", "__wrapped__"
_DEPTH = 12
# The bytes of frames that are read at a time.
_HASHED = 2**25


def plain(value: object, other: Callable[[Any], str] = lambda value: f"<{checks.name_of(value)}>") -> Any:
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


def _names_read(code: CodeType) -> Iterator[str]:
    """Yield the variables that some code loads for more than to append to them. A mere log cannot shape its result."""
    for own, following in itertools.pairwise(dis.get_instructions(code)):
        if isinstance(own.argval, CodeType):
            yield from _names_read(own.argval)
        elif own.opname.endswith("LOAD_DEREF") and following.argval != "append":
            yield own.argval


def _variables_read(function: FunctionType) -> list[object]:
    read = set(_names_read(function.__code__))
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return [cell.cell_contents for name, cell in cells if name in read or not isinstance(cell.cell_contents, list)]


def _state(variables: Variables, value: Any, depth: int = _DEPTH) -> object:
    """Return what a function or an object holds: its instructions, and the values that are bound to it."""
    state = partial(_state, variables)
    if isinstance(value, str | int | float | np.generic | None) or hasattr(value, "shape"):
        return value
    if not depth or isinstance(value, ModuleType | type | LazyFrames):
        return checks.name_of(value)
    if isinstance(value, CodeType):
        constants = [c if isinstance(c, CodeType) else repr(c) for c in value.co_consts if not isinstance(c, frozenset)]
        return [value.co_code.hex(), value.co_names, state(constants, depth)]
    if isinstance(value, dict):
        return [(str(name), state(item, depth - 1)) for name, item in value.items() if name not in _LEFT_OUT]
    if isinstance(value, list | tuple):
        return [state(item, depth - 1) for item in value]
    if isinstance(value, Projector):
        return plain([parts_of(value.geometry), vars(value.grid)], partial(_described, variables))
    held = [getattr(value, name, None) for name in _BOUND]
    if hasattr(value, "__closure__"):
        held += variables(value)
    return [checks.name_of(value), state(held, depth)]


def _parts(array: Any) -> Iterator[Any]:
    """Yield an array along its first axis; frames by their chunks."""
    if isinstance(array, LazyFrames):
        deep = (array.chunks or (1,))[0]
        step = max(min(deep, _HASHED // (array.dtype.itemsize * math.prod(array.shape[1:]))), 1)
        yield from (array[first : first + step] for first in range(0, len(array), step))
    else:
        yield from array if array.shape else [array]


def _described(variables: Variables, value: Any) -> str:
    """Stand for a value that JSON cannot hold: files by their size and time, the rest by their values."""
    if isinstance(value, LazyFrames) and value.files:
        return repr((value.shape, [(file.name, *stamp_of(file)) for file in value.files]))
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, Prior):
        return repr(value)
    if callable(value):
        return digest(_state(variables, value), variables)
    if not hasattr(value, "shape"):
        return type(value).__name__
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    if hasattr(value, "tocoo"):
        value = np.array([(entries := value.tocoo()).row, entries.col, entries.data])
    check = 0
    for part in _parts(value):
        check = zlib.crc32(np.ascontiguousarray(part.get() if hasattr(part, "get") else part).data, check)
    return repr((np.shape(value), check))


def digest(value: object, variables: Variables = _variables_read) -> str:
    """Return a short hash of a setting. A function counts by its code and its `variables`."""
    text = json.dumps(plain(value, partial(_described, variables)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
