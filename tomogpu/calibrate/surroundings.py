"""Finding how much of an object lies outside the field.

Matter outside adds a smooth hill or bowl to the image, and nothing else. So of all uniform ellipses that could surround
the field, the one is taken that leaves the image flattest between its edges (compare Yu and Wang 2009).
"""

from typing import NamedTuple

import numpy as np

from tomogpu import backends
from tomogpu.analytic.fbp import fbp
from tomogpu.geometry import Grid
from tomogpu.geometry.beams import TurningBeam, default_grid
from tomogpu.operators.projector import Projector
from tomogpu.preprocess.continuation import Continuation, places, widened

# The object is looked for up to so many widths of the detector beyond each edge.
_MOST = 1.75
# Its reach is first tried at these places, in half widths.
_REACHES = 1 + np.geomspace(0.03, 2 * _MOST, 9)
_STEPS = 6
# The share of the field's radius in which the image is judged.
_INNER = 0.94
# A slope counts as an edge beyond this quantile of all slopes.
_FLAT = 0.4
# The level is sure while the guess supplies less than these shares of it, and of the readings. Beyond so many times the
# field's width, it is trusted for less. Width alone does not count: a faint edge may go on far, and change nothing.
_SURE_LOWERED = 0.3
_SURE_LOWERED_FAR = 0.2
_FAR = 1.85
_SURE_ADDED = 0.4
# With so much more steepness, in its logarithm, every row ends at the detector's edge.
_CUT_OFF = np.array([12, 0, 0])


class Surroundings(NamedTuple):
    """The ellipse, as `steepness` takes it."""

    shape: np.ndarray
    reach: float
    """How far from the detector's middle it reaches, in half widths."""
    times: float
    """How many times as wide as the field it is."""
    lowered: float
    """By what share it lowers the field's level."""
    added: float
    """What share it adds to the sum of the readings."""

    @property
    def is_sure(self) -> bool:
        """Whether the level is within 5 %, if the matter outside is about like that at the field's rim."""
        most = _SURE_LOWERED if self.times < _FAR else _SURE_LOWERED_FAR
        return self.lowered < most and self.added < _SURE_ADDED


