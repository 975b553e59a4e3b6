"""Scratch arrays within a kernel. Numba's own ``np.zeros`` and ``fill`` are compiled anew for each kind of array."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

_LINE, _FLOAT = 64, 4
_BYTE = ir.IntType(8)


@intrinsic
def aligned(_: Any, *shape: Any) -> Any:
    """Return float32 zeros that start on a cache line, with a line to spare behind them."""
    kind = types.Array(types.float32, len(shape), "C")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, values[0]), shape, strict=True)
        sizes = [context.cast(builder, size, own, types.intp) for size, own in given]
        spans = [cgutils.intp_t(_FLOAT)]
        for size in reversed(sizes):
            spans.insert(0, builder.mul(spans[0], size))
        length = builder.add(spans[0], cgutils.intp_t(_LINE))
        memory = context.nrt.meminfo_alloc_aligned(builder, length, _LINE)
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, length, _BYTE(0))
        place = cgutils.alloca_once(builder, context.get_value_type(kind))
        array = context.make_array(kind)(context, builder, ref=place)
        populate_array(array, builder.bitcast(data, array.data.type), sizes, spans[1:], spans[-1], memory)
        return builder.load(place)

    return kind(types.StarArgTuple.from_types(shape)), lower


@intrinsic
def clear(_: Any, array: Any) -> Any:
    """Fill a contiguous array with zeros."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        own = context.make_array(array)(context, builder, values[0])
        cgutils.memset(builder, own.data, builder.mul(own.nitems, own.itemsize), _BYTE(0))

    return (types.void(array), lower) if array.layout == "C" else None
