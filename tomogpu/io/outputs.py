"""What a run has made, and how a further file is written from that."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tomogpu.backends import Array
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry import Grid


@dataclass(frozen=True, eq=False)
class Outputs:
    """The last value of a run's chain."""

    result: Array | Segmentation
    """What `reconstruct` returns."""
    grid: Grid
    unit: str | None
    scaled: bool
    """Whether attenuations were turned into integers."""

    @property
    def volume(self) -> Array:
        """The attenuations or the labels, in the grid's shape. They may lie in a file, so read a slice at a time."""
        return self.result.labels if isinstance(self.result, Segmentation) else self.result


class Output(NamedTuple):
    """A kind of file that is written beside the volume."""

    suffix: str
    write: Callable[[Path, Outputs], None]
    is_ours: Callable[[Path], bool] = lambda path: True
    """Whether a run that is resumed may replace this file."""
