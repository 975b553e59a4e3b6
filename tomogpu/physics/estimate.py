"""What is known of an object so far."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tomogpu.backends import Array
from tomogpu.physics.response import Response

MOST_MATERIALS = 8
"""With air. More, or negative levels, are taken for densities of a single material."""
# A thin layer's level lies this far above the one before it, if the means do.
_LEAST_STEP = 1.05


@dataclass
class Estimate:
    """An image and its levels, both as shares of the top level, and the response that links them to the data.

    The response has a material for each level but that of air; or a single one, of which the image is the density.
    """

    x: Array
    levels: np.ndarray
    response: Response
    misfit: float = np.inf
    """In units of the noise."""
    radius: float = 0.0
    """How far, in voxels, the noise lets a boundary wander."""
    overflows: bool = False
    """Whether the image may lie far above the top level, which coarser voxels gave."""
    carried = ("levels", "response", "overflows")

    @classmethod
    def plain(cls, x: Array, levels: np.ndarray) -> Self:
        """Return an image and its levels, both attenuations, under a single energy."""
        top = float(np.abs(levels).max()) or 1.0
        apart = 0 <= levels[0] < levels[-1] and len(levels) <= MOST_MATERIALS and np.all(levels[1:] > 0)
        response = Response.plain(levels[levels > 0] if apart else np.array([top]))
        return cls(x * np.float32(1 / top), levels.astype(float) / top, response)

    @property
    def lumped(self) -> bool:
        """Whether the response has a single material."""
        return len(self.response.thin) == 1

    @property
    def thin_levels(self) -> np.ndarray:
        """The attenuation of a thin layer, for each label. They keep the order of the means, which is surer."""
        thin, mean = self.response.thin.copy(), self.response.mean
        if self.lumped:
            return self.levels * thin
        for k in range(1, len(thin)):
            thin[k] = max(thin[k], thin[k - 1] * min(mean[k] / mean[k - 1], _LEAST_STEP))
        return self._with_air(thin)

    def _with_air(self, values: np.ndarray) -> np.ndarray:
        return np.r_[0, values][-len(self.levels) :]

    def adopt(self, response: Response) -> None:
        """Take a new response, and the levels at which it shows the materials."""
        self.response = response
        if not self.lumped:
            self.levels = self._with_air(response.mean) / response.slope

    def with_levels(self, levels: np.ndarray) -> Self:
        """Return it with materials at other levels, each of which hardens the beam as its neighbours do."""
        old = self.response
        mean = levels[levels > 0] * old.slope
        thin = mean * np.interp(mean, old.mean, old.thin / old.mean)
        response = replace(old, thin=thin, mean=mean, softness=np.interp(mean, old.mean, old.softness))
        return replace(self, x=self.x / np.float32(levels[-1]), levels=levels / levels[-1], response=response)

    def without(self, label: int) -> Self:
        """Return it with a material fewer."""
        return self.with_levels(np.delete(self.levels, label))
