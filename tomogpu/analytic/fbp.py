"""Filtered back projection: parallel, fan and cone (FDK)."""

from typing import Any

from tomogpu import _progress
from tomogpu._operators import take_views
from tomogpu.analytic import filters
from tomogpu.analytic.bands import Bands
from tomogpu.projector import Projector, needs

# The bytes that the views of one batch may take.
_BATCH = 2**29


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
    backend, shape = A._backend, A._operator.x_shape
    bands, out = Bands(A, filter, cutoff), backend.accumulator(shape)
    with _progress.bar("FBP", shape[0], "slice", progress) as advance:
        for band in bands.of(slice(0, shape[0])):
            for views in band.batches(_BATCH):
                band.add(take_views(backend, data, views)[:, band.rows], views, out[band.slices])
                advance(len(out[band.slices]) * len(views) / len(band.views))
    return A._image(A._masked(backend.asarray(out)), y)
