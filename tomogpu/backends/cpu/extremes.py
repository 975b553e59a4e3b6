"""``min`` and ``max`` of numbers within a kernel. Numba's own are compiled anew for each mix of types."""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.extending import intrinsic


def _extreme(better: Callable[[Any, Any], bool]) -> Any:
    @intrinsic
    def extreme(typing: Any, *numbers: Any) -> Any:
        kind = typing.unify_types(*map(types.unliteral, numbers))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), numbers, strict=True)
            best, *others = (context.cast(builder, value, own, kind) for value, own in given)
            compare = context.get_function(better, types.boolean(kind, kind))
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        return kind(types.StarArgTuple.from_types(numbers)), lower

    return extreme


_OWN = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}


@register_pass(mutates_CFG=False, analysis_only=False)
class OwnExtremes(FunctionPass):
    """The compiler's pass that puts them in place."""

    _name = "tomogpu_extremes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if isinstance(statement.value, ir.Global) and statement.value.name in _OWN:
                    statement.value.value = _OWN[statement.value.name]
        return True
