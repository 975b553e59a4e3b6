"""How much each ray counts, so that every line through the object counts once in all."""

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.geometry.path import azimuths, elevations
from tomogpu.geometry.poses import Poses

_TURN = 2 * np.pi
# A gap this many times wider than the usual ones, and not small, is a part of the circle that was not scanned.
# Smaller ones, such as dropped frames, are bridged by the views beside them.
_MISSING, _SMALL_GAP = 2.5, np.deg2rad(5)
_SCAN_TAPER = np.deg2rad(30)
_DETECTOR_TAPER = 32
# With fewer pixels on an offset detector's short side, its two halves cannot be blended.
_LEAST_OVERLAP = 2
# From these elevations on, a scan is laminography.
_RISING, _RISING_CONE = np.deg2rad(2), np.deg2rad(15)


def is_laminography(poses: Poses) -> bool:
    """Say whether the rays rise so steeply that none has an opposite one."""
    return bool(np.abs(elevations(poses)).min() > (_RISING if poses.parallel else _RISING_CONE))


def arcs(angles: np.ndarray, period: float) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """Return the arc that each view covers and, if there are gaps, the start and extent of each scanned part.

    Views at one angle share its arc.
    """
    ticks = 2**22
    folded = np.round(angles % period / period * ticks).astype(np.int64) % ticks
    order = np.argsort(folded)
    apart = np.diff(folded[order], append=folded[order[0]] + ticks) > 8
    group = np.empty(len(angles), np.int64)
    group[order] = (np.cumsum(apart) - apart) % np.count_nonzero(apart)
    distinct = folded[order][apart] * (period / ticks)
    after = np.diff(distinct, append=distinct[0] + period)
    usual = np.quantile(after, 0.9, method="lower")
    beside = np.minimum(np.roll(after, 1), np.roll(after, -1))
    missing = after > np.maximum(_MISSING * np.maximum(usual, beside), _SMALL_GAP)
    # A view at the end of a part reaches as far outwards as inwards.
    inner = np.where(missing, usual, after)
    before, after = (
        np.where(np.roll(missing, 1), inner, np.roll(after, 1)),
        np.where(missing, np.roll(inner, 1), after),
    )
    lasts = np.flatnonzero(missing)
    firsts = (np.roll(lasts, 1) + 1) % len(distinct)
    starts, ends = distinct[firsts] - before[firsts] / 2, distinct[lasts] + after[lasts] / 2
    scanned = list(zip(starts, (ends - starts) % period, strict=True))
    return ((before + after) / 2 / np.bincount(group))[group], scanned


def sideways(poses: Poses) -> np.ndarray:
    """Return ``(view, column)``: how far to one side of the axis each ray passes, as a length or a fan angle."""
    point, direction = (a[:, 0, :, :2] for a in np.broadcast_arrays(*poses.lines(np.zeros(1))))
    moment = point[..., 0] * direction[..., 1] - point[..., 1] * direction[..., 0]
    return moment if poses.parallel else np.arctan2(moment, -(point * direction).sum(axis=2))


def far_off_centre(side: np.ndarray) -> bool:
    """Say whether the detector is so far off centre that it must be meant for a full turn."""
    reaches = -np.median(side.min(axis=1)), np.median(side.max(axis=1))
    return side.shape[1] > 8 and min(reaches) < 0.4 * max(reaches)


def _rise(share: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2


def _detector_window(side: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a window at each ray and at its mirror image, or None if the detector is centred.

    `side` says how far to one side of the axis each ray passes. The window fades out at the short
    end of an offset detector, over the overlap if that is narrow.
    """
    if side.shape[1] < 2:
        return None
    pixel = np.abs(np.diff(side, axis=1)).mean()
    low, high = np.median(side.min(axis=1)) - pixel / 2, np.median(side.max(axis=1)) + pixel / 2
    short, excess = min(-low, high), abs(low + high)
    if excess <= 1.01 * pixel:
        return None
    side = side if high > -low else -side
    width = max(min(2 * short, max(excess, _DETECTOR_TAPER * pixel)), pixel)
    return _rise((side + short) / width), _rise((short - side) / width)


def _check_axis_is_seen(side: np.ndarray) -> None:
    if side.shape[1] <= 8:
        return
    overlap = min(-np.median(side.min(axis=1)), np.median(side.max(axis=1))) / np.abs(np.diff(side, axis=1)).mean()
    if overlap < _LEAST_OVERLAP:
        where = f"{abs(overlap):.1f} pixels {'within' if overlap > 0 else 'beyond'} its outer column"
        warn(
            "axis-unseen",
            "method",
            f"the detector is far off centre: the axis lies {where}. Filtered back projection needs {_LEAST_OVERLAP} "
            "pixels on both sides of it, so the values are wrong; sirt and cgls take only what was measured",
        )


def ray_weights(poses: Poses) -> np.ndarray:
    """Return what broadcasts to ``(view, column)``: the view's arc, times the ray's share of its line.

    A line is measured by a ray and, if the scan and the detector reach that far, by the opposite
    one. Smooth windows over the scan and the detector split the line between them, which covers
    full scans, short scans and offset detectors alike.
    """
    side, angles = sideways(poses.distinct()), azimuths(poses)
    arc, scanned = arcs(angles, _TURN)
    detector = _detector_window(side)
    if scanned and far_off_centre(side):
        warn(
            "offset-detector-short-arc",
            "size",
            "the detector is far off centre, but the views do not cover a full turn: the image is right only "
            "within the reach of the detector's short side",
        )
    _check_axis_is_seen(side)
    rising = is_laminography(poses)
    if rising and scanned:
        warn(
            "laminography-short-arc",
            "method",
            "laminography needs a full turn: without one, features are smeared and their values are too low",
        )
    if rising and (scanned or detector is None):
        return arc[:, None] / 2  # each frequency is still met twice in a full turn
    if poses.parallel and (detector is None or (len(scanned) == 1 and scanned[0][1] <= np.pi + 1.5 * arc.max())):
        return arcs(angles, np.pi)[0][:, None]

    own, opposite = detector or (np.ones(side.shape), np.ones(side.shape))
    if scanned:

        def window(angle: np.ndarray) -> np.ndarray:
            total = np.zeros(angle.shape)
            for start, extent in scanned:
                along = (angle - start) % _TURN
                total += _rise(np.minimum(along, extent - along) / min(_SCAN_TAPER, extent / 2))
            return total

        own = own * window(angles)[:, None]
        opposite = opposite * window(angles[:, None] + np.pi - (0 if poses.parallel else 2 * side))
    return arc[:, None] * np.divide(own, own + opposite, out=np.ones(own.shape), where=opposite > 0)
