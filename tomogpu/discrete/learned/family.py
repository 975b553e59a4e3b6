"""The parts that a prior is trained on: the examples or drawn shapes, some with flaws."""

from dataclasses import dataclass

import numpy as np

from tomogpu.discrete.learned import examples as users
from tomogpu.discrete.learned import shapes
from tomogpu.discrete.learned.frame import Frame
from tomogpu.discrete.learned.practice import FINER, Part
from tomogpu.discrete.learned.shapes import Random

# The shares of parts with flaws, of drawn ones among examples, and of empty slices.
_FLAWED, _DRAWN, _EMPTY = 0.25, 0.05, 0.01
# The share of drawn parts that are convex; and of those whose outline is given away, if none is expected and if one is.
_CONVEX, _OUTLINED = 0.75, (0.65, 0.92)


@dataclass
class Family:
    """Where the parts come from. `levels` are shares of the top one, and the gaps between them vary by a `spread`."""

    frame: Frame
    count: int
    levels: np.ndarray
    spread: float
    outline: str | None
    examples: list[users.Example]

    def _own_levels(self, random: Random) -> np.ndarray:
        gaps = np.diff(self.levels) * np.exp(random.normal(0, self.spread, self.count - 1))
        return np.r_[0, np.cumsum(gaps) / gaps.sum()]

    def part(self, random: Random) -> Part:
        """Return one more."""
        if self.examples and random.random() > _DRAWN:
            labels = users.varied(random, self.examples[random.integers(len(self.examples))], self.frame, FINER)
            convex = bool(self.outline)
        else:
            convex = bool(self.outline) or random.random() < _CONVEX
            labels = shapes.drawn(random, FINER * self.frame.width, self.count, convex)
        if random.random() < (_FLAWED if self.examples else _FLAWED / 3):
            labels = shapes.flawed(random, labels, self.count)
        if random.random() < _EMPTY:
            return Part(0 * labels, self._own_levels(random), False)
        return Part(labels, self._own_levels(random), convex and random.random() < _OUTLINED[bool(self.outline)])
