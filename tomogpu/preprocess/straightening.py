"""The step that undoes a tube's response: its haze, its hardening, and the streaks of metal."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.physics import tuning
from tomogpu.physics.response import DARKEST, Response
from tomogpu.preprocess.steps import Step


class Map(Protocol):
    """A smooth value for each ray."""

    def at(self, views: np.ndarray, rows: slice) -> np.ndarray:
        """Return it for some stored views and rows, on the host."""


@dataclass(frozen=True, eq=False)
class Straightening(Step):
    """Gives line integrals through thin layers. Only starved rays take anything over from the labels."""

    response: Response
    spread: Map | None
    """The removed beam, blurred. It is needed for a haze."""
    softness: Map | None = None
    """Of the materials along each ray, if there are several."""
    trace: Map | None = None
    """1 in the shadow of metal. Rays there are smoothed, as straightening magnifies their noise."""
    expected: Map | None = None
    """What the labels make of each ray. It stands in for those whose variance is above `starved`."""
    starved: float = np.inf
    sees = "row"

    def apply(self, backend: Backend, y: Array, rows: slice, views: np.ndarray) -> Array:
        def own(values: Map) -> Array:
            return backend.asarray(values.at(views, rows))

        xp = backend.xp
        direct, share = self.response.cleared(xp, y, own(self.spread) if self.spread else 0.0)
        softness = own(self.softness) if self.softness else float(self.response.softness[0])
        thin, slope = self.response.unhardened(xp, direct, softness)
        # The thickest rays are magnified most. Their finest detail, which is mostly noise, gets only the mean's gain.
        if not self.softness and self.response.width:
            gain = float(self.response.thin[0] / self.response.mean[0])
            detail = y - backend.blur(y, (0, 0, tuning.DETAIL))
            thin -= detail * xp.maximum(1 / (slope * share) - gain, 0)
        if not self.trace:
            return thin
        along_rows = (0, 0, tuning.METAL_BLUR)
        mended = thin
        if self.expected:
            variance = backend.blur(xp.exp(xp.minimum(y, DARKEST)) / (slope * share) ** 2, along_rows)
            left = thin - own(self.expected)
            detail = left - backend.blur(left, (0, 0, tuning.STARVED_DETAIL))
            mended = thin - detail * xp.maximum(1 - self.starved / variance, 0)
        return thin + own(self.trace) * (backend.blur(mended, along_rows) - thin)
