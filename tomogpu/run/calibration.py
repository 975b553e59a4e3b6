"""`calibrate`: a scan's geometry as its own views show it."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomogpu.common.messages import note
from tomogpu.geometry import Geometry
from tomogpu.geometry.parts import PARTS
from tomogpu.geometry.vectors import shifted
from tomogpu.io.scan import Scan
from tomogpu.run import inputs
from tomogpu.run.recipe import Recipe

_READING = ("unit", "log", "flats", "darks", "axis", "drop_views", "follow_beam")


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
    **geometry: Any,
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
    if unknown := [name for name in geometry if name not in {*PARTS, *_READING} - {"detector_shape"}]:
        raise TypeError(f"calibrate takes parts of the geometry, such as angles or center, but not {unknown[0]!r}")
    settings = {"center": "auto", "align": align} | geometry
    recipe = Recipe.of(settings | ({"roll": "auto"} if roll is True else {} if roll is False else {"roll": roll}))
    scan = inputs.opened(scan, recipe)
    for text in scan.notes:
        note(text)
    if roll is True and len(scan.projections.shape) == 2:
        recipe = Recipe.of(settings)
    own = inputs.calibrated(scan, recipe, backend, keep_roll=roll is False)
    beam, found = own.geometry if own.shifts is None else shifted(own.geometry, own.shifts), own.found
    values = (found.get(name) for name in ("center", "center_error", "roll", "roll_error"))
    return Calibrated(beam, *values, own.shifts, found.get("shift_error"))  # type: ignore[call-arg]