def steepness(shape: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return each view's for an ellipse. It falls with the fourth power of the shadow's width."""
    stretch = shape[1:] / np.sqrt(1 + shape[1:] @ shape[1:])
    return np.exp(shape[0]) / (1 + stretch[0] * np.cos(2 * angles) + stretch[1] * np.sin(2 * angles)) ** 2


class _Field:
    """The images of one sinogram under any surroundings."""

    def __init__(self, y: np.ndarray, beam: TurningBeam, sides: tuple[int, int], backend: str) -> None:
        self._y, self._beam, self._sides = y[:, None].astype(np.float32), beam, sides
        count = y.shape[1]
        reaches = beam.center, count - 1 - beam.center
        radius = _INNER * (min(reaches) if all(sides) else max(reaches))
        size = 2 * int(radius) + 2
        grid = Grid((size, size), voxel_size=default_grid(beam).voxel_size)
        self._A = Projector(widened(beam, sides), grid, backend=backend)
        down, across = np.indices((size - 1, size - 1)) - (size - 2) / 2
        self._inside = np.hypot(down, across) < radius - 0.5

    def continued(self, shape: np.ndarray) -> np.ndarray:
        step = Continuation(self._beam, self._sides, steepness(shape, self._beam.angles))
        return step.apply(backends.select("numpy"), self._y, slice(0, 1), np.arange(len(self._y)))[:, 0]

    def look(self, shape: np.ndarray) -> np.ndarray:
        """Return the image's value and its two slopes, ``(3, pixel)``."""
        x = fbp(self._A, self.continued(shape), "hann").astype(float)
        a, b, c, d = (part[self._inside] for part in (x[:-1, :-1], x[:-1, 1:], x[1:, :-1], x[1:, 1:]))
        return np.array([(a + b + c + d) / 4, b + d - a - c, c + d - a - b])

    def lowest(self, look: np.ndarray) -> float:
        """Return the level of its emptiest parts, with the noise smoothed away."""
        from scipy.ndimage import gaussian_filter

        image = np.zeros((2, *self._inside.shape))
        image[:, self._inside] = look[0], np.ones(look.shape[1])
        sums, counts = gaussian_filter(image, (0, *[len(self._inside) / 24] * 2))[:, self._inside]
        return float(np.quantile(sums / counts, 0.25))


def _sizes(slopes: np.ndarray) -> np.ndarray:
    return (slopes**2).sum(axis=0)


def _flattest(slopes: np.ndarray, changes: np.ndarray, floor: float) -> np.ndarray:
    """Return the mix of some `changes`, ``(change, 2, pixel)``, that flattens the most pixels."""
    mix = np.zeros(len(changes))
    for _ in range(8):
        sizes = _sizes(slopes + np.tensordot(mix, changes, 1))
        weights = 1 / (1 + sizes / (np.quantile(sizes, _FLAT) + floor)) ** 2
        weighted = (changes * weights).reshape(len(changes), -1)
        gram = weighted @ changes.reshape(len(changes), -1).T
        mix = -np.linalg.solve(gram + (1e-3 * gram.trace() + 1e-100) * np.eye(len(mix)), weighted @ slopes.ravel())
    return mix


def surroundings(y: np.ndarray, beam: TurningBeam, sides: tuple[bool, bool], backend: str) -> Surroundings:
    """Return those of a small sinogram, which is to be continued on some `sides`."""
    count = y.shape[1]
    room = room_beside(beam)
    field = _Field(y, beam, (room * sides[0], room * sides[1]), backend)
    edge = max(np.mean(y[:, edge].clip(0) ** 2) for edge, side in zip((0, -1), sides, strict=True) if side)
    shapes = [np.array([np.log(edge / (reach**2 - 1) + 1e-30), 0, 0]) for reach in _REACHES]
    looks = [field.look(shape) for shape in shapes]
    floor = min(1e-4 * np.mean(np.abs(look[0])) for look in looks) ** 2
    best = int(np.argmin([np.log(_sizes(look[1:]) + floor).mean() for look in looks]))
    shape, look = shapes[best], looks[best]
    for _ in range(_STEPS):
        changes = np.array([(field.look(shape + nudge) - look) / 0.05 for nudge in 0.05 * np.eye(3)])
        step = _flattest(look[1:], changes[:, 1:], floor)
        shape = shape + step / max(np.abs(step).max() / 0.5, 1)
        shape[0] = np.clip(shape[0], shapes[-1][0], shapes[0][0] + 2)
        look = field.look(shape)
        if np.abs(step).max() < 0.02:
            break

    # No matter attenuates less than air does. So a hollow part, which is unlike any ellipse, has a bound.
    lift = max(changes[0, 0].mean(), 1e-30)
    for _ in range(_STEPS):
        if (lack := -field.lowest(look)) < 0.01 * lift:
            break
        shape[0] += min(lack / lift, 1)
        look = field.look(shape)

    continued = field.continued(shape)
    seen = np.flatnonzero(continued.any(axis=0)) - room * sides[0]
    reached = places(beam, np.r_[seen, 0, count - 1])
    axis = places(beam, np.array([beam.center]))[0]
    times = np.abs(reached - axis).max() / (1 + abs(axis))
    lowered = (field.look(shape + _CUT_OFF)[0] - look[0]).mean() / np.abs(look[0]).mean()
    added = continued.sum() / y.sum() - 1
    return Surroundings(shape, float(np.abs(reached).max()), float(times), float(lowered), float(added))


def room_beside(beam: TurningBeam) -> int:
    """Return the most columns that are added to a side. No ray may leave at more than 60° to the central one."""
    count = beam.detector_shape[-1]
    room = _MOST * count
    if "source_detector" in vars(beam):
        widest = (
            vars(beam)["source_detector"] / np.ravel(beam.pixel_size)[-1] * (1 if vars(beam).get("curved") else 1.7)
        )
        room = min(room, widest - max(beam.center, count - 1 - beam.center))
    return max(int(room), 1)
