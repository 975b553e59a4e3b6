"""The kernels by which gridding spreads a sample over cells."""

from functools import cache
from typing import NamedTuple

import numpy as np

_POWERS = np.arange(1, 8)


class Spreading(NamedTuple):
    """A kernel that reaches so many cells to either side, for a grid that is `finer` than the image needs."""

    reach: int
    finer: float
    factors: tuple[float, ...]
    """On the powers 1 to 7 of ``1 - (distance / reach)²``."""

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        """Return the weights at these distances."""
        return np.polyval((*self.factors[::-1], 0), np.maximum(1 - (distance / self.reach) ** 2, 0))


NARROW = Spreading(2, 2.0, (0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0))
"""It aliases by about 0.2 %. That is too much for a projection, in which the aliases of a whole object add up."""


@cache
def wide() -> Spreading:
    """Return Kaiser and Bessel's kernel, as a polynomial. It aliases by about 0.01 %."""
    t = np.linspace(0, 1, 200)
    width = 12.25  # for this reach and grid, by the formula of Beatty, Nishimura and Pauly (2005)
    factors = np.linalg.lstsq(t[:, None] ** _POWERS, np.i0(width * np.sqrt(t)) / np.i0(width))[0]
    return Spreading(3, 1.5, tuple(factors.tolist()))
