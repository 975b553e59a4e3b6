"""Units of length, as files and people spell them."""

import re
from typing import NamedTuple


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
