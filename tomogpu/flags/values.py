"""The values of command-line options, from text."""

from collections.abc import Callable
from typing import Any

import click
import numpy as np


def index_range(text: str) -> slice:
    """Parse ``A:B``, ``A:B:STEP`` or one index, as Python would."""
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
        if len(parts) == 1 and parts[0] is not None:
            return slice(parts[0], parts[0] + 1 or None)
        if len(parts) in (2, 3) and parts[2:] != [0]:
            return slice(*parts)
    except ValueError:
        pass
    raise click.BadParameter(f"{text!r} is not a range such as 0:100 or 0:360:2")


def levels(text: str) -> int | list[float]:
    """Parse a count, or values separated by commas."""
    try:
        return [float(part) for part in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a count such as 2 nor values such as 0,0.04") from None


def bounds(text: str) -> tuple[float | None, float | None]:
    """Parse ``LOW:HIGH``, of which either may be left out."""
    try:
        low, high = (float(part) if part.strip() else None for part in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a range such as 0: or 0:0.04") from None
    return low, high


def numbers(text: str) -> list[float]:
    """Parse values separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as 1,0.1") from None


def center(text: str) -> float | str:
    """Parse a column, or ``auto``."""
    try:
        return "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a column nor auto") from None


def or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Return a parser that takes ``auto`` too."""
    return lambda text: "auto" if text.lower() == "auto" else parse(text)


def degrees(text: str) -> float:
    """Return radians."""
    return float(np.deg2rad(float(text)))


def view_list(text: str) -> list[int | slice]:
    """Parse indices and ranges such as ``3,17:20``, or ``none``."""
    parts = [] if text.strip().lower() == "none" else text.split(",")
    return [
        index_range(part) if ":" in part or not part.strip().lstrip("-").isdecimal() else int(part) for part in parts
    ]


def as_text(value: Any, nested: bool = False) -> str:
    """Return a value as it would be typed. A list within a list is a range."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, slice) or (nested and isinstance(value, list)):
        ends = (value.start, value.stop, value.step) if isinstance(value, slice) else value
        return ":".join(map(as_text, ends)).removesuffix(":")
    if isinstance(value, list):
        return ",".join(as_text(item, nested=True) for item in value) if value else "none"
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)
