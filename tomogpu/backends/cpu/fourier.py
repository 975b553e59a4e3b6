"""Fourier transforms of four slices at once. A vector holds one complex number of each, whatever ``LANES`` is."""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from tomogpu.backends.cpu.jit import inline, kernel
from tomogpu.backends.cpu.vector import function, peek, shuffled

SLICES, FLOATS = 4, 8
# The vectors of a block that stays in the first cache.
_CACHED = 512
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), FLOATS), ir.IntType(32)


class _Numbers(types.Type):
    pass


numbers = _Numbers("complex64x4")


@register_model(_Numbers)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Numbers) -> None:
        super().__init__(manager, kind, _VECTOR)


def _part_by_part(operation: Any, instruction: str) -> None:
    emit = function(numbers, numbers, numbers)(lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(operation)(lambda a, b: (lambda a, b: emit(a, b)) if a == b == numbers else None)


_part_by_part(operator.add, "fadd")
_part_by_part(operator.sub, "fsub")
_part_by_part(operator.mul, "fmul")


@function(numbers, types.float32, types.float32)
def pair(builder: Any, real: Any, imaginary: Any) -> Any:
    """Repeat two floats."""
    a, b = (builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0)) for value in (real, imaginary))
    return shuffled(builder, a, b, [0, FLOATS] * SLICES)


@function(numbers, numbers)
def swapped(builder: Any, value: Any) -> Any:
    """Exchange the real and the imaginary parts."""
    return shuffled(builder, value, value, [k ^ 1 for k in range(FLOATS)])


@function(numbers, None, types.int64)
def fetch(builder: Any, data: Any, index: Any) -> Any:
    """Read the vector of this index from an array of floats."""
    return builder.load(builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index]), align=4)


@function(types.void, None, types.int64, numbers)
def put(builder: Any, data: Any, index: Any, value: Any) -> None:
    """Write it."""
    builder.store(value, builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index]), align=4)


@function(numbers, numbers, numbers, numbers)
def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``. Like ``*``, it goes part by part."""
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f32"), [a, b, c])


@inline
def same(value: float) -> Any:
    """Repeat one float."""
    return pair(value, value)


@inline
def conjugate(value: Any) -> Any:
    """Negate the imaginary parts."""
    return value * pair(1, -1)


@inline
def plus_turned(a: Any, factor: float, b: Any) -> Any:
    """Return ``a + 1j * factor * b``."""
    return fused(swapped(b), pair(-factor, factor), a)


@inline
def factor_at(table: np.ndarray, index: int) -> tuple[Any, Any]:
    """Return a complex number from a table of floats, as `times` takes it."""
    return same(peek(table, 2 * index)), same(peek(table, 2 * index + 1)) * pair(-1, 1)


@inline
def times(value: Any, factor: tuple[Any, Any]) -> Any:
    """Return the complex product."""
    return fused(swapped(value), factor[1], value * factor[0])


def floats_of(values: np.ndarray) -> np.ndarray:
    """Return complex numbers as pairs of floats."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def tables(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `transform` needs for a length without a factor above 5: roots, radices, and each result's place."""
    radices, rest = list[int](), length
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            radices, rest = [*radices, radix], rest // radix
    places = np.arange(length).reshape(radices).T.ravel()
    return floats_of(np.exp(2j * np.pi * np.arange(length) / length)), np.array(radices), places.astype(np.int32)


# The passes, by decimation in frequency. Each splits the transforms between `first` and `stop` into parts of the
# length `rest`, in place. Their roots are `skip` apart in the table.


@inline
def _by_two(x: np.ndarray, table: np.ndarray, first: int, stop: int, rest: int, skip: int) -> None:
    for p in range(rest):
        w, at = factor_at(table, p * skip), first + p
        while at < stop:
            a, b = fetch(x, at), fetch(x, at + rest)
            put(x, at, a + b)
            put(x, at + rest, times(a - b, w))
            at += 2 * rest


