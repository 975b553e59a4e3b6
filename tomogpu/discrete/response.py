"""How the detector's readings depend on the line integrals: an offset, a scale, and beam hardening."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tomogpu.backends import Array
from tomogpu.discrete.levels import least_squares
from tomogpu.iterative.system import System


@dataclass(frozen=True)
class Response:
    """``reading = offset + slope * p + curve * p²``, where p is a path through the top level."""

    offset: float
    slope: float
    curve: float = 0.0

    def scaled(self, factor: float) -> Self:
        """Return the response of a material that is `factor` times as dense."""
        return type(self)(self.offset, self.slope * factor, self.curve * factor**2)

    def paths(self, system: System) -> Array:
        """Return the paths that give the system's readings. Past the parabola's top, it goes on straight."""
        u = (system.y - np.float32(self.offset)) * np.float32(1 / self.slope)
        bend, xp = np.float32(4 * self.curve / self.slope), system.A.backend.xp
        return 2 * u / (1 + xp.sqrt(xp.maximum(1 + bend * u, np.float32(0.05))))

    def mean_slope(self, system: System, paths: Array) -> float:
        """Return the attenuation that best gives the readings without a curve."""
        dot = system.A.backend.dot
        return self.slope + self.curve * float(dot(paths * paths, paths)) / (float(dot(paths, paths)) or 1)

    def refitted(self, system: System, paths: Array, noise: float, level: float | None) -> tuple[Self, float]:
        """Fit the response to the readings; return it, and the misfit of the paths under it.

        Offset and curve are believed only as far as their effect stands out from the `noise`, as an image that
        is still wrong can feign both. A known top `level` fixes the mean slope.
        """
        backend, y, weights = system.A.backend, system.y, system.weights
        longest = float(paths.max())
        if longest <= 0:
            return self, system.size(y)
        p = paths * np.float32(1 / longest)
        (line,), straight = least_squares(backend, [p], y, weights, np.zeros(1))
        (offset, slope, curve), bent = least_squares(
            backend, [backend.xp.ones_like(p), p, p * p], y, weights, np.zeros(3)
        )
        # A beam only hardens; and a parabola that turns over within the object is no response.
        if not -0.45 * slope <= curve <= 0:
            curve = min(max(curve, -0.8 * line), 0)
            columns, rest = [backend.xp.ones_like(p), p], y - np.float32(curve) * p * p
            (offset, slope), bent = least_squares(backend, columns, rest, weights, np.zeros(2))
        effect = max(straight**2 - bent**2, 0) / y.size
        trust = effect**2 / (effect**2 + (0.5 * noise) ** 4 or 1)
        slope = line + trust * (slope - line) + (0 if level is None else level * longest - line)
        if slope <= 0:
            return self, straight
        fitted = type(self)(trust * offset, slope / longest, trust * curve / longest**2)
        return fitted, bent
