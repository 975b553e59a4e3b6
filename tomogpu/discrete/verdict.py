"""The test that all discrete methods share: do the labels explain the scan?"""

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.physics import tuning
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.readings import Readings


def checked_misfit(
    readings: Readings, estimate: Estimate, known: np.ndarray | None, as_they_are: bool = False
) -> float:
    """Return the misfit in units of the noise, and warn if it is too large."""
    misfit = readings.misfit(estimate, known, as_they_are)
    if misfit > tuning.UNEXPLAINED:
        text = (
            f"the labels do not explain the scan: they miss it by {misfit:.1f} times its noise. The object may have "
            "more materials than there are levels, or a texture; or the given levels or the geometry may be wrong"
        )
        warn("labels-misfit", "levels", text)
    return misfit
