"""Filtered back projection: parallel, fan and cone (FDK)."""

from typing import Any

import numpy as np

from tomogpu import _progress
from tomogpu._operators import take_views
from tomogpu.analytic import filters
from tomogpu.analytic.helix import circles
from tomogpu.analytic.plan import Plan, rows_at_slices
from tomogpu.geometry.grid import as_volume, slab
from tomogpu.projector import Projector, needs

# At most this many filtered samples exist at once.
_FILTERED = 2**26


@needs(2, 3)
def fbp(
    A: Projector, y: Any, filter: filters.Filter = "ram-lak", cutoff: float = 1.0, *, progress: bool = False
) -> Any:
    """Reconstruct by filtered back projection; in cone beam, by Feldkamp, Davis and Kress (1984).

    Views may come in any order and at uneven angles. Short scans and offset detectors are
    recognised and weighted. Rows that do not fall to zero at the detector's edge are faded out
    beyond it, so an object wider than the detector gets no bright ring.

    Parameters
    ----------
    A
        The projector. Its beam must turn about the z axis.
    y
        Line integrals, ``(view, column)`` or ``(view, row, column)``.
    filter
        The window on the ramp: ``"ram-lak"``, ``"shepp-logan"``, ``"cosine"``, ``"hamming"``,
        ``"hann"``, ``"cubed-sinc"``, or a function of the frequency, which runs from 0 to 1 at the
        cutoff. ``"none"`` leaves out the ramp too, and gives the plain back projection.
    cutoff
        The highest frequency kept, as a share of the detector's Nyquist frequency.
    progress
        Show a bar on standard error.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    data = A._projections("y", y)
    backend, poses, grid = A._backend, A.geometry._poses(), as_volume(A.grid)
    if poses.planar:
        data = rows_at_slices(A, data)
    out = backend.xp.zeros(grid.shape, np.float32)
    scans = list(circles(poses, grid))
    with _progress.bar("FBP", sum(len(views) for _, views in scans), "view", progress) as advance:
        for slices, views in scans:
            plan = Plan(backend, poses.subset(views), slab(grid, slices.start, slices.stop), filter, cutoff)
            batch = max(1, _FILTERED // (data.shape[1] * plan.width))
            for first in range(0, len(views), batch):
                part = np.arange(first, min(first + batch, len(views)))
                plan.add(take_views(backend, data, views[part]), part, out[slices])
                advance(len(part))
    return A._image(A._masked(out), y)
