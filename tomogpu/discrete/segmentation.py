"""What the discrete methods return."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The result of a discrete method.

    Attributes
    ----------
    labels
        Each voxel's index into `levels`: uint8, ``(y, x)`` or ``(z, y, x)``.
    levels
        Each material's attenuation per unit of length, ascending, as a NumPy array.
    image
        ``levels[labels]``, as float32.
    confidence
        The probability that each label is right, as float32; None unless `segment` was asked for it.
    misfit
        The RMS of what the labels leave of the scan, in units of its noise: near 1 or below if they explain it.
        A run by slabs gives that of its worst slab, and None if other processes made some of them.
    """

    labels: Any
    levels: np.ndarray
    image: Any
    confidence: Any = None
    misfit: float | None = None
