"""A measured scan, as the readers return it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Context:
    """What else a reader found."""

    files: tuple[Path, ...] = ()
    """All that was read beside the files of the frames, such as logs and lists of angles."""
    flats_at: Any = None
    """For each flat, how many views were taken before it."""
    monitor: np.ndarray | None = None
    """The beam's strength during each view, and then perhaps during each flat."""
    angle_unit_known: bool = True
    zero_known: bool = True
    """Whether line integrals are sure to read 0 in vacuum."""
    shifts: np.ndarray | None = None
    """``(view, 2)``: how many rows down and columns right each view lies."""
    energy: float | None = None
    """In keV."""
    distance: float | None = None
    """From the object to the detector, in micrometres."""
    layout: str | None = None
    """The order in which the file has the axes; None if its format allows no other than the scan's."""
    is_view: np.ndarray | None = None
    """Which of all frames, in the order in which they were taken, are the views."""
    growing: bool = False
    """Whether more views may follow these."""
    unclosed: bool = False
    """Whether the file's writer has not closed it."""
    planned: np.ndarray | None = None
    """All the angles that such a file lists, of views that it lacks too."""
    lost: np.ndarray | None = None
    """The views that never came. Other frames stand in their places."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """Projections, with what is known about them.

    Attributes
    ----------
    projections
        ``(view, row, column)`` or ``(view, column)``. A file's are read only when they are indexed
        or passed to ``np.asarray``. `reconstruct` reads a Zarr, Dask or HDF5 array by slabs too.
    geometry
        The beam, or None if the file leaves part of it open.
    flats, darks
        Frames without the object and without the beam, likewise; or a single one; None if there are none.
    logged
        Whether the projections are line integrals already, rather than intensities; None if the
        file does not say.
    unit
        The unit of the geometry's lengths, such as ``"mm"``; None if they count pixels.
    center_known, direction_known
        Whether the geometry's `center`, and the sign of its angles, can be relied on. If not,
        `reconstruct` finds them from the data.
    partial_geometry
        If `geometry` is None, the part that the file does give, as keyword arguments of `reconstruct`.
        None marks one that must be supplied although it has a default.
    notes
        The format, and what its reader assumed or left out.
    context
        What else the reader found, for `reconstruct`. Its contents may change between releases.
    """

    projections: Any
    geometry: Geometry | None = None
    flats: Any = None
    darks: Any = None
    logged: bool | None = False
    unit: str | None = None
    center_known: bool = True
    direction_known: bool = True
    partial_geometry: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    context: Context = field(default=Context(), repr=False)
