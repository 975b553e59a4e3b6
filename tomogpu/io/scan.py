"""A measured scan, as the readers return it."""

from dataclasses import dataclass
from typing import Any

from tomogpu.geometry import Geometry


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """Projections, with what is known about them.

    Attributes
    ----------
    projections
        ``(view, row, column)`` or ``(view, column)``. A file's are read only when they are indexed
        or passed to ``np.asarray``.
    geometry
        The beam, or None if the file gives no angles.
    flats, darks
        Frames without the object and without the beam, likewise; None if there are none.
    logged
        Whether the projections are line integrals already, rather than intensities.
    unit
        The unit of the geometry's lengths, such as ``"mm"``; None if they count pixels.
    center_known
        Whether the geometry's `center` is given by the file, rather than taken as the middle.
    """

    projections: Any
    geometry: Geometry | None = None
    flats: Any = None
    darks: Any = None
    logged: bool = False
    unit: str | None = None
    center_known: bool = True
