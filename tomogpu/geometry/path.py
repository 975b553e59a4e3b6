"""The circle or helix that a beam's views describe, and by how much they miss it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomogpu.geometry import modules
from tomogpu.geometry.axis import Frame, at_axis, centre_of, inwards, looked_at, turns_of
from tomogpu.geometry.poses import Poses

# A helix leaves at most this share of the heights' scatter: with the views as stored, and sorted by their height.
_LEFT_AS_STORED = 0.5
_LEFT_SORTED = 0.1
# Sorted heights rise even if they only shake. Then the steps in angle are less alike than this.
_ALIKE = 0.5
# How far a source may stray, as a share of the radius; and parallel rays, as an angle. FBP errs by up to a third of it.
_OFF_RADIUS = 0.1
_OFF_HEIGHT = 0.1
_OFF_SLANT = np.deg2rad(2)
# How far the detectors may scatter about the path, as RMS: this share of their size, and so many pixels more.
_OFF_DETECTOR = 0.15
_OFF_PIXELS = 0.6


def azimuths(poses: Poses) -> np.ndarray:
    """Return each view's angle about the z axis, modulo a full turn."""
    x, y, _ = inwards(poses).T
    return np.arctan2(-x, y)


def elevations(poses: Poses) -> np.ndarray:
    """Return the angle at which each view's central ray rises."""
    return np.arctan2(poses.central[:, 2], np.hypot(*poses.central[:, :2].T))


class Climb(NamedTuple):
    """Heights that rise steadily with the angle."""

    heights: np.ndarray
    rise: float
    """For each radian; 0 on a circle."""


def _climb(heights: np.ndarray, angles: np.ndarray) -> Climb:
    """Return the helix that explains some heights, or else their middle."""
    best = Climb(np.full(len(heights), (heights.min() + heights.max()) / 2), 0.0)
    least = np.inf
    for order, share in ((np.arange(len(heights)), _LEFT_AS_STORED), (np.argsort(heights), _LEFT_SORTED)):
        turned = np.empty(len(order))
        turned[order] = np.unwrap(angles[order])
        if not turned.std() or abs(np.exp(1j * np.diff(angles[order])).mean()) < _ALIKE:
            continue
        turned -= turned.mean()
        rise = turned @ heights / (turned @ turned)
        fitted = heights.mean() + rise * turned
        if (left := (fitted - heights).std()) < min(share * heights.std(), least):
            best, least = Climb(fitted, float(rise)), left
    return best


@dataclass(frozen=True, eq=False)
class Path:
    """A beam's `poses` in the `frame` of its axis."""

    frame: Frame
    poses: Poses
    sources: np.ndarray | None = None
    """If the views are a detector's modules, the number of each one's source."""

    @cached_property
    def whole(self) -> Poses:
        """One pose for each source."""
        return modules.joined(self.poses, self.sources)

    def per_view(self, values: np.ndarray) -> np.ndarray:
        """Return each view's of some values for the sources."""
        return values if self.sources is None else values[self.sources]

    @cached_property
    def seen(self) -> np.ndarray:
        """``(2, source)``: how far right of the axis, and how high, the whole detector's middle looks."""
        return at_axis(self.whole)

    @cached_property
    def climb(self) -> Climb:
        """That of the heights which are `seen`."""
        return _climb(self.seen[1], azimuths(self.whole))

    @property
    def is_sideways(self) -> bool:
        """Whether the detector's rows run along the axis."""
        step = self.poses.column_step
        return bool(np.mean(step[:, 2] ** 2 / (step**2).sum(axis=1)) > 0.5)

    @cached_property
    def pixel(self) -> np.ndarray:
        """A pixel's width across the axis, and its height along it, at the axis."""
        height, width = self.poses.pixel_at_axis()
        return np.array((height, width) if self.is_sideways else (width, height))

    @cached_property
    def extent(self) -> np.ndarray:
        """The same of the whole detector."""
        if self.sources is not None:
            return modules.spans(self.poses, self.sources)
        poses = self.poses
        return self.pixel * ((poses.rows, poses.columns) if self.is_sideways else (poses.columns, poses.rows))

    @property
    def astray(self) -> np.ndarray:
        """``(2, source)``: how far right of the path's steady course, and how far above it, each detector looks."""
        return self.seen - [np.full(self.seen.shape[1], self.seen[0].mean()), self.climb.heights]

    def _miss_of_rays(self) -> str | None:
        whole = self.whole
        if whole.parallel:
            off = np.ptp(elevations(whole)) / 2
            text = f"the rays' slant to the axis varies by ±{np.rad2deg(off):.1f}°, over {np.rad2deg(_OFF_SLANT):g}°"
            return text if off > _OFF_SLANT else None
        radii = np.hypot(*whole.source[:, :2].T)
        radius = (radii.min() + radii.max()) / 2
        if (off := np.ptp(radii) / 2) > _OFF_RADIUS * radius:
            share = f"{off / radius:.1%}, over {_OFF_RADIUS:.0%}"
            return f"the source's distance from the axis varies by ±{off:.3g}, or {share}"
        heights = whole.source[:, 2]
        if (off := np.abs(heights - _climb(heights, azimuths(whole)).heights).max()) > _OFF_HEIGHT * radius:
            share = f"{off / radius:.1%} of the radius, over {_OFF_HEIGHT:.0%}"
            return f"the source strays from it by {off:.3g} along the axis, or {share}"
        return None

    @cached_property
    def miss(self) -> str | None:
        """By how much the views miss the nearest circle or helix; None if they are near it."""
        if not self.poses.rigid and (miss := self._miss_of_rays()):
            return miss
        across, along = self.astray.std(axis=1) / self.pixel
        wide, tall = self.extent / self.pixel
        if along > _OFF_DETECTOR * tall + _OFF_PIXELS:
            return f"the detector, {tall:.0f} pixels tall, strays from it by {along:.1f} along the axis, as RMS"
        if across > _OFF_DETECTOR * wide + _OFF_PIXELS:
            return (
                f"the detector, {wide:.0f} pixels wide, strays from it by {across:.1f} across the axis, as RMS; "
                "views count as modules of one detector only if they share their source"
            )
        return None


def _about(poses: Poses, sources: np.ndarray | None, frame: Frame) -> Path:
    return Path(frame, replace(frame.of(poses), focus=(0, 0, 0)), sources)


def path_of(poses: Poses) -> Path:
    """Return the path of any poses. Its frame's origin lies where the views look, at the middle of their travel."""
    if poses.rigid:
        return Path(Frame(), poses)
    sources = modules.shared_sources(poses)
    whole = modules.joined(poses, sources)
    turns = list(turns_of(whole, sources is None))
    for turn in turns:
        if (centre := centre_of(Frame(turn=turn).of(whole))) is not None:
            heights = _about(poses, sources, Frame(np.r_[centre, 0] @ turn, turn)).climb.heights
            middle = np.r_[centre, (heights.min() + heights.max()) / 2] @ turn
            if not (path := _about(poses, sources, Frame(middle, turn))).miss:
                return path
    return _about(poses, sources, Frame(looked_at(whole), turns[0]))
