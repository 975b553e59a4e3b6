"""What a detector reads of the paths through some materials, and the way back.

A ray's signal is a sum over energies, plus a haze. Each material's attenuation has a hard part, which is the same at
all energies, and a soft part. No spectrum need be known: the soft part is taken to follow an inverse Gaussian
distribution over the photons, for which the sum and its inverse are both closed forms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from tomogpu.backends import Array

# A ray counts as at least this share direct beam. What lies under the haze is noise, and may be less than nothing.
_LEAST_DIRECT = 0.05
# A response counts as straight if it changes no level by this share, and has less of a veil than this.
_LEAST_BEND = 0.1
_LEAST_VEIL = 0.005
# Readings beyond this have no transmission within float32.
DARKEST = 60.0
# What is assumed of a material until the scan tells more.
USUAL_SOFTNESS = 0.7


def summed(factors: np.ndarray, arrays: Sequence[Array]) -> Array:
    """Return a weighted sum, in the arrays' own precision."""
    total = arrays[0] * float(factors[0])
    for factor, array in zip(factors[1:], arrays[1:], strict=True):
        total += array * float(factor)
    return total


@dataclass(eq=False)
class Response:
    """Each array has a value for each material but air."""

    thin: np.ndarray
    """The attenuation of a thin layer."""
    mean: np.ndarray
    """The attenuation along the scan's rays, on average. A straightened scan shows a material at this level."""
    softness: np.ndarray
    """The share of `thin` that is soft."""
    width: float = 0.0
    """The relative variance of the soft part over the photons. It is 0 for a single energy."""
    offset: float = 0.0
    """What air reads."""
    haze: float = 0.0
    """The share of the removed beam that reaches the detector all the same."""
    glare: float = 0.0
    """The share of the passed beam that the detector, or a halo around the spot, spreads as widely."""
    carried = ("thin", "mean", "softness", "width", "offset", "haze", "glare")

    @classmethod
    def plain(cls, levels: np.ndarray) -> Self:
        """Return that of a single energy, whose readings are line integrals."""
        return cls(np.array(levels, float), np.array(levels, float), np.full(len(levels), USUAL_SOFTNESS))

    @property
    def slope(self) -> float:
        """The top level of a straightened scan."""
        return float(self.mean[-1])

    @property
    def bend(self) -> float:
        """The most by which a thin layer's level exceeds the mean, as a factor."""
        return float(np.max(self.thin / self.mean))

    @property
    def bends(self) -> bool:
        """Whether it is worth undoing."""
        return self.bend > 1 + _LEAST_BEND or max(self.haze, self.glare) > _LEAST_VEIL

    def scaled(self, factor: float | np.ndarray) -> Self:
        """Return that of materials that are `factor` times as dense."""
        return replace(self, thin=self.thin * factor, mean=self.mean * factor)

    def ascending(self) -> Self:
        """Return it with the materials in the order of their mean levels, no two of which are equal."""
        order = np.argsort(self.mean)
        apart = 1 + 1e-5 * np.arange(len(order))
        return replace(
            self, thin=self.thin[order] * apart, mean=self.mean[order] * apart, softness=self.softness[order]
        )

    def lumped(self) -> Self:
        """Return that of the densest material alone."""
        return replace(self, thin=self.thin[-1:], mean=self.mean[-1:], softness=self.softness[-1:])

    def direct(self, xp: ModuleType, paths: Sequence[Array]) -> Array:
        """Return the readings of the beam that is not scattered, without the offset."""
        soft = summed(self.thin * self.softness, paths)
        root = xp.sqrt(1 + 2 * float(self.width) * xp.maximum(soft, 0))
        return summed(self.thin * (1 - self.softness), paths) + 2 * soft / (1 + root)

    def veil(self, spread: Array) -> Array:
        """Return the signal that is no direct beam. `spread` is the removed beam, blurred as scatter spreads it."""
        return spread * float(self.haze - self.glare) + float(self.glare)

    def readings(self, xp: ModuleType, paths: Sequence[Array], spread: Array) -> Array:
        """Return what is read."""
        y = self.direct(xp, paths)
        if self.haze or self.glare:
            y -= xp.log(1 + self.veil(spread) * xp.exp(xp.minimum(y, DARKEST)))
        return y + float(self.offset)

    def cleared(self, xp: ModuleType, y: Array, spread: Array) -> tuple[Array, Array]:
        """Return readings without offset and haze, and the share of each signal that is direct beam."""
        y = y - float(self.offset)
        if not (self.haze or self.glare):
            return y, 1.0
        share = xp.maximum(1 - self.veil(spread) * xp.exp(xp.minimum(y, DARKEST)), _LEAST_DIRECT)
        return y - xp.log(share), share

    def unhardened(self, xp: ModuleType, direct: Array, softness: Array) -> tuple[Array, Array]:
        """Return the line integrals of thin layers on rays of this `softness`, and the readings' slope by them."""
        bent = float(self.width) * softness * xp.maximum(direct, 0)
        halving = 2 / (1 + xp.sqrt(1 + 2 * (1 - softness) * bent))
        bent *= halving
        return direct * halving * (1 + bent / 2), 1 - softness * bent / (1 + bent)
