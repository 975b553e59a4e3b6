"""What the user says of a scan before it is opened."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple


def dataset_name(name: str, value: object) -> str:
    """Return the name that a user gives."""
    if not (isinstance(value, str) and value.strip("/")):
        raise ValueError(f'{name} must be the name of an array in the file, such as "entry/data", not {value!r}')
    return value


class Reading(NamedTuple):
    """The readers of formats that leave such things open get it."""

    layout: str | None = None
    """The order of the stored axes, as `layouts.checked` returns it."""
    dataset: str | None = None
    """Which of a file's arrays holds the views."""
    listed: int | None = None
    """How many angles the user lists."""
    skip: Collection[Path] = ()
    """Files in a folder of frames that are no views."""
    growing: bool = False
    """Whether a file may lack frames that it has room or angles for, even if it is closed."""
