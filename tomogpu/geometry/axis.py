"""Finding the axis about which per-view vectors turn, in whatever frame they are given."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomogpu.geometry.poses import Poses, unit

# An axis within this angle of z counts as z, for which the kernels are far quicker. The rays stay as they are.
_UPRIGHT = np.deg2rad(1)
# The beam turns about one axis if its directions vary this much across it, and at most this share of that along it.
_TURNING = 1e-4
_NODDING = 0.25
# An arc shows its centre if it bends by so many times its scatter.
_BENT = 5
# Parallel views show the axis if their scatter, amplified by a short arc, is below this share of the detector's width.
_STEADY = 0.05
# Central rays show where they cross if they spread by more than about the root of this angle.
_CROSSING = 1e-2
ROUNDING = 1e-6
"""Vectors may have been stored as float32, and so be off by this share."""


class Frame(NamedTuple):
    """Coordinates whose z is the axis. The rows of `turn` are their directions."""

    origin: np.ndarray = np.zeros(3)
    turn: np.ndarray = np.eye(3)

    @property
    def is_upright(self) -> bool:
        """Whether the axis runs along z."""
        return bool(self.turn[2, 2] == 1)

    @property
    def inverse(self) -> "Frame":
        """The given coordinates, as seen from these."""
        return Frame(-self.turn @ self.origin, self.turn.T)

    def of(self, poses: Poses) -> Poses:
        """Return poses in these coordinates."""
        if self.is_upright and not self.origin.any():
            return poses
        return replace(
            poses,
            source=(poses.source - (0 if poses.parallel else self.origin)) @ self.turn.T,
            middle=(poses.middle - self.origin) @ self.turn.T,
            column_step=poses.column_step @ self.turn.T,
            row_step=poses.row_step @ self.turn.T,
            focus=tuple(self.turn @ (poses.focus - self.origin)),
        )


def inwards(poses: Poses) -> np.ndarray:
    """Return the level direction in which each view looks at the z axis."""
    return unit((poses.source if poses.parallel else -poses.source) * (1, 1, 0))


def rightwards(poses: Poses) -> np.ndarray:
    """Return the level direction across that."""
    return np.cross(inwards(poses), (0, 0, 1))


def at_axis(poses: Poses, column: float = 0, row: float = 0) -> np.ndarray:
    """Return ``(2, view)``: how far right of the z axis, and how high, the ray of a pixel passes it.

    That is in the upright plane through the axis which faces the view. The pixel counts from the detector's middle.
    """
    pixel = poses.middle + column * poses.column_step + row * poses.row_step
    ray = unit(poses.source if poses.parallel else pixel - poses.source)
    ahead = inwards(poses)
    point = pixel - ray * ((pixel * ahead).sum(axis=1) / np.maximum((ray * ahead).sum(axis=1), 1e-9))[:, None]
    return np.array([(point * rightwards(poses)).sum(axis=1), point[:, 2]])


def _axis_of(directions: np.ndarray) -> np.ndarray | None:
    """Return that of some ``(kind, view, 3)``, if they turn about one. They keep their component along it."""
    changes = (directions - directions.mean(axis=1, keepdims=True)).reshape(-1, 3)
    (along, across, _), vectors = np.linalg.eigh(changes.T @ changes / directions.shape[1])
    axis = vectors[:, 0] * np.sign(vectors[np.abs(vectors[:, 0]).argmax(), 0])
    return axis if across > _TURNING and along < _NODDING * across else None


def turns_of(poses: Poses, is_one_piece: bool) -> Iterator[np.ndarray]:
    """Yield the `turn` of each frame that may be the axis's, the likeliest first.

    The detector's own directions come first, as its shifts do not disturb them. But it need not turn with the rays,
    and its modules may be mounted any way round.
    """
    detector = poses.column_step, poses.row_step, np.cross(poses.column_step, poses.row_step)
    kinds = [detector, [poses.central]] if is_one_piece else [[poses.central]]
    for directions in [] if poses.planar else kinds:
        if (axis := _axis_of(unit(np.array(directions)))) is None:
            continue
        first = unit(np.cross(np.eye(3)[np.abs(axis).argmin()], axis))
        yield np.eye(3) if axis[2] > np.cos(_UPRIGHT) else np.array([first, np.cross(axis, first), axis])
    yield np.eye(3)


def _centre_of_sources(poses: Poses) -> np.ndarray | None:
    points = poses.source[:, :2]
    if np.ptp(radii := np.hypot(*points.T)) <= ROUNDING * radii.max():
        return np.zeros(2)
    mean = points.mean(axis=0)
    points = points - mean
    squares = (points**2).sum(axis=1)
    centre, *_, spreads = np.linalg.lstsq(points, (squares - squares.mean()) / 2)
    radii = np.hypot(*(points - centre).T)
    is_bent = spreads[-1] / np.sqrt(len(points)) > _BENT * (radii.std() + ROUNDING * radii.max())
    return mean + centre if is_bent else None


def _centre_of_detectors(poses: Poses) -> np.ndarray | None:
    """Parallel rays have no source to go by. But the axis is the line that stays in one place on the detector."""
    right = rightwards(poses)
    aside = (poses.middle * right).sum(axis=1)
    width = poses.columns * np.linalg.norm(poses.column_step, axis=1).max()
    if np.ptp(aside) <= ROUNDING * width:
        return np.zeros(2)
    terms = np.c_[right[:, :2], np.ones(len(right))]
    fit, *_, spreads = np.linalg.lstsq(terms, aside)
    scatter = (terms @ fit - aside).std() + ROUNDING * width
    is_shown = len(right) >= 3 and scatter * np.sqrt(len(right)) < _STEADY * width * spreads[-1]
    return fit[:2] if is_shown else None


def centre_of(poses: Poses) -> np.ndarray | None:
    """Return the (x, y) of an upright axis; None if the views show none."""
    return _centre_of_detectors(poses) if poses.parallel else _centre_of_sources(poses)


def looked_at(poses: Poses) -> np.ndarray:
    """Return the origin if most views see it, and else the point nearest to all central rays."""
    column, row, depth = poses.to_detector()[:, :, 3].T
    if np.mean((2 * np.abs(column) < poses.columns * depth) & (2 * np.abs(row) < poses.rows * depth)) > 0.5:
        return np.zeros(3)
    ray = unit(poses.central)
    across = np.eye(3) - ray[:, :, None] * ray[:, None]
    return np.linalg.lstsq(across.sum(axis=0), np.einsum("vij,vj->i", across, poses.middle), rcond=_CROSSING)[0]
