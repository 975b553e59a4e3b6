"""Vectors along a line, of which the last must not touch what lies behind the line."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from tomogpu.backends.cpu.jit import LANES, inline
from tomogpu.backends.cpu.vector import FLOAT_LANES, INT_LANES, floats, function, ints, load_bytes, shuffled, store

_ALIGNMENT = ir.IntType(32)(1)
_BYTE_LANES = ir.VectorType(ir.IntType(8), LANES)


def _masked(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    callee = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}.p0")
    return builder.call(callee, arguments)


def _place(builder: Any, data: Any, offset: Any, count: Any, kind: Any) -> tuple[Any, ...]:
    at = builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())
    return at, _ALIGNMENT, builder.icmp_signed("<", ir.Constant(INT_LANES, list(range(LANES))), count)


@function(floats, None, types.int64, ints)
def load_some(builder: Any, data: Any, offset: Any, count: Any) -> Any:
    """Read at most `count` floats. The other lanes are 0."""
    place = _place(builder, data, offset, count, FLOAT_LANES)
    return _masked(builder, f"load.v{LANES}f32", FLOAT_LANES, *place, FLOAT_LANES(None))


@function(floats, None, types.int64, ints)
def _load_masked_bytes(builder: Any, data: Any, offset: Any, count: Any) -> Any:
    place = _place(builder, data, offset, count, _BYTE_LANES)
    return builder.uitofp(_masked(builder, f"load.v{LANES}i8", _BYTE_LANES, *place, _BYTE_LANES(None)), FLOAT_LANES)


@inline
def load_some_bytes(data: Any, offset: int, count: int) -> Any:
    """Read at most `count` bytes, as floats."""
    return load_bytes(data, offset) if count >= LANES else _load_masked_bytes(data, offset, count)


@function(types.void, None, types.int64, floats, ints)
def _store_masked(builder: Any, data: Any, offset: Any, value: Any, count: Any) -> None:
    _masked(builder, f"store.v{LANES}f32", ir.VoidType(), value, *_place(builder, data, offset, count, FLOAT_LANES))


@inline
def store_some(data: Any, offset: int, value: Any, count: int) -> None:
    """Write at most `count` floats. Some processors take long over a mask, so a whole vector has none."""
    if count >= LANES:
        store(data, offset, value)
    else:
        _store_masked(data, offset, value, count)


@function(floats, floats, floats)
def delayed(builder: Any, before: Any, value: Any) -> Any:
    """Return each lane's predecessor, where the vector `before` precedes this one."""
    return shuffled(builder, before, value, list(range(LANES - 1, 2 * LANES - 1)))
