"""Changing the detector's pixels, together with the geometry that describes them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.backends import Array
from tomogpu.common import checks
from tomogpu.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from tomogpu.geometry.beams import checked_geometry
from tomogpu.preprocess.placement import Views, kernels_of, views_of


def _fitting(y: ArrayLike, geometry: Geometry) -> Views:
    views = views_of("y", y)
    if views.shape[1:] != checked_geometry(geometry).detector_shape:
        raise ValueError(f"y has frames of {views.shape[1:]}, but the detector is {geometry.detector_shape}")
    return views


def _resampled(geometry: Geometry, shape: tuple[int, ...], factors: tuple[int, int], first_column: int) -> Geometry:
    """Return the geometry of pixels `factors` times as large, which start at this column of the old ones."""
    if not isinstance(geometry, ParallelBeam | FanBeam | ConeBeam):
        raise ValueError("a geometry of per-view vectors cannot be binned or padded; scale its vectors yourself")
    down, across = factors
    changes: dict[str, Any] = {
        "pixel_size": np.multiply(geometry.pixel_size, factors),
        "center": (geometry.center - first_column - (across - 1) / 2) / across,
    }
    if isinstance(geometry, ConeBeam):
        changes["center_row"] = (geometry.center_row - (down - 1) / 2) / down
    return replace(geometry, detector_shape=shape, **changes)


def bin_factors(shape: tuple[int, ...], factor: int) -> tuple[int, int]:
    """Return the factors for rows and columns. A detector with fewer rows than `factor` becomes one row."""
    if checks.count("factor", factor) > shape[-1]:
        raise ValueError(f"cannot bin {shape[-1]} columns by {factor}")
    return min(factor, shape[0]) if len(shape) == 2 else 1, factor


def binned_geometry(geometry: Geometry, factor: int) -> Geometry:
    """Return the geometry that `bin_pixels` gives."""
    old = geometry.detector_shape
    factors = bin_factors(old, factor)
    factors = factors if len(old) == 2 else (factor, factor)  # a slice's pixels stay square
    return _resampled(geometry, tuple(n // f for n, f in zip(old, factors[-len(old) :], strict=True)), factors, 0)


def bin_pixels(y: ArrayLike, geometry: Geometry, factor: int) -> tuple[Array, Geometry]:
    """Average blocks of `factor` by `factor` pixels; return them and their geometry.

    `y` is ``(view, column)`` or ``(view, row, column)``, in any unit. The last rows
    and columns are dropped if they fill no block.
    """
    views = _fitting(y, geometry)
    factors = bin_factors(geometry.detector_shape, factor)
    return views.result(kernels_of(views.backend).binned(views.values, factors)), binned_geometry(geometry, factor)


def padded_geometry(geometry: Geometry, columns: int) -> Geometry:
    """Return the geometry that `pad_columns` gives."""
    *rows, width = geometry.detector_shape
    return _resampled(geometry, (*rows, width + 2 * columns), (1, 1), -columns)


def fade_over(columns: int) -> np.ndarray:
    """Return the factors by which a row's edge falls to zero."""
    return np.sqrt(1 - (np.arange(columns, dtype=np.float32) + 1) / np.float32(columns + 0.5))


def pad_columns(y: ArrayLike, geometry: Geometry, columns: int) -> tuple[Array, Geometry]:
    """Widen line integrals by `columns` on each side, for an object wider than the detector; return the geometry too.

    `y` is ``(view, column)`` or ``(view, row, column)``. Each row's edge value falls to zero as the
    chord of a disc does. Pad by about as much as the object overhangs.
    """
    views = _fitting(y, geometry)
    columns = checks.count("columns", columns, least=0)
    wide = kernels_of(views.backend).widened(views.values, views.backend.asarray(fade_over(columns)))
    return views.result(wide), padded_geometry(geometry, columns)
