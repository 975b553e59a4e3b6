"""`calibrate`: a scan's geometry as its own views show it."""

import os
from dataclasses import dataclass, replace

import numpy as np

from tomogpu.calibrate import estimators
from tomogpu.calibrate.source import open_source
from tomogpu.geometry import Geometry
from tomogpu.geometry.vectors import shifted
from tomogpu.io.scan import Scan
from tomogpu.settings.keywords import recipe_of
from tomogpu.settings.recipe import SETTINGS

_TAKEN = {name for name, line in SETTINGS.items() if line.stage in ("open", "calibrate")} - {"views"}


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What `calibrate` found. A value that was not asked for, or that the scan cannot show, is None.

    Attributes
    ----------
    geometry
        The beam of the stored views. If they are shifted, it is a `VectorBeam` that holds their shifts.
    center, center_error
        The axis's column, in the source's plane or else in the middle row, and its standard error.
    roll, roll_error
        In radians.
    shifts, shift_error
        ``(view, 2)``: how many rows down and columns right each view lies, and a typical error.
    """

    geometry: Geometry
    center: float | None
    center_error: float | None
    roll: float | None
    roll_error: float | None
    shifts: np.ndarray | None
    shift_error: float | None


def calibrate(
    scan: Scan | str | os.PathLike[str],
    *,
    roll: bool | float = True,
    align: bool = False,
    backend: str = "auto",
    **geometry: object,
) -> Calibrated:
    """Find the rotation centre, the detector's roll and, if asked, each view's shift.

    What the views cannot show is warned of, and stays as it was stated.

    Parameters
    ----------
    scan
        A path, or what `load` returns.
    roll
        Whether to find the roll; or its value, in radians.
    align
        Whether to find each view's shift, by matching reprojections.
    backend
        As for `Projector`.
    **geometry
        Parts of the geometry, and the settings for reading the scan, as `reconstruct` takes them. A `center` is kept.

    Returns
    -------
    Calibrated
        Its ``geometry`` goes into a `Projector`. Its other attributes are ``center``, ``roll`` and ``shifts``, and
        ``center_error``, ``roll_error`` and ``shift_error``.
    """
    if unknown := [name for name in geometry if name not in _TAKEN]:
        raise TypeError(f"calibrate takes parts of the geometry, such as angles or center, but not {unknown[0]!r}")
    stated = None if isinstance(roll, bool) else roll
    recipe = recipe_of({"center": "auto", "align": align, "backend": backend, "roll": stated} | geometry)
    source = open_source(scan, recipe)
    if roll is True and len(source.scan.projections.shape) == 3:
        recipe = replace(recipe, roll="auto")
    own = estimators.calibrate(source, replace(recipe, roll_known=roll is False))
    beam = own.geometry if own.shifts is None else shifted(own.geometry, own.shifts)
    found = {name: own.found.get(name) for name in ("center", "center_error", "roll", "roll_error", "shift_error")}
    return Calibrated(beam, shifts=own.shifts, **found)
