"""Scoring a prior beside plain `segment`."""

import math
from typing import Any

import numpy as np

from tomogpu.common.messages import without_warnings
from tomogpu.discrete.learned import examples as users
from tomogpu.discrete.learned import shapes
from tomogpu.discrete.learned.family import Family
from tomogpu.discrete.learned.practice import FINER
from tomogpu.discrete.learned.prior import Prior
from tomogpu.discrete.learned.shapes import Random
from tomogpu.discrete.segment import segment
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.geometry.beams import of_one_slice
from tomogpu.geometry.grid import Grid
from tomogpu.operators.projector import Projector, derived


def quietly(A: Projector, y: Any, levels: Any, **options: Any) -> Segmentation:
    """Run `segment` without its warnings."""
    with without_warnings():
        return segment(A, y, levels, **options)


class Exam:
    """Simulated scans of parts that are not trained on, on the caller's own grid. `segment` is told the levels."""

    def __init__(self, A: Projector, family: Family, held: list[users.Example], noise: float, random: Random) -> None:
        grid = Grid(A.grid.shape[-2:], voxel_size=A.grid.voxel_size[-2:], offset=A.grid.offset[-2:])
        self._A = derived(A, of_one_slice(A.geometry), grid)
        self._family, self._held, self._random = family, held, random
        joined = family.frame.summed(np.ones(self._A.projection_shape)[:, None]).mean()
        self._noise = noise * family.frame.side * math.sqrt(joined)
        self.cases: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self) -> None:
        """Scan one more part."""
        family, grid, random = self._family, self._A.grid, self._random
        if self._held:
            image, sides = self._held[len(self.cases) % len(self._held)]
        else:
            image = shapes.drawn(random, 2 * FINER * family.frame.width, family.count, bool(family.outline))
            sides = family.frame.side / (2 * FINER)
        truth = users.redrawn(image, np.diag(np.divide(grid.voxel_size, sides)), grid.shape)
        y = self._A.forward(family.levels[truth].astype(np.float32))
        self.cases.append((truth, y + random.normal(0, self._noise, y.shape).astype(np.float32)))

    def wrong(self, case: int, prior: Prior | None) -> float:
        """Return the share of a case's labels that are wrong."""
        (truth, y), family = self.cases[case], self._family
        return float(np.mean(quietly(self._A, y, family.levels, outline=family.outline, prior=prior).labels != truth))
