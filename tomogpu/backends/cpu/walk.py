"""Adding one ray to an image, in LLVM IR. A vector holds both pixels of four consecutive crossings.

Positions are fixed-point numbers with 32 bits after the point, so stepping them is exact. Their upper half is a
pixel's address, and their lower half, in the vector, gives its weight. Wider vectors would only be slower to fill.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from tomogpu.backends.cpu.vector import function

STEPS = 4
ONE = 2**32
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS, _PAIRS = (
    ir.VectorType(ir.FloatType(), 2 * STEPS),
    ir.VectorType(_I32, 2 * STEPS),
    ir.VectorType(ir.DoubleType(), STEPS),
)


def _repeat(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))


@function(types.void, None, types.int64, types.int64, types.int64, types.float32)
def walk(builder: Any, data: Any, position: Any, step: Any, planes: Any, value: Any) -> None:
    """Add `value` to a ray's crossings of some planes, whose number is rounded up to whole vectors."""

    def lanes(number: Any) -> Any:
        return _repeat(builder, builder.trunc(number, _I32), _INTS)

    scale, half = (_repeat(builder, builder.fmul(value, value.type(factor)), _FLOATS) for factor in (1 / ONE, 0.5))
    # Even lanes count the fraction downwards. Less one half, each fits a signed integer.
    flip, sign = ir.Constant(_INTS, [-1, 0] * STEPS), ir.Constant(_INTS, [-1, 1] * STEPS)
    ramp = builder.mul(ir.Constant(_INTS, [n // 2 for n in range(2 * STEPS)]), lanes(step))
    start = builder.xor(builder.add(ramp, lanes(builder.add(position, _I64(ONE // 2)))), flip)
    advance = builder.mul(lanes(builder.mul(step, _I64(STEPS))), sign)
    fractions, ahead = cgutils.alloca_once_value(builder, start), cgutils.alloca_once_value(builder, position)
    with cgutils.for_range_slice(builder, _I64(0), planes, _I64(STEPS)):
        places, pairs = [], ir.Constant(_PAIRS, ir.Undefined)
        for n in range(STEPS):
            pixel = builder.gep(data, [builder.ashr(builder.load(ahead), _I64(32))])
            places.append(builder.bitcast(pixel, _PAIRS.element.as_pointer()))
            pairs = builder.insert_element(pairs, builder.load(places[-1], align=4), _I32(n))
            builder.store(builder.add(builder.load(ahead), step), ahead)
        shares = builder.fmul(builder.sitofp(builder.load(fractions), _FLOATS), scale, flags=["contract"])
        sums = builder.fadd(builder.fadd(shares, half, flags=["contract"]), builder.bitcast(pairs, _FLOATS))
        for n, place in enumerate(places):
            builder.store(builder.extract_element(builder.bitcast(sums, _PAIRS), _I32(n)), place, align=4)
        builder.store(builder.add(builder.load(fractions), advance), fractions)
