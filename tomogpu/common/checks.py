"""Coercion of plain arguments, with errors that name the argument and the value."""

import math
import operator
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

_Kind = TypeVar("_Kind")
Seed = int | np.random.Generator | None


def number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return result


def positive(name: str, value: object) -> float:
    """Return `value` as a float above zero."""
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be above zero, not {value!r}")
    return result


def between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return `value` as a float from `low` to `high`, both included."""
    result = number(name, value)
    if not low <= result <= high:
        wanted = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {wanted}, not {value!r}")
    return result


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`."""
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if result < least:
        raise ValueError(f"{name} must be at least {least}, not {result}")
    return result


def choice(name: str, value: Any, options: Iterable[object]) -> Any:
    """Return `value` if it is one of `options`."""
    options = list(options)
    if np.ndim(value) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def per_axis(name: str, value: Any, axes: int) -> tuple[Any, ...]:
    """Return one entry per axis, repeating a scalar."""
    if np.ndim(value) == 0:
        return (value,) * axes
    if np.shape(value) != (axes,):
        raise ValueError(f"{name} must be one number or {axes}, not {value!r}")
    return tuple(value)


def frozen_array(name: str, value: Any) -> np.ndarray:
    """Return a read-only float64 copy of finite real numbers."""
    array = np.asarray(value.get() if hasattr(value, "__cuda_array_interface__") else value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    array = np.array(array, np.float64, order="C")
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        raise ValueError(f"{name} holds NaN or infinity, first at index {', '.join(map(str, bad[0]))}")
    array.flags.writeable = False
    return array


def instance(name: str, value: object, kind: type[_Kind], example: str) -> _Kind:
    """Return `value` if it is of this `kind`, of which `example` is one."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a tomogpu.{kind.__name__}, such as {example}, not {type(value).__name__}")
    return value


def name_of(function: object) -> str:
    """Return the name of a function, of the one within a ``partial``, or of a callable object's class."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)
