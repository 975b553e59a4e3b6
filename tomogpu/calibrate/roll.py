"""The detector's roll and the centre, from the line about which the mean view is symmetric.

Over a full turn, the mean view is that of a body of revolution, whatever the object and the beam. A shorter scan
gives the same from those rays whose opposite ones it has too; half a parallel turn, from its two ends.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tomogpu.analytic.weights import arcs
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.geometry import ConeBeam
from tomogpu.preprocess import detector, reference
from tomogpu.preprocess.center import UndecidedError, unwrapped
from tomogpu.preprocess.upright import pivot, turning

_TURN = 2 * np.pi
# The mean view is binned to this size at most. Errors are judged from so many tiles along each side.
_SIZE, _TILES = 640, 10
# A roll must change the image by this share of what a shift of like size would, in the square; and this share
# of that change must be common to both sides.
_SHOWN, _NOT_NOISE = 0.002, 0.15
# Half a turn may lack so many steps, and this angle.
_LACKING_STEPS, _LACKING = 3.5, np.deg2rad(6.5)


class Axis(NamedTuple):
    """Where the axis meets the pivot's row, the roll in radians, and the standard error of each."""

    center: float
    roll: float
    center_error: float
    roll_error: float


def _shares(geometry: Any, angles: np.ndarray, most: int, shape: tuple[int, ...], factor: int) -> dict[int, Any]:
    """Return the weights of some views, each a number or an image, whose sum is symmetric."""
    turned, cone = unwrapped(angles), isinstance(geometry, ConeBeam)
    covered, parts = arcs(angles, _TURN)
    if not parts:
        if len(angles) <= most:
            return dict(enumerate(covered))
        wanted = angles[0] + np.arange(most) * _TURN / most
        return {int(np.abs((angles - angle + np.pi) % _TURN - np.pi).argmin()): 1.0 for angle in wanted}
    order, (start, extent) = np.argsort(turned), max(parts, key=lambda part: part[1])
    step = extent / len(angles)
    if getattr(geometry, "tilt", 0) or extent < np.pi - min(_LACKING_STEPS * step, _LACKING) or len(angles) < 12:
        raise UndecidedError(f"its views over {np.rad2deg(extent):.0f}° hold no opposite rays")
    if not cone and extent < np.pi + 8 * step:
        # Both ends are carried on, or back, to one angle and its opposite.
        seam, shares = (turned.min() + turned.max() - np.pi) / 2, dict[int, Any]()
        for angle in (seam, seam + np.pi):
            near = order[np.argsort(np.abs(turned[order] - angle), kind="stable")[:4]]
            shares |= zip(near.tolist(), np.linalg.pinv(np.vander(turned[near] - angle, 2))[1], strict=True)
        return shares
    fan: Any = 0.0
    if cone:
        at = np.indices(shape) * factor + (factor - 1) / 2 - pivot(geometry)[:, None, None]
        across = np.tensordot(np.linalg.inv(turning(geometry, geometry.roll))[1], at, 1)
        fan = np.arctan(across * np.ravel(geometry.pixel_size)[-1] / geometry.source_detector).astype(np.float32)

    def window(angle: Any) -> Any:
        along = (angle - start) % _TURN
        return np.sin(np.pi / 2 * np.clip(np.minimum(along, extent - along) / (4 * step), 0, 1)) ** 2

    reach = np.linspace(-2, 2, 9) * np.abs(fan).max()
    paired = np.flatnonzero(window(angles[:, None] + np.pi + reach).any(axis=1))
    if len(paired) > 4 * most:
        raise UndecidedError("that would take too many views")
    return {
        k: covered[k] * window(angles[k]) * window(np.float32(angles[k] + np.pi) - 2 * fan) for k in paired.tolist()
    }


