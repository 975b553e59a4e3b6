"""The chance of a pore or an inclusion that the labels lack."""

import math

import numpy as np

from tomogpu.backends import Array
from tomogpu.physics import tuning
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.histogram import sample_values
from tomogpu.physics.readings import Readings
from tomogpu.physics.response import summed

_MEDIAN_OF_NORMAL = 0.6745


def flaw_odds(readings: Readings, estimate: Estimate, labels: Array) -> Array:
    """Return the odds that a blob of air, or of the next material up or down, lies around each voxel.

    They are the prior odds times the factor by which such a blob would make the readings likelier.
    """
    backend = readings.backend
    xp = backend.xp
    paths = readings.paths(estimate)
    system = readings.straightened(estimate.response, paths)
    left = system.y - summed(estimate.response.mean / estimate.response.slope, paths)
    side = min(system.A.voxel_size[1:])
    stiffness = system.A.adjoint(system.weights) * np.float32(side)
    stiffness = xp.sqrt(stiffness + np.float32(1e-6 * float(stiffness.max()) or 1))
    pull = system.A.adjoint(left * system.weights) / stiffness
    levels = estimate.levels
    contrasts = [np.diff(levels, append=np.inf), -np.diff(levels, prepend=-np.inf)]
    if len(levels) > 2:
        contrasts.append(np.r_[np.inf, np.inf, levels[0] - levels[2:]])
    axes = 2 + (len(labels) > 1)
    odds = xp.zeros_like(pull)
    for radius in tuning.FLAW_RADII:
        # The norm of a Gaussian blob's projection, for a stiffness of 1
        size = math.sqrt(2 * radius * math.sqrt(math.pi) * (math.pi * radius**2) ** (axes / 2))
        seen = backend.blur(pull, radius) * np.float32((2 * math.pi * radius**2) ** (axes / 2) / size)
        # A real scan's errors are alike in nearby rays, and so stand out more at large sizes.
        heard = np.median(abs(sample_values(backend, seen))) / _MEDIAN_OF_NORMAL
        noise = max(readings.noise / estimate.response.slope, heard)
        seen *= np.float32(1 / noise)
        for contrast in contrasts:
            due = xp.take(backend.asarray(contrast * size / noise), labels) * stiffness
            due = xp.clip(due, -1e4, 1e4)
            odds += xp.exp(xp.clip(due * (seen - due / 2), -30, 30))
    return odds * np.float32(tuning.FLAW_ODDS)
