"""Units of length, as files and people spell them."""

import re
from typing import NamedTuple

from tomogpu.common import checks
from tomogpu.io.text import is_number


class Length(NamedTuple):
    """A unit: OME-Zarr's name for it, ImageJ's, and its size."""

    name: str
    symbol: str
    micrometres: float


_SPELLINGS = {
    Length("meter", "m", 1e6): "m|meter",
    Length("centimeter", "cm", 1e4): "cm|centimeter",
    Length("millimeter", "mm", 1e3): "mm|millimeter",
    Length("micrometer", "um", 1.0): "[uµμ]m|micron|micrometer",
    Length("nanometer", "nm", 1e-3): "nm|nanometer",
    Length("angstrom", "angstrom", 1e-4): "[aå]|[aå]ngstr(o|ö|oe)m",
    Length("picometer", "pm", 1e-6): "pm|picometer",
    Length("inch", "inch", 25400.0): "in|inche?",
}


def length_unit(text: str) -> Length | None:
    """Return the unit of this name, if it is known."""
    word = text.strip().lower().replace("metre", "meter")
    return next((unit for unit, names in _SPELLINGS.items() if re.fullmatch(f"({names})((?<=...)s)?", word)), None)


def micrometres(name: str, length: float | str, plain: Length) -> float:
    """Return a length such as ``"50mm"``, or a number in the `plain` unit."""
    parts = (
        re.fullmatch(r"\s*([\d.]+(?:e[+-]?\d+)?)\s*(\D*)", length, re.IGNORECASE) if isinstance(length, str) else None
    )
    unit = length_unit(parts[2]) if parts and parts[2] else plain
    if not unit or (isinstance(length, str) and not (parts and is_number(parts[1]))):
        raise ValueError(f"{name} must be a length such as 50mm, or a number in the scan's unit, not {length!r}")
    return checks.positive(name, float(parts[1]) if parts else length) * unit.micrometres
