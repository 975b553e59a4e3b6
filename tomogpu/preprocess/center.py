"""Finding the column onto which the rotation axis projects."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.common.machine import thread_count
from tomogpu.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from tomogpu.geometry.beams import checked_geometry, poses_of
from tomogpu.iterative.noise import noise_level
from tomogpu.preprocess.helix import Read, facing_rays, is_helix
from tomogpu.preprocess.placement import views_of
from tomogpu.preprocess.reference import binned
from tomogpu.preprocess.shadows import lit_part

_TURN = 2 * np.pi
_COARSE_COLUMNS = 160
_COARSE_VIEWS = 60
_FINE_VIEWS = 360
# The best centre must leave at most this share of the typical mismatch.
_CLEAR = 0.5
# Beyond what the noise explains, it may leave at most this share of the views' variance.
_MOST_LEFT = 0.2
# The share of the detector at each end that is searched at full resolution.
_EDGE = 0.08
# The least overlap of opposite views, in columns.
_LEAST_OVERLAP = 2.5
# So many gaps between the angles may be parts of the turn that were not scanned.
_MOST_GAPS = 2


class UndecidedError(ValueError):
    """The data do not show where the axis is."""


class Found(NamedTuple):
    """A centre, and the mismatch that it leaves."""

    center: float
    mismatch: float


def telling_rows(geometry: Geometry) -> slice:
    """Return the rows in whose mean the centre shows: those by the source's plane, or the middle of a stack."""
    if len(geometry.detector_shape) == 1:
        return slice(None)
    rows = geometry.detector_shape[0]
    middle = (rows - 1) / 2
    half = min(rows // 4 + 1, 32)
    if isinstance(geometry, ConeBeam):
        middle = np.clip(geometry.center_row, 0, rows - 1)
        half = min(rows // 32 + 1, 8)
    return slice(max(int(np.ceil(middle - half)), 0), min(int(middle + half) + 1, rows))


def _usual_step(steps: np.ndarray) -> float:
    """Return the step in which most of an arc is covered. Views that repeat an angle cover none of it."""
    steps = np.sort(steps)[: max(len(steps) - _MOST_GAPS, 1)]
    covered = np.cumsum(steps)
    return float(steps[np.searchsorted(covered, covered[-1] / 2)])


def opposite_mismatch(
    sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry, scale: int, views: int
) -> Callable[[float], float]:
    """Return, as a function of the centre, how much each ray differs from the opposite one on its line.

    The `sinogram` of a helix is what `facing_rays` gives.
    """
    from scipy.ndimage import map_coordinates

    if is_helix(geometry):
        order = np.argsort(angles)
        known = angles[order]
        ahead, table = sinogram.reshape(2, len(angles), -1)[:, order]
    else:
        order = np.argsort(angles % _TURN)
        known = np.r_[angles[order] % _TURN, angles[order[0]] % _TURN + _TURN]
        ahead = table = sinogram[np.r_[order, order[0]]]
    steps = np.diff(known)
    scanned = steps <= max(3 * _usual_step(steps), 1e-6) if len(steps) > 4 else steps < 0.3
    pitch = 0.0
    if isinstance(geometry, FanBeam | ConeBeam):
        pitch = np.ravel(geometry.pixel_size)[-1] * scale / geometry.source_detector
    curved = isinstance(geometry, FanBeam) and geometry.curved
    columns = np.arange(sinogram.shape[1])
    little = 1e-4 * sinogram.var()

    def place(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not is_helix(geometry):
            angle = (angle - known[0]) % _TURN + known[0]
        position = np.interp(angle, known, np.arange(len(known)))
        return position, scanned[np.minimum(position.astype(int), len(steps) - 1)] & (angle <= known[-1])

    turns = np.linspace(-2, 2, 9) * np.arctan(pitch * len(columns) / 2)
    own = np.flatnonzero(place(known[:-1, None] + np.pi + turns)[1].any(axis=1))
    own = own[:: len(own) // views + 1]

    def mismatch(center: float) -> float:
        both = columns[np.abs(columns - center) <= min(center, columns[-1] - center)]
        fan = (both - center) * pitch if curved else np.arctan((both - center) * pitch)
        position, seen = place(known[own, None] + np.pi - 2 * fan)
        if np.count_nonzero(seen) < len(columns):
            return np.nan
        a = ahead[own][:, both][seen]
        b = map_coordinates(
            table, [position[seen], np.broadcast_to(2 * center - both, seen.shape)[seen]], order=1, mode="nearest"
        )
        # Air matches air at any centre, so the difference counts against what there is to match.
        return float((np.mean((a - b) ** 2) + little) / (a.var() + b.var() + little))

    return mismatch


def _by_opposite_rays(sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> Found:
    from scipy.ndimage import gaussian_filter1d
    from scipy.optimize import minimize_scalar

    scale = sinogram.shape[1] // _COARSE_COLUMNS + 1
    # Smoothed, the noise is the same between pixels as on them, and favours no centre.
    coarse = gaussian_filter1d(binned(sinogram, (1, scale)), 1.0, axis=1)
    centers = np.arange(0.06 * coarse.shape[1], 0.94 * coarse.shape[1] - 1, 0.5)
    costs = np.array(list(map(opposite_mismatch(coarse, angles, geometry, scale, _COARSE_VIEWS), centers)))
    if not np.isfinite(costs).any():
        raise UndecidedError("no ray has an opposite one, as the arc is too narrow")
    smooth = gaussian_filter1d(sinogram, 1.2, axis=1)
    fine = opposite_mismatch(smooth, angles, geometry, 1, _FINE_VIEWS)

    def refined(near: float, reach: float) -> Found:
        bounds = near - reach, near + reach
        result = minimize_scalar(
            lambda center: np.nan_to_num(fine(center), nan=2), bounds=bounds, options={"xatol": 0.005}
        )
        return Found(float(result.x), float(result.fun))

    found = []
    if np.nanmin(costs) <= _CLEAR * np.nanmedian(costs) and np.nanargmin(costs) not in (0, len(costs) - 1):
        found.append(refined(centers[np.nanargmin(costs)] * scale + (scale - 1) / 2, 1.5 * scale))
    # Near an edge, few rays have an opposite one. What is found there must be better by far.
    near = np.arange(_LEAST_OVERLAP, _EDGE * sinogram.shape[1], 0.5 * max(scale // 4, 1))
    for edge in (near, sinogram.shape[1] - 1 - near) if len(near) > 2 else ():
        mismatches = np.nan_to_num(
            list(map(opposite_mismatch(smooth, angles, geometry, 1, _COARSE_VIEWS * 2), edge)), nan=2
        )
        if 0 < (best := np.argmin(mismatches)) < len(edge) - 1 and mismatches[best] < _CLEAR * np.median(mismatches):
            candidate = refined(edge[best], abs(edge[1] - edge[0]))
            found = [candidate] if all(candidate.mismatch < _CLEAR * other.mismatch for other in found) else found
    if not found:
        raise UndecidedError("opposite views match at no centre")
    both = smooth[
        :,
        np.abs(np.arange(smooth.shape[1]) - found[0].center) <= min(found[0].center, smooth.shape[1] - found[0].center),
    ]
    if found[0].mismatch > _MOST_LEFT + 2 * smoothed_noise(sinogram) / (both.var() or 1):
        raise UndecidedError("opposite views match poorly even at the best centre")
    return found[0]


def smoothed_noise(sinogram: np.ndarray) -> float:
    """Return the variance of a sinogram's noise, once it is smoothed as for the search."""
    return 0.24 * noise_level(sinogram[:: len(sinogram) // 64 + 1], 0) ** 2


def unwrapped(angles: np.ndarray) -> np.ndarray:
    """Return angles that wrap, such as 270° to 360° and on from 0°, as one arc; any others as they are."""
    turned = np.sort(angles % _TURN)
    start = turned[np.argmax(np.diff(turned, prepend=turned[-1] - _TURN))]
    arc = start + (angles % _TURN - start) % _TURN
    return arc if np.ptp(arc) < min(np.ptp(angles) - 1e-6, 1.1 * np.pi) else angles


def _by_half_turn(sinogram: np.ndarray, angles: np.ndarray, geometry: Geometry) -> Found:
    """Join a half turn to its mirror image, and find the centre at which the seams vanish.

    A full turn's spectrum lies within a double wedge, and seams put energy outside it (Vo and others 2014).
    Only the product of the two halves depends on the centre, so one transform gives the cost of all centres.
    """
    import scipy.fft

    angles, first = np.unique(angles, return_index=True)
    step = _usual_step(np.diff(angles))
    columns = sinogram.shape[1]
    views = round(np.pi / step)
    wanted = angles[0] + np.arange(views) * np.pi / views
    before = (np.searchsorted(angles, wanted, "right") - 1).clip(0, len(angles) - 2)
    share = ((wanted - angles[before]) / np.diff(angles)[before])[:, None]
    even = sinogram[first[before]] * (1 - share) + sinogram[first[before + 1]] * share
    edge = max(columns // 50, 1)
    left = even[:, :edge].mean(axis=1)
    right = even[:, -edge:].mean(axis=1)
    lowest = min(even.min(), 0)
    wide = np.maximum(left, right).mean() - lowest > 0.25 * (even.max() - lowest)
    beyond = np.quantile(np.abs(left - right), 0.97) > 0.05 * np.ptp(even) + 10 * np.sqrt(smoothed_noise(even) / edge)
    if wide or beyond:
        # An object wider than the detector has no such wedge. Both ends are carried on to the seam, and matched.
        ends = [np.polyfit(np.arange(4) + 0.5, part, 1)[1] for part in (even[:4], even[:-5:-1])]
        try:
            return _by_opposite_rays(np.repeat(ends, 2, axis=0), np.array([-0.01, 0.01, 3.1, 3.2]), geometry)
        except UndecidedError:
            if wide:
                raise
    even = even - np.minimum(left, right)[:, None]  # a drifting beam would pin the centre to the middle
    even = np.pad(even, ((0, 0), (columns // 2,) * 2), mode="linear_ramp")
    length = 4 * columns
    within = int(views / (0.55 * columns) * length / _TURN) + 1  # higher frequencies lie wholly in the wedge
    spectrum = scipy.fft.rfft(even, length, workers=thread_count())[:, :within]
    spectrum = scipy.fft.fft(spectrum, 2 * views, axis=0, workers=thread_count())
    harmonic = np.fft.ifftshift(np.arange(-views, views))[:, None]
    frequency = np.arange(spectrum.shape[1]) * _TURN / length
    outside = (np.abs(harmonic) > 0.55 * columns * frequency + 2) & (frequency > 0)
    spectrum *= outside
    terms = np.einsum("hf,hf,h->f", spectrum[1:views], spectrum[:views:-1], (-1.0) ** np.arange(1, views))
    product = 2 * terms + (-1) ** views * spectrum[views] ** 2
    energy = np.vdot(spectrum, spectrum).real
    fineness = 16
    costs = 1 + np.fft.irfft(product, fineness * length) * (fineness * length / 2) / (energy or 1)
    centers = np.arange(len(costs)) / (2 * fineness) - columns // 2
    allowed = np.abs(centers - (columns - 1) / 2) < 0.4 * columns
    best = np.argmin(np.where(allowed, costs, np.inf))
    if costs[best] > 0.95 * np.median(costs[allowed]) or not (allowed[best - 1] and allowed[best + 1]):
        raise UndecidedError("the first and the last views match at no centre")
    return Found(float(centers[best]), float(costs[best]))


def search(sinogram: np.ndarray, geometry: Geometry) -> Found:
    """Find the centre of one sinogram, or of a helix's `facing_rays`."""
    if not isinstance(geometry, ParallelBeam | FanBeam | ConeBeam):
        raise UndecidedError("its views do not lie on one circle")
    sinogram = sinogram.astype(np.float64)
    angles = geometry.angles if is_helix(geometry) else unwrapped(geometry.angles)
    lit = lit_part(np.exp(np.minimum(sinogram.min() - sinogram.min(axis=0), 0)))
    if sinogram.max() < 20 and lit != slice(0, sinogram.shape[1]):  # larger values are no logarithms
        sinogram = sinogram[:, np.arange(sinogram.shape[1]).clip(lit.start, lit.stop - 1)]
    if sinogram.shape[1] < 8 or len(np.unique(angles)) < 2 or not np.ptp(sinogram):
        raise UndecidedError("the views show nothing")
    if isinstance(geometry, ParallelBeam) and np.ptp(angles) < 1.1 * np.pi:
        step = _usual_step(np.diff(np.unique(angles)))
        if (
            np.ptp(angles) + max(1.5 * step, np.clip(3.5 * step, np.deg2rad(2), np.deg2rad(6.5))) < np.pi
            or len(angles) < 12
        ):
            raise UndecidedError(f"{len(angles)} views over {np.rad2deg(np.ptp(angles)):.0f}° hold no opposite rays")
        return _by_half_turn(sinogram, angles, geometry)
    return _by_opposite_rays(sinogram, angles, geometry)


def search_helix(read: Read, geometry: ConeBeam) -> Found:
    """Find the centre of a helix."""
    center = (geometry.detector_shape[1] - 1) / 2
    for _ in range(2):  # which rays face each other depends a little on the centre
        found = search(facing_rays(read, replace(geometry, center=center)), geometry)
        if abs(found.center - center) < 1:
            break
        center = found.center
    return found


def find_center(y: ArrayLike, geometry: Geometry) -> float:
    """Return the column onto which the rotation axis projects, from line integrals over half a turn or more.

    `y` is ``(view, column)`` or ``(view, row, column)``, and the result counts pixels from the first.
    It works in parallel, fan and cone beam, and on a helix; the geometry's own `center` is ignored. If the
    data cannot decide, as on a narrow arc, a ValueError says why.
    """
    backend, values, _, shape = views_of("y", y)
    if shape != (wanted := (poses_of(checked_geometry(geometry)).shape[0], *geometry.detector_shape)):
        raise ValueError(f"y has shape {shape}, but the geometry gives {wanted}")
    try:
        if isinstance(geometry, ConeBeam) and geometry.pitch:
            return search_helix(lambda views, rows: backend.to_host(values[views, rows]), geometry).center
        return search(backend.to_host(values[:, telling_rows(geometry)]).mean(axis=1), geometry).center
    except UndecidedError as error:
        raise ValueError(f"the rotation centre cannot be found: {error}") from None
