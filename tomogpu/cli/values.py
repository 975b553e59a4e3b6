"""The values of command-line options, from text."""

from pathlib import Path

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


def angles(text: str, views: int) -> np.ndarray:
    """Return radians for ``START:END`` in degrees, the end left out, or for a file of one angle a line."""
    try:
        if Path(text).is_file():
            return np.deg2rad([float(word) for word in Path(text).read_text("utf-8-sig").split()])
        start, end = map(float, text.split(":"))
    except ValueError as error:
        raise click.BadParameter(
            f"{text!r} is neither a range such as 0:180 nor a file of angles in degrees ({error})",
            param_hint="--angles",
        ) from None
    return np.deg2rad(np.linspace(start, end, views, endpoint=False))
