"""Vectors of ``LANES`` float32 or int32 for Numba, in portable LLVM IR.

They take ``+ - *``; floats also ``/``, and integers ``& ^ >>``. A scalar on either side is repeated
in every lane. Arrays are addressed by a flat offset, and no access is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from tomogpu.backends.cpu.jit import FEATURES, LANES

_I32 = ir.IntType(32)
FLOAT_LANES, INT_LANES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_I32, LANES)


class _Vector(types.Type):
    def __init__(self, lane: Any) -> None:
        self.lane = lane
        super().__init__(f"{lane}x{LANES}")


floats, ints = _Vector(types.float32), _Vector(types.int32)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, FLOAT_LANES if kind == floats else INT_LANES)


def shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    """Emit the lanes of two vectors in this order."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _widen(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """Convert an argument, repeating a scalar where a vector is wanted."""
    if isinstance(given, types.Array) or wanted in (given, None):
        return value
    if not isinstance(wanted, _Vector):
        return context.cast(builder, value, given, wanted)
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.lane), _I32(0))
    return shuffled(builder, first, empty, [0] * LANES)


def _lowering(emit: Callable[..., Any], wanted: tuple[Any, ...]) -> Callable[..., Any]:
    """Return code that calls ``emit(builder, *arguments)``; an array arrives as its data pointer."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            context.make_array(given)(context, builder, value).data
            if isinstance(given, types.Array)
            else _widen(context, builder, value, given, kind)
            for value, given, kind in zip(values, signature.args, wanted, strict=True)
        ]
        return emit(builder, *arguments)

    return lower


