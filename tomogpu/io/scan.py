"""A measured scan, as the readers return it."""

from dataclasses import dataclass, field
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
        The beam, or None if the file leaves part of it open.
    flats, darks
        Frames without the object and without the beam, likewise; None if there are none.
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
