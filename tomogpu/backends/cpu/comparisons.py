"""Comparing vectors lane by lane, and their bits."""

from typing import Any

from tomogpu.backends.cpu.vector import FLOAT_LANES, INT_LANES, floats, function, ints


@function(ints, floats, floats)
def below(builder: Any, a: Any, b: Any) -> Any:
    """Return 1 where ``a < b``, and else 0."""
    return builder.zext(builder.fcmp_ordered("<", a, b), INT_LANES)


@function(floats, floats, floats, floats, floats)
def if_below(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Choose by ``a < b``, which a NaN never is."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@function(ints, floats)
def bits_of(builder: Any, value: Any) -> Any:
    """Return the floats' bits."""
    return builder.bitcast(value, INT_LANES)


@function(floats, ints)
def from_bits(builder: Any, value: Any) -> Any:
    """Return the floats of these bits."""
    return builder.bitcast(value, FLOAT_LANES)