@inline
def _by_three(x: np.ndarray, table: np.ndarray, first: int, stop: int, rest: int, skip: int) -> None:
    for p in range(rest):
        w1, w2, at = factor_at(table, p * skip), factor_at(table, 2 * p * skip), first + p
        while at < stop:
            a, b, c = fetch(x, at), fetch(x, at + rest), fetch(x, at + 2 * rest)
            middle = fused(b + c, same(-0.5), a)
            put(x, at, a + (b + c))
            put(x, at + rest, times(plus_turned(middle, 0.75**0.5, b - c), w1))
            put(x, at + 2 * rest, times(plus_turned(middle, -(0.75**0.5), b - c), w2))
            at += 3 * rest


@inline
def _by_four(x: np.ndarray, table: np.ndarray, first: int, stop: int, rest: int, skip: int) -> None:
    for p in range(rest):
        w1, w2, w3 = factor_at(table, p * skip), factor_at(table, 2 * p * skip), factor_at(table, 3 * p * skip)
        at = first + p
        while at < stop:
            a, b, c, d = fetch(x, at), fetch(x, at + rest), fetch(x, at + 2 * rest), fetch(x, at + 3 * rest)
            put(x, at, (a + c) + (b + d))
            put(x, at + rest, times(plus_turned(a - c, 1, b - d), w1))
            put(x, at + 2 * rest, times((a + c) - (b + d), w2))
            put(x, at + 3 * rest, times(plus_turned(a - c, -1, b - d), w3))
            at += 4 * rest


_COS1, _COS2, _SIN1, _SIN2 = (float(f(0.4 * np.pi * k)) for f in (np.cos, np.sin) for k in (1, 2))


@inline
def _by_five(x: np.ndarray, table: np.ndarray, first: int, stop: int, rest: int, skip: int) -> None:
    for p in range(rest):
        w1, w2, at = factor_at(table, p * skip), factor_at(table, 2 * p * skip), first + p
        w3, w4 = factor_at(table, 3 * p * skip), factor_at(table, 4 * p * skip)
        while at < stop:
            a, b, c = fetch(x, at), fetch(x, at + rest), fetch(x, at + 2 * rest)
            d, e = fetch(x, at + 3 * rest), fetch(x, at + 4 * rest)
            even1 = fused(b + e, same(_COS1), fused(c + d, same(_COS2), a))
            even2 = fused(b + e, same(_COS2), fused(c + d, same(_COS1), a))
            odd1 = fused(b - e, same(_SIN1), (c - d) * same(_SIN2))
            odd2 = fused(b - e, same(_SIN2), (c - d) * same(-_SIN1))
            put(x, at, a + (b + e) + (c + d))
            put(x, at + rest, times(plus_turned(even1, 1, odd1), w1))
            put(x, at + 2 * rest, times(plus_turned(even2, 1, odd2), w2))
            put(x, at + 3 * rest, times(plus_turned(even2, -1, odd2), w3))
            put(x, at + 4 * rest, times(plus_turned(even1, -1, odd1), w4))
            at += 5 * rest


@kernel
def transform(x: np.ndarray, table: np.ndarray, radices: np.ndarray) -> None:
    """Replace `x` by the sums of ``x[k] exp(2 pi i k n / length)``, each at its place in `tables`."""
    length = block = len(table) // 2
    for radix in radices:
        block = block // radix if block > _CACHED else block
    # Depth first: a long pass runs when its first block is due, and a block's own passes follow in the first cache.
    for first in range(0, length, block):
        span, skip = length, 1
        for radix in radices:
            rest, stop = span // radix, first + max(span, block)
            if span <= block or first % span == 0:
                if radix == 4:
                    _by_four(x, table, first, stop, rest, skip)
                elif radix == 5:
                    _by_five(x, table, first, stop, rest, skip)
                elif radix == 3:
                    _by_three(x, table, first, stop, rest, skip)
                else:
                    _by_two(x, table, first, stop, rest, skip)
            span, skip = rest, skip * radix
