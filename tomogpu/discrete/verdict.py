"""The warnings on labels: do they explain the scan, and does it determine them?"""

import numpy as np

from tomogpu.backends import Array
from tomogpu.common.messages import warn
from tomogpu.physics import rivals, tuning
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.materials import Materials
from tomogpu.physics.readings import Readings

# A narrower grid is mostly boundary, where voxels are partly filled and no label is right.
_NARROWEST = 32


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


def check_rivals(materials: Materials, estimate: Estimate) -> None:
    """Warn if other materials explain the scan clearly better."""
    if rivals.lacks_one(materials, estimate):
        text = "one more material would: raise the number of levels"
    elif free := rivals.lighter(materials, estimate):
        shown = ", ".join(f"{level:.3g}" for level in free.thin_levels)
        text = f"levels of {shown} would: the given ones are too high, or the part has pores that the scan cannot show"
    else:
        return
    warn("labels-misfit", "levels", f"the labels do not explain the scan as well as {text}")


def tolerated_doubt(labels: Array) -> float:
    """Return the share of all voxels that may be doubted without a warning."""
    return tuning.WARNED * float(np.clip(float((labels > 0).astype(np.float32).mean()), *tuning.PART))


def check_doubt(labels: Array, doubted: float, grey: float, mapped: bool) -> None:
    """Warn if too large a share of all voxels is `doubted`, or `grey`. If `mapped`, the caller gets the confidence."""
    if labels.shape[-1] < _NARROWEST:
        return
    part = float((labels > 0).astype(np.float32).mean())
    where = "" if mapped else "; --confidence (confidence=) shows where"
    if doubted > tolerated_doubt(labels):
        reason = f"about {100 * doubted:.0f} % of all may be wrong{where}. More views, a wider arc or less noise"
    elif grey > tuning.WARNED * part:
        reason = (
            f"{100 * grey / (part + grey):.0f} % of the part lies between the levels, and may be wrong{where}. "
            "If it has walls or pores too fine to be resolved, smaller voxels or less noise"
        )
    else:
        return
    warn("labels-undetermined", "prior", f"the scan does not determine the labels: {reason} would help")
