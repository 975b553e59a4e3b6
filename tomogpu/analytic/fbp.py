"""Filtered back projection: parallel, fan and cone (FDK)."""

from typing import Any

import numpy as np

from tomogpu.analytic import filters
from tomogpu.analytic.bands import Bands
from tomogpu.backends import Array
from tomogpu.common import messages
from tomogpu.operators.checked import binding_of
from tomogpu.operators.matrix import take_views
from tomogpu.operators.projector import Projector, needs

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
    binding = binding_of(A)
    data, out = binding.projections("y", y), binding.backend.accumulator(binding.matrix.x_shape)
    add_fbp(A, data, out, filter, cutoff, progress)
    return binding.image(binding.masked(binding.backend.asarray(out)), y)


def add_fbp(A: Projector, y: Array, out: Array, filter: filters.Filter, cutoff: float, progress: bool = False) -> None:
    """Add the reconstruction of the backend's array `y` to an accumulator."""
    with messages.bar("FBP", len(out), "slice", progress) as advance:
        for band in Bands(A, filter, cutoff).of(slice(0, len(out))):
            for views in band.batches(_BATCH):
                band.add(take_views(binding_of(A).backend, y, views)[:, band.rows], views, out[band.slices])
                advance(len(out[band.slices]) * len(views) / len(band.views))


def add_transposed_fbp(A: Projector, x: Array, out: Array, filter: filters.Filter, cutoff: float) -> None:
    """Add the transpose of `add_fbp`, applied to the volume `x`, to the projections `out`."""
    for band in Bands(A, filter, cutoff).of(slice(0, len(x))):
        for views in band.batches(_BATCH / 8):  # whole rows of the transform are held
            out[binding_of(A).backend.asarray(views, np.int64), band.rows] += band.transposed(x[band.slices], views)
