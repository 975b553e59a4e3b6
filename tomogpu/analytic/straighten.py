"""Resampling a curved, rolled or tilted detector onto a flat, upright one, where FBP's formula holds."""

from dataclasses import replace

import numpy as np

from tomogpu.analytic.weights import elevations
from tomogpu.backends import Array, Backend
from tomogpu.geometry.poses import Poses
from tomogpu.geometry.sampling import RowMix, cubic_taps

_MAX_TILT = 15.0
_MAX_PARALLEL_TILT = 2.0


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def straight_poses(poses: Poses) -> Poses:
    """Return `poses` itself if its detector is flat with level rows, top row first; else one that is."""
    if poses.bend:
        columns = 2 * np.tan(poses.bend * poses.columns / 2) / poses.bend
        # Keeping the parity keeps the middle samples in place.
        return replace(poses, bend=0.0, columns=poses.columns + 2 * round((columns - poses.columns) / 2))
    if poses.planar:
        return poses
    normal = _unit(poses.source if poses.parallel else np.cross(poses.column_step, poses.row_step))
    tilt = np.rad2deg(np.arcsin(np.minimum(np.abs(normal[:, 2]), 1)))
    # In laminography, rays and detector keep their slant, and turn together.
    slants = (
        elevations(poses),
        *((_unit(step) * _unit(poses.central)).sum(axis=1) for step in (poses.column_step, poses.row_step)),
    )
    steady = np.ptp(slants, axis=1).max() < 1e-3 and np.ptp(tilt) < 0.1 and tilt.max() < 81
    if not steady and tilt.max() > (_MAX_PARALLEL_TILT if poses.parallel else _MAX_TILT):
        raise ValueError(
            f"filtered back projection needs a beam that turns about the z axis, but view {tilt.argmax()} "
            f"is tilted by {tilt.max():.0f}°; use sirt or cgls"
        )
    level = np.all(np.abs(_unit(poses.column_step)[:, 2]) <= 1e-9)
    if poses.upright and level and np.all(poses.row_step[:, 2] < 0):
        return poses
    steps, sizes = (poses.row_step, poses.column_step), (poses.rows, poses.columns)
    if np.abs(_unit(poses.column_step)[:, 2]).mean() > 0.5**0.5:
        steps, sizes = steps[::-1], sizes[::-1]
    height, width = (np.linalg.norm(step, axis=1, keepdims=True) for step in steps)
    across = _unit(np.cross(normal, (0, 0, 1)))
    straight = replace(poses, column_step=width * across, row_step=height * (0, 0, -1), rows=sizes[0], columns=sizes[1])
    return _covering(straight, poses) if steady and tilt.max() > _MAX_PARALLEL_TILT else straight


def _covering(straight: Poses, measured: Poses) -> Poses:
    """Return an upright detector with rows as dense as a tilted one's, which holds all that it sees."""
    straight = replace(straight, row_step=straight.row_step / np.cos(elevations(measured))[:, None])
    ends = np.array([(c, r) for c in (-0.5, 0.5) for r in (-0.5, 0.5)]) * (measured.columns - 1, measured.rows - 1)
    corners = measured.middle[0] + ends @ (measured.column_step[0], measured.row_step[0])
    u, v, w = straight.to_detector()[0] @ np.c_[corners, np.ones(4)].T
    if w.min() < 0.3:
        raise ValueError("filtered back projection cannot take so wide a cone at so large a tilt; use sirt or cgls")
    (left, top), (right, bottom) = (np.round(extreme([u / w, v / w], axis=1), 6) for extreme in (np.min, np.max))
    middle = straight.middle + (left + right) / 2 * straight.column_step + (top + bottom) / 2 * straight.row_step
    return replace(straight, middle=middle, columns=int(np.ceil(right - left)) + 1, rows=int(np.ceil(bottom - top)) + 1)


class Straightener:
    """Interpolates views of the `measured` detector at some `rows` of the `straight` one."""

    def __init__(self, backend: Backend, measured: Poses, straight: Poses, rows: slice) -> None:
        self._backend, self._measured = backend, measured
        self._row = np.arange(rows.start, rows.stop)[:, None] - (straight.rows - 1) / 2
        self._column = np.arange(straight.columns) - (straight.columns - 1) / 2
        columns = [straight.column_step, straight.row_step, straight.middle]
        frame = np.concatenate([np.stack(columns, axis=2), np.tile((0, 0, 1), (len(straight.middle), 1, 1))], axis=1)
        self._maps = measured.to_pixels() @ frame
        self.rows = rows
        """The measured rows that it needs."""
        if not measured.bend:
            ends = np.array([(c, r, 1) for c in self._column[[0, -1]] for r in self._row[[0, -1], 0]]).T
            reached = np.clip((self._maps[:, 1] @ ends) / (self._maps[:, 2] @ ends), 0, measured.rows - 1)
            self.rows = slice(max(int(reached.min() - 1e-6), 0), min(int(reached.max()) + 2, measured.rows))
        self._alike = np.allclose(self._maps, self._maps[0], rtol=0, atol=1e-7)
        self._shared: dict[bool, tuple[Array, Array]] = {}

    def _taps(self, view: int, transposed: bool) -> tuple[Array, Array]:
        """Return flat indices and weights, ``(tap, ...)``: within a row if curved, else within a view."""
        bend, columns, last = self._measured.bend, self._measured.columns, self.rows.stop - self.rows.start - 1
        if bend:
            index, weight = cubic_taps(
                np.clip(np.arctan(self._column * bend) / bend + (columns - 1) / 2, 0, columns - 1), columns
            )
        else:
            u, v, w = (m[0] * self._column + m[1] * self._row + m[2] for m in self._maps[view])
            across, along = cubic_taps(np.clip(u / w, 0, columns - 1), columns)
            v = np.clip(v / w - self.rows.start, 0, last)
            above = np.floor(v).astype(np.int64)
            index = np.concatenate([above * columns + across, np.minimum(above + 1, last) * columns + across])
            weight = np.concatenate([(1 - v + above) * along, (v - above) * along], dtype=np.float32)
        if transposed:
            used, size = weight != 0, columns if bend else (last + 1) * columns
            mix = RowMix.of(index[used], np.nonzero(used.reshape(len(used), -1))[1], weight[used], size)
            index, weight = (part if bend else part.reshape(len(part), -1, columns) for part in (mix.index, mix.weight))
        return self._backend.asarray(index, np.int64), self._backend.asarray(weight)

    def __call__(self, y: Array, views: np.ndarray, transposed: bool = False) -> Array:
        """Return the `rows` of these views, given as `y`, on the straight detector; or apply the transpose of that."""
        xp = self._backend.xp

        def resample(part: Array, taps: tuple[Array, Array]) -> Array:
            part = part if self._measured.bend else part.reshape(len(part), -1)
            return sum(xp.take(part, index, axis=-1) * weight for index, weight in zip(*taps, strict=True))

        if not self._alike:
            return xp.concatenate(
                [resample(y[i : i + 1], self._taps(view, transposed)) for i, view in enumerate(views)]
            )
        if transposed not in self._shared:
            self._shared[transposed] = self._taps(0, transposed)
        return resample(y, self._shared[transposed])
