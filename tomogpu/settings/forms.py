"""How values are typed, on the command line and in the browser."""

import math
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

# More slices than these are a slip of the hand.
_MOST_CENTERS = 2000


def as_text(value: object, nested: bool = False) -> str:
    """Return a value from a recipe's file as it would be typed. A list within a list is a range."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, slice):
        return as_text([value.start, value.stop, value.step], nested=True)
    if isinstance(value, list) and nested:
        return ":".join(map(as_text, value)).removesuffix(":")
    if isinstance(value, list | tuple):
        return ",".join(as_text(item, nested=True) for item in value) or "none"
    if isinstance(value, float):
        return f"{value:.15g}"
    return "" if value is None else str(value)


class Form(NamedTuple):
    """`parse` raises ``ValueError`` for a bad text, of which `refusal` says what it is not. `show` is its inverse."""

    parse: Callable[[str], object] = str
    metavar: str | None = None
    refusal: str = ""
    show: Callable[[Any], str] = as_text
    choices: Collection[str] | None = None
    number: bool = False
    """Whether the browser can sweep it."""
    whole: bool = False
    file: bool = False


def _ends(text: str, kind: Callable[[str], float]) -> list[float | None]:
    return [kind(part) if part.strip() else None for part in text.split(":")]


def _index_range(text: str) -> slice:
    if ":" not in text:
        return slice(int(text), int(text) + 1 or None)
    ends = _ends(text, int)
    if len(ends) > 3 or ends[2:] == [0]:
        raise ValueError
    return slice(*ends)


def _bounds(text: str) -> tuple[float | None, float | None]:
    low, high = _ends(text, float)
    return low, high


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _view_list(text: str) -> list[int | slice]:
    parts = [] if text.strip().lower() == "none" else text.split(",")
    return [_index_range(part) if ":" in part else int(part) for part in parts]


def _sides(text: str) -> float | tuple[float, float]:
    if len(sides := [float(part) for part in re.split("[,x×]", text.lower())]) == 1:
        return sides[0]
    height, width = sides
    if re.fullmatch(r"0,\d+|\d+,0\d+", text.strip()):  # a decimal comma
        raise ValueError(text)
    return height, width


def centers_in(text: str) -> list[float]:
    """Return the centres of ``FIRST:LAST:STEP``, in steps of 1 if none is given. The last is among them."""
    try:
        first, last, step = [float(part) for part in (text if text.count(":") > 1 else f"{text}:1").split(":")]
        steps = math.floor(abs((last - first) / step) + 1e-9)
    except (ValueError, ArithmeticError):
        raise ValueError(f"center must be a column, auto, or a range such as 290:300:0.5, not {text!r}") from None
    if not 0 < steps < _MOST_CENTERS:
        raise ValueError(f"center must range over 2 to {_MOST_CENTERS} centres, but {text!r} has {steps + 1}")
    return [round(first + k * math.copysign(step, last - first), 9) for k in range(steps + 1)]


def or_auto(form: Form) -> Form:
    """Return a form that takes ``auto`` too."""
    return form._replace(
        parse=lambda text: "auto" if text.lower() == "auto" else form.parse(text),
        metavar=f"auto|{form.metavar or 'NUMBER'}",
        refusal=f"{(form.refusal or 'not a number').replace('not', 'neither', 1)} nor auto",
        show=lambda value: value if isinstance(value, str) else form.show(value),
    )


TEXT = Form()
WHOLE = Form(int, number=True, whole=True)
NUMBER = Form(float, number=True)
SWITCH = Form(bool, choices=("on", "off"))
FLAG = Form(bool, choices=("on",))
FILE = Form(Path, "PATH", file=True)
PATH = Form(str, "PATH", file=True)
CENTER = Form(
    lambda text: text.lower() if ":" in text or text.lower() == "auto" else float(text),
    "COLUMN|auto|FIRST:LAST:STEP",
    "neither a column nor auto, nor a range such as 290:300:0.5",
    number=True,
)
SIDES = Form(
    _sides, "SIZE|HEIGHT,WIDTH", "neither a size such as 0.2 nor a height and a width such as 0.4,0.2", number=True
)
DEGREES = Form(
    lambda text: math.radians(float(text)),
    "DEGREES",
    "not an angle",
    lambda radians: as_text(math.degrees(radians)),
    number=True,
)
RANGE = Form(_index_range, "A:B", "not a range such as 0:100 or 0:360:2")
BOUNDS = Form(_bounds, "LOW:HIGH", "not a range such as 0: or 0:0.04", lambda ends: as_text(ends).replace(",", ":"))
NUMBERS = Form(_numbers, "A,B", "not a list of numbers such as 1,0.1")
VIEWS = Form(_view_list, "3,17:20|none", "not a range such as 0:100, or a list such as 3,17:20")
LEVELS = Form(
    lambda text: _numbers(text) if "," in text else int(text),
    "N|A,B",
    "neither a count such as 2 nor values such as 0,0.04",
)