def function(result: Any, *wanted: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function that emits IR into one that kernels can call. None stands for an array or an `address`."""

    def define(emit: Callable[..., Any]) -> Any:
        def typed(*given: Any) -> Any:
            return result(*given), _lowering(emit, wanted)

        by_count = (
            lambda _: typed(),
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
            lambda _, a, b, c, d: typed(a, b, c, d),
            lambda _, a, b, c, d, e: typed(a, b, c, d, e),
        )
        return intrinsic(by_count[len(wanted)])

    return define


def _operator(operations: tuple[Any, ...], on_floats: str | None, on_ints: str | None) -> None:
    def kind_of(arguments: Any) -> Any:
        return next((a for a in arguments if isinstance(a, _Vector)), None)

    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            kind = kind_of(arguments)
            return kind(*arguments) if kind and (on_floats if kind == floats else on_ints) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        method = getattr(ir.IRBuilder, (on_floats if kind == floats else on_ints) or "")
        return _lowering(method, (kind, kind))(context, builder, signature, values)

    for operation in operations:
        infer_global(operation)(Typing)
        for arguments in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(operation, *arguments)(lower)


_operator((operator.add, operator.iadd), "fadd", "add")
_operator((operator.sub, operator.isub), "fsub", "sub")
_operator((operator.mul, operator.imul), "fmul", "mul")
_operator((operator.truediv,), "fdiv", None)
_operator((operator.and_,), None, "and_")
_operator((operator.xor,), None, "xor")
_operator((operator.rshift,), None, "lshr")


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(FLOAT_LANES, [a.type for a in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _at(builder: Any, data: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _choose(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _lane(builder: Any, vector: Any, lane: int) -> Any:
    return builder.extract_element(vector, _I32(lane))


@function(floats, floats)
def splat(builder: Any, value: Any) -> Any:
    """Repeat a number as floats."""
    return value


@function(ints)
def lane_numbers(builder: Any) -> Any:
    """Return 0, 1, 2 and so on."""
    return ir.Constant(INT_LANES, list(range(LANES)))


@function(types.CPointer(types.float32), None, types.int64)
def address(builder: Any, data: Any, offset: Any) -> Any:
    """Return an element's address, kept in one register. Intel's cores take twice the steps for a sum of two."""
    place = _at(builder, data, offset, ir.FloatType())
    return builder.asm(ir.FunctionType(place.type, [place.type]), "", "=r,0", [place], side_effect=False)


@function(types.void, None, types.int64)
def prefetch(builder: Any, data: Any, offset: Any) -> None:
    """Have an element brought to the first cache. It need not exist."""
    place = _at(builder, data, offset, ir.IntType(8))
    kind = ir.FunctionType(ir.VoidType(), [place.type, _I32, _I32, _I32])
    fetch = builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind)
    builder.call(fetch, [place, _I32(0), _I32(3), _I32(1)])


@function(floats, None, types.int64)
def load(builder: Any, data: Any, offset: Any) -> Any:
    """Read consecutive floats."""
    return builder.load(_at(builder, data, offset, FLOAT_LANES), align=4)


@function(ints, None, types.int64)
def load_ints(builder: Any, data: Any, offset: Any) -> Any:
    """Read consecutive integers."""
    return builder.load(_at(builder, data, offset, INT_LANES), align=4)


@function(floats, None, types.int64)
def load_bytes(builder: Any, data: Any, offset: Any) -> Any:
    """Read consecutive bytes, as floats."""
    return builder.uitofp(
        builder.load(_at(builder, data, offset, ir.VectorType(ir.IntType(8), LANES)), align=1), FLOAT_LANES
    )


@function(types.float32, None, types.int64)
def peek(builder: Any, data: Any, offset: Any) -> Any:
    """Read one float."""
    return builder.load(builder.gep(data, [offset]))


@function(types.int32, None, types.int64)
def peek_int(builder: Any, data: Any, offset: Any) -> Any:
    """Read one integer."""
    return builder.load(_at(builder, data, offset, _I32))


@function(types.void, None, types.int64, types.float32)
def poke(builder: Any, data: Any, offset: Any, value: Any) -> None:
    """Write one float."""
    builder.store(value, builder.gep(data, [offset]))


@function(types.void, None, types.int64, floats)
def store(builder: Any, data: Any, offset: Any, value: Any) -> None:
    """Write consecutive floats."""
    builder.store(value, _at(builder, data, offset, FLOAT_LANES), align=4)


@function(types.void, None, types.int64, ints)
def store_ints(builder: Any, data: Any, offset: Any, value: Any) -> None:
    """Write consecutive integers."""
    builder.store(value, _at(builder, data, offset, INT_LANES), align=4)


@function(types.void, None, types.int64, floats, floats)
def add_product(builder: Any, data: Any, offset: Any, a: Any, b: Any) -> None:
    """Add ``a * b`` to consecutive floats."""
    at = _at(builder, data, offset, FLOAT_LANES)
    builder.store(_call(builder, f"llvm.fmuladd.v{LANES}f32", a, b, builder.load(at, align=4)), at, align=4)


@function(floats, floats, floats, floats)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``."""
    return _call(builder, f"llvm.fmuladd.v{LANES}f32", a, b, c)


@function(floats, floats)
def magnitude(builder: Any, value: Any) -> Any:
    """Return the absolute values."""
    return _call(builder, f"llvm.fabs.v{LANES}f32", value)


@function(floats, floats)
def root(builder: Any, value: Any) -> Any:
    """Return the square roots."""
    return _call(builder, f"llvm.sqrt.v{LANES}f32", value)


@function(floats, floats, floats)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """Return the larger value in each lane."""
    return _choose(builder, ">", a, b)


@function(floats, floats, floats)
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """Return the smaller value in each lane."""
    return _choose(builder, "<", a, b)


@function(floats, floats, floats, floats)
def clip(builder: Any, value: Any, low: Any, high: Any) -> Any:
    """Keep each lane within two limits."""
    return _choose(builder, "<", _choose(builder, ">", value, low), high)


@function(floats, floats, ints)
def leading(builder: Any, value: Any, count: Any) -> Any:
    """Keep the first `count` lanes, and clear the rest."""
    keep = builder.icmp_signed("<", ir.Constant(INT_LANES, list(range(LANES))), count)
    return builder.select(keep, value, ir.Constant(FLOAT_LANES, None))


@function(ints, floats)
def truncate(builder: Any, value: Any) -> Any:
    """Round towards zero."""
    return builder.fptosi(value, INT_LANES)


@function(floats, ints)
def to_floats(builder: Any, value: Any) -> Any:
    """Convert integers."""
    return builder.sitofp(value, FLOAT_LANES)


@function(types.float32, floats)
def total(builder: Any, value: Any) -> Any:
    """Return the sum of the lanes."""
    half = LANES // 2
    while half:
        value = builder.fadd(value, shuffled(builder, value, value, [i ^ half for i in range(LANES)]))
        half //= 2
    return _lane(builder, value, 0)


@function(types.UniTuple(types.int32, 2), ints)
def end_lanes(builder: Any, value: Any) -> Any:
    """Return the first and the last lane."""
    return cgutils.pack_array(builder, [_lane(builder, value, lane) for lane in (0, LANES - 1)])


@function(types.int64, floats)
def count_positive(builder: Any, value: Any) -> Any:
    """Return how many lanes are above zero."""
    mask = builder.bitcast(builder.fcmp_ordered(">", value, ir.Constant(FLOAT_LANES, None)), ir.IntType(LANES))
    return builder.ctpop(builder.zext(mask, ir.IntType(64)))


WINDOW = 32 if LANES == 16 else LANES
"""How many consecutive floats `pick` chooses from."""
PAIR_WINDOW = WINDOW - (WINDOW > LANES)
"""The same for the first of each pair in `pick_pairs`."""


def _pick(builder: Any, data: Any, offset: Any, index: Any, width: int) -> Any:
    halves = [
        builder.load(_at(builder, data, builder.add(offset, offset.type(first)), FLOAT_LANES), align=4)
        for first in range(0, width, LANES)
    ]
    if LANES == 16 and "+avx512f" in FEATURES:
        name = "vpermi2var.ps.512" if width > LANES else "permvar.sf.512"
        return _call(builder, f"llvm.x86.avx512.{name}", halves[0], index, *halves[1:])
    if LANES == 8 and "+avx2" in FEATURES:
        # AMD's cores permute from a register at twice the rate, so the load is kept apart.
        window = builder.asm(ir.FunctionType(FLOAT_LANES, [FLOAT_LANES]), "", "=x,0", halves, side_effect=False)
        return _call(builder, "llvm.x86.avx2.permps", window, index)
    start, result = builder.gep(data, [offset]), ir.Constant(FLOAT_LANES, ir.Undefined)
    wrapped = builder.and_(index, ir.Constant(INT_LANES, [width - 1] * LANES))
    for lane in range(LANES):
        result = builder.insert_element(
            result, builder.load(builder.gep(start, [_lane(builder, wrapped, lane)])), _I32(lane)
        )
    return result


@function(floats, None, types.int64, ints)
def pick_near(builder: Any, data: Any, offset: Any, index: Any) -> Any:
    """Return ``data[offset + index % LANES]``, by a permutation where the processor has one."""
    return _pick(builder, data, offset, index, LANES)


@function(floats, None, types.int64, ints)
def pick(builder: Any, data: Any, offset: Any, index: Any) -> Any:
    """Return ``data[offset + index % WINDOW]``, likewise."""
    return _pick(builder, data, offset, index, WINDOW)


@function(types.UniTuple(floats, 2), None, types.int64, ints)
def pick_pairs(builder: Any, data: Any, offset: Any, index: Any) -> Any:
    """Return what `pick` does, and the floats that follow those."""
    if WINDOW > LANES:
        following = offset, builder.add(index, ir.Constant(INT_LANES, [1] * LANES))
    else:
        following = builder.add(offset, offset.type(1)), index
    return cgutils.pack_array(builder, [_pick(builder, data, *at, WINDOW) for at in ((offset, index), following)])


_PAIR = ir.VectorType(ir.FloatType(), 2)


@function(types.void, None, types.int64, None, types.int64, types.float32)
def add_pair(builder: Any, target: Any, offset: Any, records: Any, n: Any, factor: Any) -> None:
    """Add the two floats that end a record, times a factor, to two consecutive ones of `target`."""
    at, first = _at(builder, target, offset, _PAIR), builder.insert_element(_PAIR(ir.Undefined), factor, _I32(0))
    ending = builder.gep(_at(builder, records, builder.add(n, n.type(1)), _PAIR), [_I32(-1)])
    pair = builder.fmul(builder.load(ending, align=4), shuffled(builder, first, first, [0, 0]))
    builder.store(builder.fadd(builder.load(at, align=4), pair), at, align=4)


@function(types.UniTuple(floats, 2), None, types.int64, ints)
def gather_pairs(builder: Any, data: Any, offset: Any, index: Any) -> Any:
    """Return ``data[offset + index]`` and ``data[offset + index + 1]``."""
    base, wide = builder.gep(data, [offset]), ir.DoubleType()
    pairs = ir.Constant(ir.VectorType(wide, LANES), ir.Undefined)
    for lane in range(LANES):
        pair = builder.load(_at(builder, base, _lane(builder, index, lane), wide), align=4)
        pairs = builder.insert_element(pairs, pair, _I32(lane))
    both = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
    halves = [shuffled(builder, both, both, list(range(first, 2 * LANES, 2))) for first in (0, 1)]
    return cgutils.pack_array(builder, halves)


@function(types.void, None, types.int64, ints, types.UniTuple(floats, 2))
def scatter_pairs(builder: Any, data: Any, offset: Any, index: Any, values: Any) -> None:
    """Add two vectors to ``data[offset + index]`` and ``data[offset + index + 1]``."""
    base = builder.gep(data, [offset])
    low, high = builder.extract_value(values, 0), builder.extract_value(values, 1)
    for lane in range(LANES):
        at = _at(builder, base, _lane(builder, index, lane), _PAIR)
        pair = shuffled(builder, low, high, [lane, LANES + lane])
        builder.store(builder.fadd(builder.load(at, align=4), pair), at, align=4)


@function(types.void, None, types.int64, None, types.int64)
def transpose_block(builder: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> None:
    """Copy a square of ``LANES`` rows to the start of `target`, transposed. Strides count floats."""

    def row(data: Any, stride: Any, i: int) -> Any:
        return _at(builder, data, builder.mul(stride, stride.type(i)), FLOAT_LANES)

    rows = [builder.load(row(source, source_stride, i), align=4) for i in range(LANES)]
    half = LANES // 2
    while half:  # swap the off-diagonal blocks, at every scale
        low = [i - half + LANES if i & half else i for i in range(LANES)]
        high = [i + LANES if i & half else i + half for i in range(LANES)]
        for i in (i for i in range(LANES) if not i & half):
            a, b = rows[i], rows[i + half]
            rows[i], rows[i + half] = shuffled(builder, a, b, low), shuffled(builder, a, b, high)
        half //= 2
    for i in range(LANES):
        builder.store(rows[i], row(target, target_stride, i), align=4)
