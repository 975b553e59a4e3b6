"""The polynomial in the line integrals that makes each material flat in one slice.

A reconstruction is linear in its data. So the slice is made from each power of the data, and the polynomial is the mix
of them that varies least within the slice's even regions (after Kachelrieß and others 2006). Each region has a level of
its own, so several materials do not pass for cupping.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from tomogpu.analytic.fbp import fbp
from tomogpu.analytic.weights import arcs
from tomogpu.calibrate import agreement
from tomogpu.calibrate.moments import borders_in_turn
from tomogpu.geometry import ConeBeam, Geometry
from tomogpu.geometry.beams import TurningBeam, of_one_slice
from tomogpu.operators.projector import Projector
from tomogpu.preprocess import detector, reference
from tomogpu.preprocess.center import UndecidedError

_POWERS, _WIDTH, _ROWS = 4, 300, 6
# A region is even where its slope, over its value, is below this per voxel. The slices are blurred by so many voxels.
_EVEN, _BLUR = 0.003, 1.5
# What keeps the higher powers from trading against each other; and how much a true curve may steepen.
_STIFFNESS, _STEEPEST = (1e-12, 1e-12, 3e-7, 3e-6), 6
# A correction must change the thickest ray by this share, and remove this share of the unevenness.
_LEAST_CHANGE, _LEAST_GAIN = 0.015, 0.25


def _sinogram(read: Callable[[slice], np.ndarray], geometry: Any, peek: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return a few rows that lie in the source's plane, or else cross the most matter, and the beam of one."""
    rows = (1, *geometry.detector_shape)[-2]
    middle = int(np.convolve(peek.sum(axis=(0, 2)), np.ones(min(_ROWS, rows)), "same").argmax())
    if isinstance(geometry, ConeBeam):
        middle = round(float(np.clip(geometry.center_row, 0, rows - 1)))
    half = min(rows // 64, _ROWS // 2)
    return read(slice(max(middle - half, 0), min(middle + half + 1, rows))), of_one_slice(geometry)


def _regions(x: np.ndarray) -> np.ndarray:
    """Number the even regions of matter from 1, and return 0 elsewhere."""
    from scipy import ndimage

    top, smooth = np.quantile(x, 0.995), ndimage.gaussian_filter(x, 1.0)
    slope = np.hypot(*np.gradient(smooth))
    matter = smooth > 0.2 * top
    limit = np.maximum(_EVEN * smooth, 2.5 * np.median(slope[matter]) if matter.any() else 0)
    even = ndimage.binary_erosion(matter & (slope < np.minimum(limit, 0.05 * smooth)), iterations=3)
    if even.any():  # a faint step is lost in the noise, but shows under a wider blur
        wide = ndimage.gaussian_filter(x * even, 3.0) / np.maximum(ndimage.gaussian_filter(1.0 * even, 3.0), 1e-3)
        slope = np.hypot(*np.gradient(wide))
        even &= slope < max(_EVEN * top / 2, np.quantile(slope[even], 0.6))
    regions, _ = ndimage.label(even)
    return np.where(np.bincount(regions.ravel())[regions] > 30, regions, 0)


def _slopes(factors: np.ndarray) -> np.ndarray:
    return np.polyval(np.polyder(np.r_[factors[::-1], 0]), np.linspace(0, 1, 21))


def _flattest(slices: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the flattest mix of some slices, and the share of the unevenness that it removes."""
    factors = np.eye(len(slices))[0]
    for _ in range(3):
        regions = _regions(np.tensordot(factors, slices, 1))
        if (inside := regions > 0).sum() < 100:
            raise UndecidedError("no material is thick and even enough to show it")
        own, values = regions[inside], slices[:, inside]
        uneven = values - np.array([np.bincount(own, v)[own] for v in values]) / np.bincount(own)[own]
        left = factors @ uneven
        weights = 1 / np.maximum(np.abs(left) / (2 * left.std() + 1e-30), 1)
        gram, mean = (uneven * weights) @ uneven.T / len(own), values.mean(axis=1)
        gram += np.diag(_STIFFNESS) * mean[0] ** 2
        # A free mix can feign flatness by a curve that no beam gives, so fewer powers are tried too.
        mixes = []
        for used in itertools.product([True], *[(True, False)] * (len(slices) - 1)):
            mix, kept = np.zeros(len(slices)), np.flatnonzero(used)
            mix[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], mean[kept])
            slopes = _slopes(mix)
            if 0 < slopes[-1] < _STEEPEST * slopes[0] and np.all(slopes > 0.97 * np.maximum.accumulate(slopes)):
                mixes.append(mix * mean[0] / (mix @ mean))
        factors = min(mixes, key=lambda mix: mix @ gram @ mix)
    return factors, 1 - (factors @ gram @ factors) / gram[0, 0]


def _check_planar(geometry: Geometry) -> None:
    if not isinstance(geometry, TurningBeam) or any(vars(geometry).get(name) for name in ("pitch", "tilt")):
        raise UndecidedError("no row of this scan sees a plane of its own")


def check_seen_whole(geometry: Any, peek: np.ndarray) -> None:
    """Raise unless the views span half a turn, and show all of the object's width. `peek` holds a few of them."""
    _check_planar(geometry)
    parts = arcs(geometry.angles, 2 * np.pi)[1]
    if parts and sum(extent for _, extent in parts) < 0.97 * np.pi:
        raise UndecidedError("that needs half a turn; segment finds it by itself")
    if not borders_in_turn(peek, geometry).whole:
        raise UndecidedError("the object is wider than the detector, which looks like hardening")


def find_hardening(
    read: Callable[[slice], np.ndarray], geometry: Any, peek: np.ndarray, backend: str
) -> list[float] | None:
    """Return the factors on y, y² and so on; None if the beam does not harden.

    `read` gives some rows of all views on an upright detector, and `peek` holds a few whole views.
    """
    from scipy import ndimage

    _check_planar(geometry)
    y, beam = _sinogram(read, geometry, peek)
    check_seen_whole(geometry, y.mean(axis=1, keepdims=True))
    if len(y) < 48:
        raise UndecidedError("that needs 48 views; segment finds it by itself")
    factor = -(-y.shape[2] // min(_WIDTH, 3 * len(y)))
    A, top = Projector(detector.binned_geometry(beam, factor), backend=backend), float(np.quantile(y, 0.999))
    if top <= 0:
        raise UndecidedError("the views show nothing")
    powers = [reference.binned(((y / top) ** k).mean(axis=1), (1, factor)) for k in range(1, _POWERS + 1)]
    slices = np.array([ndimage.gaussian_filter(fbp(A, power), _BLUR) for power in powers], float)
    factors, gain = _flattest(slices)
    if _slopes(factors).mean() / _slopes(factors)[:6].mean() - 1 < _LEAST_CHANGE or gain < _LEAST_GAIN:
        return None
    steepness = np.interp(powers[0], np.linspace(0, 1, len(slopes := _slopes(factors))), slopes)
    if agreement.disagreement_left(A, powers[0], np.tensordot(factors, powers, 1), 1 / steepness) > agreement.REFUTED:
        return None
    return [float(f"{value:.6g}") for value in factors / factors[0] / top ** np.arange(_POWERS)]