def _mean_view(
    reader: Reader, geometry: Any, used: np.ndarray, most: int, factor: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the symmetric image, and where it has enough rays."""
    shape = tuple(n // factor for n in geometry.detector_shape)
    total, weight = np.zeros((2, *shape), np.float32)
    for k, share in sorted(_shares(geometry, geometry.angles[used], most, shape, factor).items()):
        total += share * reference.binned(reader.read(used[k : k + 1], slice(None)), (factor, factor))[0]
        weight += share
    enough = weight > 0.25 * weight.max()
    enough[:, : -(-reader.lit.start // factor)] = enough[:, reader.lit.stop // factor :] = False
    return total / np.maximum(weight, 1e-3 * weight.max() + 1e-30), enough


def _evenly_cut(image: np.ndarray, geometry: Any, axis: np.ndarray) -> np.ndarray:
    """Return the image with both sides ending as the shorter one does. Else a blur would treat them differently."""
    rows, columns = image.shape
    down, across = turning(geometry, axis[0])[:, 0]
    centers = axis[1] + (np.arange(rows) - pivot(geometry)[0]) * across / down
    reaches = np.minimum(centers, columns - 1 - centers)
    places = np.arange(columns)
    lines = zip(image, centers - reaches, centers + reaches, strict=True)
    return np.array([np.interp(places.clip(first, last), places, line) for line, first, last in lines], np.float32)


def _refined(image: np.ndarray, known: np.ndarray, geometry: Any, axis: np.ndarray, blur: float, free: slice) -> Axis:
    """Take Gauss-Newton steps on the difference between the image and its mirror image. `axis` is (roll, centre)."""
    from scipy import ndimage

    # Without its slow part, the image is rid of most vignetting and scatter. Its slope across the axis is rid of
    # stripes along the rows, too, which would be symmetric at a roll of 0.
    height, width = np.broadcast_to(geometry.pixel_size, 2)
    sigma = blur * np.array([width / height, 1])  # only a blur that is round in lengths keeps the symmetry
    image = _evenly_cut(image, geometry, axis)
    detail = np.subtract(*(ndimage.gaussian_filter(image, k * sigma, mode="nearest") for k in (1, 3)))
    rim = min(int(3 * blur), min(known.shape) // 8)
    overlap = max(min(axis[1], image.shape[1] - 1 - axis[1]), 0)
    known = ndimage.minimum_filter(known, (2 * rim + 1, 2 * min(rim, int(overlap / 4)) + 1), mode="constant")
    known = known.astype("f4")
    rows, columns = image.shape
    every = max(int(blur / 1.2), 1)
    gradient = np.gradient(detail)
    row = pivot(geometry)[0]
    down, across = np.meshgrid(np.arange(0, rows, every) - row, np.arange(0.5, columns / 2, every), indexing="ij")
    tiles = ((down + row) * _TILES // rows * _TILES + across * _TILES // columns).astype(int).ravel()
    axis, errors = axis.copy(), np.zeros(2)
    for _ in range(10):
        sides, turn, by_roll = [], turning(geometry, axis[0]), turning(geometry, axis[0] + np.pi / 2)
        detail = turn[0, 1] * gradient[0] + turn[1, 1] * gradient[1]
        layers = (detail, *np.gradient(detail), known, by_roll[0, 1] * gradient[0] + by_roll[1, 1] * gradient[1])
        for side in (1, -1):
            upright = np.array([down.ravel(), side * across.ravel()])
            at, speed = turn @ upright + np.array([[row], [axis[1]]]), by_roll @ upright
            value, steep, slope, inside, own = (ndimage.map_coordinates(layer, at, order=1) for layer in layers)
            sides.append((value, np.array([steep * speed[0] + slope * speed[1] + own, slope])[free], inside))
            sizes = np.sqrt([(steep**2 + slope**2) @ (inside * lever) for lever in ((upright**2).sum(axis=0), 1)])
        (a, left, in_a), (b, right, in_b) = sides
        if (both := np.minimum(in_a, in_b) > 0.99).sum() < 50:
            raise UndecidedError("too little of the detector lies on both sides of the axis")
        difference, left, right = (a + b)[both], left[:, both], right[:, both]
        typical = 3 * np.sqrt(np.mean(difference**2)) + 1e-30
        weights, slopes = typical / np.maximum(np.abs(difference), typical), left + right
        # The two sides have noise of their own, so their product counts only what the object shows.
        shown = 2 * ((left * weights) @ right.T + (right * weights) @ left.T)
        own = slopes @ slopes.T
        clear = np.linalg.eigvalsh(shown - _NOT_NOISE * own - _SHOWN * np.diag(2 * sizes[free]) ** 2)[0] > 0
        pulls = np.array([np.bincount(tiles[both], slope * weights * difference) for slope in slopes])
        moves = np.linalg.solve(shown if clear else own + np.diag(sizes[free] ** 2 * _SHOWN + 1e-60), pulls)
        axis[free] -= (step := moves.sum(axis=1))
        errors[free] = np.sqrt(((moves - moves.mean(axis=1, keepdims=True)) ** 2).sum(axis=1))
        if np.abs(step * np.array([rows / 2, 1])[free]).max() < 0.004 * blur:
            break
    if not clear and blur < 2:
        raise UndecidedError("the object is too round or too faint to show it")
    if np.mean(difference**2) > np.mean(a[both] ** 2 + b[both] ** 2) / 2 and 2 <= blur < 4:
        raise UndecidedError("the mean view is not symmetric about any line")
    return Axis(axis[1], axis[0], errors[1], errors[0])


def find_axis(reader: Reader, geometry: Any, used: np.ndarray, free: slice, most: int = 720) -> Axis:
    """Find the `free` ones of (roll, centre), near those of the geometry, from about `most` of the `used` views."""
    if (
        not hasattr(geometry, "roll")
        or bool(getattr(geometry, "pitch", 0))
        or min((1, *geometry.detector_shape)[-2:]) < 16
    ):
        raise UndecidedError("that needs a circular scan of 16 rows or more, in parallel or cone beam")
    factor = min(-(-max(geometry.detector_shape) // _SIZE), min(geometry.detector_shape) // 16)
    short_cone = isinstance(geometry, ConeBeam) and bool(arcs(geometry.angles[used], _TURN)[1])
    for _ in range(2 if short_cone and most > 100 else 1):  # there, which rays are opposite depends on the roll
        image, known = _mean_view(reader, geometry, used, most, factor)
        coarse: Any = detector.binned_geometry(geometry, factor)
        axis, blur = Axis(coarse.center, coarse.roll, 0, 0), max(min(len(image) / 24, min(image.shape) / 12), 2.4)
        for width in np.geomspace(blur, 1.2, 4):
            axis = _refined(image, known, coarse, np.array([axis.roll, axis.center]), width, free)
        center = (axis.center - coarse.center) * factor + geometry.center
        geometry = replace(geometry, center=center, roll=axis.roll)
    return Axis(float(center), float(axis.roll), float(axis.center_error * factor), float(axis.roll_error))
