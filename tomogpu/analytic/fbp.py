"""Filtered back projection: parallel, fan and cone (FDK)."""

import itertools
import math
from contextlib import suppress
from typing import Any

import numpy as np

from tomogpu import backends
from tomogpu.analytic import filters
from tomogpu.analytic.algorithms import resolved
from tomogpu.analytic.bands import Band, Bands
from tomogpu.analytic.gridded import AS_DIRECT, gridded
from tomogpu.backends import Array, Backend, arrays
from tomogpu.common import messages
from tomogpu.operators.checked import binding_of, holding
from tomogpu.operators.matrix import take_views
from tomogpu.operators.projector import Projector, derived, needs

# The bytes that the views of one batch may take.
_BATCH = 2**29
# The share of a GPU's memory for the volume, and that of the rest for a batch; filtering it takes several copies.
_VOLUME_SHARE, _BATCH_SHARE = 0.7, 0.1
# The share for a batch that must be larger to fill the kernels. Beside it, filtering's copies are small.
_DEEP_SHARE = 0.5


@needs(2, 3, streams=False, any_model=True)
def fbp(
    A: Projector,
    y: Any,
    filter: filters.Filter = "ram-lak",
    cutoff: float = 1.0,
    *,
    progress: bool = False,
    algorithm: str = "direct",
) -> Any:
    """Reconstruct by filtered back projection; in cone beam, by Feldkamp, Davis and Kress (1984).

    Views may come in any order and at uneven angles. Short scans and offset detectors are
    recognised and weighted. Rows that do not fall to zero at the detector's edge are faded out
    beyond it, so an object wider than the detector gets no bright ring.

    Parameters
    ----------
    A
        The projector. Its views must lie near a circle, or a helix about z.
    y
        Line integrals, ``(view, column)`` or ``(view, row, column)``.
    filter
        The window on the ramp: ``"ram-lak"``, ``"shepp-logan"``, ``"cosine"``, ``"hamming"``,
        ``"hann"``, ``"cubed-sinc"``, ``"wide-cubed-sinc"``, or a function of the frequency, which runs from 0 to 1
        at the cutoff. ``"none"`` leaves out the ramp too, and gives the plain back projection.
    cutoff
        The highest frequency kept, as a share of the detector's Nyquist frequency.
    progress
        Show a bar on standard error.
    algorithm
        ``"direct"`` interpolates each view at each voxel. ``"fourier"`` sums the spectra of parallel views instead,
        which is far faster for large slices. ``"tiled"`` merges neighbouring views for each small tile of the slices,
        which does the same for fan and cone beams. ``"auto"`` takes the fastest whose image is as good.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    algorithm = resolved(algorithm, A.geometry, A.grid, A.backend)
    if algorithm == "fourier":
        return gridded(A, y, filter, cutoff, AS_DIRECT, progress)
    binding, device = binding_of(A), backends.select(A.backend)
    if device.xp is not np and not arrays.on_device(y):
        with suppress(MemoryError):
            return _from_the_host(A, device, y, Bands(derived(A, grid=A.grid), filter, cutoff, algorithm), progress)
        binding = binding_of(A := holding(A, math.inf))  # the GPU has no room to filter a view, so the host does that
    data, out = binding.projections("y", y), binding.backend.accumulator(binding.matrix.x_shape)
    add_fbp(A, data, out, Bands(A, filter, cutoff, algorithm), progress)
    return binding.image(binding.masked(binding.backend.asarray(out)), y)


def _batch(backend: Backend, band: Band, room: float) -> float:
    """Return the bytes for a batch of views, where the backend has so much `room`."""
    deep = min(backend.fewest_views * band.bytes_per_view, _DEEP_SHARE * room)
    return deep if deep > _BATCH else min(_BATCH, _BATCH_SHARE * room)


def _from_the_host(A: Projector, device: Backend, y: Any, bands: Bands, progress: bool) -> Any:
    """Keep as many slices on the GPU as it holds, and send it the views of their rows in batches."""
    binding, host = binding_of(A), backends.select("numpy")
    shape, given = binding.matrix.x_shape, binding.fitting("y", y)
    y, plane, room = given.reshape(binding.matrix.y_shape), 4 * math.prod(shape[1:]), device.room()
    slabs, x = -(-shape[0] // max(int(_VOLUME_SHARE * room // plane), 1)), np.empty(shape, np.float32)
    with messages.bar("FBP", shape[0], "slice", progress) as advance:
        for first, stop in itertools.pairwise(shape[0] * k // slabs for k in range(slabs + 1)):
            out = device.accumulator((stop - first, *shape[1:]))
            for band in bands.of(slice(first, stop)):
                own = out[band.slices.start - first : band.slices.stop - first]
                for views in band.batches(_batch(device, band, room - out.nbytes)):
                    some = device.asarray(take_views(host, y[:, band.rows], views))
                    if not math.isfinite(device.dot(some, some)):
                        arrays.check_finite(host, "y", host.asarray(given), binding.projection_axes)
                    band.add(some, views, own)
                    advance(len(own) * len(views) / len(band.views))
            device.fetch(out, x[first:stop])
            del out, own
    if binding.mask is not None:
        x *= binding.backend.to_host(binding.mask)
    return x.reshape(binding.volume_shape)


def add_fbp(A: Projector, y: Array, out: Array, bands: Bands, progress: bool = False) -> None:
    """Add the reconstruction of the backend's array `y` to an accumulator."""
    backend = binding_of(A).backend
    with messages.bar("FBP", len(out), "slice", progress) as advance:
        for band in bands.of(slice(0, len(out))):
            for views in band.batches(_batch(backend, band, backend.room())):
                band.add(take_views(backend, y, views)[:, band.rows], views, out[band.slices])
                advance(len(out[band.slices]) * len(views) / len(band.views))


def add_transposed_fbp(A: Projector, x: Array, out: Array, filter: filters.Filter, cutoff: float) -> None:
    """Add the transpose of `add_fbp`, applied to the volume `x`, to the projections `out`."""
    for band in Bands(A, filter, cutoff).of(slice(0, len(x))):
        for views in band.batches(_BATCH / 8):  # whole rows of the transform are held
            out[binding_of(A).backend.asarray(views, np.int64), band.rows] += band.transposed(x[band.slices], views)
