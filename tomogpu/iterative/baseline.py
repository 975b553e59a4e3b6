"""Solving for what differs from a known volume. That volume is first moved to where the scan shows it.

Few views determine a small change far better than they do a whole object. But a baseline that lies a voxel off differs
along all of its edges, which would pass for cracks and pores.
"""

import itertools
from typing import NamedTuple

import numpy as np

from tomogpu.common.messages import note, warn
from tomogpu.geometry.grid import as_volume
from tomogpu.iterative.noise import noise_level
from tomogpu.iterative.order import scattered
from tomogpu.operators.projector import Projector

_VIEWS = 16
# The views are compared at these blurs, in pixels. The first reaches far, and the last is exact.
_BLURS = 4.0, 1.5
_STEPS = 8
# In voxels: a move that is done, and one that is not worth the blur of interpolating.
_DONE = 0.02
_SLIGHT = 0.1
# A move must stand out of its error by this factor. A round part shows no turn, and a rod no shift along itself.
_SURE = 4
# It misfits if most rays through it are off by more than the noise, and by this share of their usual reading.
_MISFIT = 0.015


class _Pose(NamedTuple):
    """A voxel at ``p`` from the middle takes the baseline's value at ``turn @ p + shift``, in least sides."""

    turn: np.ndarray
    shift: np.ndarray


class _Registration:
    def __init__(self, A: Projector, y: np.ndarray, baseline: np.ndarray) -> None:
        views = np.unique(scattered(_VIEWS, len(y))) if len(y) > _VIEWS else np.arange(len(y))
        self._A, self._y = A.subset(views), y[views]
        self._baseline = baseline
        self._sides = np.array(A.grid.voxel_size) / min(A.grid.voxel_size)
        self._middle = (np.array(baseline.shape) - 1) / 2
        self.radius = float(np.max(self._middle * self._sides)) + 0.5
        self._axes = [axis for axis, size in enumerate(baseline.shape) if size > 2]
        self._planes = list(itertools.combinations(self._axes, 2))

    def moved(self, pose: _Pose, order: int) -> np.ndarray:
        from scipy.ndimage import affine_transform

        matrix = pose.turn * self._sides / self._sides[:, None]
        offset = self._middle + pose.shift / self._sides - matrix @ self._middle
        return affine_transform(self._baseline, matrix, offset, order=order, mode="nearest")

    def _seen(self, y: np.ndarray, blur: float) -> np.ndarray:
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(y, (0, *[blur] * (y.ndim - 1)), mode="nearest").ravel()

    def _changes(self, x: np.ndarray, blur: float) -> np.ndarray:
        """Return how the views change with a shift along each axis, and a turn in each plane by a voxel at the rim."""
        places = np.ix_(
            *((np.arange(n, dtype=np.float32) - (n - 1) / 2) * s for n, s in zip(x.shape, self._sides, strict=True))
        )
        slopes = {axis: np.gradient(x, np.float32(self._sides[axis]), axis=axis) for axis in self._axes}
        turns = ((places[b] * slopes[a] - places[a] * slopes[b]) / self.radius for a, b in self._planes)
        return np.array([self._seen(self._A(change), blur) for change in itertools.chain(slopes.values(), turns)])

    def _step(self, x: np.ndarray, blur: float) -> np.ndarray:
        """Return a step of Gauss and Newton's, in which the rays through a true change count for little."""
        projected = self._seen(self._A(x), blur)
        left = self._seen(self._y, blur) - projected
        terms = np.array([*self._changes(x, blur), projected / self.radius], float)  # another level is no move
        is_through = projected > 0.05 * projected.max()
        step = np.zeros(len(terms))
        for _ in range(5):
            rest = left - step @ terms
            scatter = 1.5 * np.median(np.abs(rest[is_through])) + 1e-4 * projected.max()
            weighted = terms / (1 + (rest / (2.5 * scatter)) ** 2)
            inverse = np.linalg.inv(weighted @ terms.T + 1e-4 * np.sum(terms**2) / len(terms) * np.eye(len(terms)))
            step = inverse @ (weighted @ left)
        errors = scatter * np.sqrt(np.diag(inverse) * (2 * blur) ** (self._y.ndim - 1))
        return np.where(np.abs(step) > _SURE * errors, step, 0)[:-1]

    def _after(self, pose: _Pose, step: np.ndarray) -> _Pose:
        from scipy.linalg import expm

        shift, spin = np.zeros(len(pose.shift)), np.zeros(pose.turn.shape)
        shift[self._axes] = step[: len(self._axes)]
        for (a, b), turn in zip(self._planes, step[len(self._axes) :], strict=True):
            spin[a, b], spin[b, a] = turn / self.radius, -turn / self.radius
        return _Pose(pose.turn @ expm(spin), pose.shift + pose.turn @ shift)

    def pose(self) -> _Pose:
        pose = _Pose(np.eye(self._baseline.ndim), np.zeros(self._baseline.ndim))
        x = self._baseline
        for blur in _BLURS if self._axes and self._A(x).max() > 0 else ():
            for _ in range(_STEPS):
                if np.abs(step := self._step(x, blur)).max() < _DONE:
                    break
                pose = self._after(pose, step / max(np.abs(step).max() / blur, 1))
                x = self.moved(pose, 1)
        return pose


def registered(A: Projector, y: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """Return the baseline, shifted and turned as a whole to where the line integrals `y` show it."""
    registration = _Registration(A, y, baseline)
    pose = registration.pose()
    shift = np.linalg.norm(pose.shift)
    angle = np.arccos(np.clip((np.trace(pose.turn) - baseline.ndim + 2) / 2, -1, 1))
    if shift + angle * registration.radius < _SLIGHT:
        return baseline
    note(f"the baseline is shifted by {shift:.1f} voxels and turned by {np.rad2deg(angle):.1f}°, to fit the scan")
    return registration.moved(pose, 3)


def check_fit(A: Projector, y: np.ndarray, projected: np.ndarray) -> None:
    """Warn if the scan differs from the `projected` baseline in most rays, and not just in a few places."""
    from scipy.ndimage import gaussian_filter1d

    is_through = np.maximum(y, projected) > 0.1 * np.quantile(np.maximum(y, projected), 0.99)
    if not is_through.any():
        return
    left = (y - projected).reshape(-1, y.shape[-1])
    off = np.median(np.abs(gaussian_filter1d(left, 2).reshape(y.shape)[is_through]))
    usual = np.median(np.maximum(y, projected)[is_through])
    # Interpolation errs by about a tenth of a voxel's worth.
    voxel = 0.1 * usual / max(as_volume(A.grid).shape[1:])
    if off > _MISFIT * usual + 0.4 * noise_level(left[:: len(left) // 256 + 1], 0) + voxel:
        warn(
            "baseline-misfit",
            "baseline",
            f"the scan differs from the baseline all over, by {off / usual:.0%} in the usual ray, so the result may "
            "show pores and cracks that are not there. The baseline must be of a like part, in the same place, made "
            "with the same settings",
        )
