"""Picking from a blend of two windows, which stays in the registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from tomogpu.backends.cpu.jit import FEATURES, LANES
from tomogpu.backends.cpu.vector import FLOAT_LANES, INT_LANES, WINDOW, floats, function, ints, shuffled

_I32 = ir.IntType(32)


def _permuted(builder: Any, halves: list[Any], index: Any) -> Any:
    native = {16: ("+avx512f", "llvm.x86.avx512.vpermi2var.ps.512"), 8: ("+avx2", "llvm.x86.avx2.permps")}
    feature, name = native.get(LANES, ("none", ""))
    if feature in FEATURES:
        arguments = [halves[0], index, *halves[1:]]
        kind = ir.FunctionType(FLOAT_LANES, [argument.type for argument in arguments])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
    window = shuffled(builder, halves[0], halves[-1], list(range(WINDOW)))
    wrapped = builder.and_(index, ir.Constant(INT_LANES, [WINDOW - 1] * LANES))
    result = ir.Constant(FLOAT_LANES, ir.Undefined)
    for lane in map(_I32, range(LANES)):
        value = builder.extract_element(window, builder.extract_element(wrapped, lane))
        result = builder.insert_element(result, value, lane)
    return result


@function(types.UniTuple(floats, 2), None, types.int64, floats, floats, ints)
def pick_blended(builder: Any, data: Any, stride: Any, first: Any, second: Any, index: Any) -> Any:
    """Return what `pick_pairs` finds in ``first * data + second * data[stride:]``."""

    def blended(start: int) -> Any:
        offsets = stride.type(start), builder.add(stride, stride.type(start))
        places = (builder.bitcast(builder.gep(data, [at]), FLOAT_LANES.as_pointer()) for at in offsets)
        a, b = (builder.load(place, align=4) for place in places)
        return builder.fadd(builder.fmul(a, first, flags=["contract"]), builder.fmul(b, second), flags=["contract"])

    if WINDOW == LANES:
        return cgutils.pack_array(builder, [_permuted(builder, [blended(start)], index) for start in (0, 1)])
    halves = [blended(0), blended(LANES)]
    following = builder.add(index, ir.Constant(INT_LANES, [1] * LANES))
    return cgutils.pack_array(builder, [_permuted(builder, halves, own) for own in (index, following)])
