"""Beams that turn about the z axis: parallel, fan and cone."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.common import checks
from tomogpu.common.messages import warn
from tomogpu.geometry.grid import Grid, axis_lengths
from tomogpu.geometry.poses import Poses, leaning

_GOLDEN = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Geometry(ABC):
    """The type of all beams, for annotations and ``isinstance``. For a beam of your own, use `VectorBeam`."""

    detector_shape: tuple[int, ...]

    def _set(self, detector_shape: Any, **values: Any) -> None:
        shape = (detector_shape,) if np.ndim(detector_shape) == 0 else tuple(detector_shape)
        if len(shape) not in (1, 2):
            raise ValueError(f"detector_shape must be columns or (rows, columns), not {detector_shape!r}")
        vars(self).update(values, detector_shape=axis_lengths("detector_shape", shape))

    @abstractmethod
    def _poses(self) -> Poses:
        """Return the vectors of every view."""

    @abstractmethod
    def _subset(self, views: np.ndarray) -> Self:
        """Return the same beam with only these views."""

    def _default_grid(self) -> Grid:
        """Return a grid as wide and as tall as the detector, with voxels of the pixels' size at the axis."""
        poses = self._poses()
        height, width = poses.pixel_at_axis()
        if len(self.detector_shape) == 1:
            return Grid((poses.columns,) * 2, voxel_size=width)
        return Grid((poses.rows, poses.columns, poses.columns), voxel_size=(height, width, width))

    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _key(self) -> tuple[Any, ...]:
        values = self._values().values()
        return tuple((v.shape, (v + 0.0).tobytes()) if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{len(value)} views>" if isinstance(value, np.ndarray) else f"{name}={value!r}"
            for name, value in self._values().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def checked_geometry(geometry: Any) -> Geometry:
    """Return `geometry` if it is a beam."""
    return checks.instance("geometry", geometry, Geometry, "ParallelBeam(angles, 256)")  # type: ignore[type-abstract]


def poses_of(geometry: Geometry) -> Poses:
    """Return the vectors of every view."""
    return geometry._poses()


def default_grid(geometry: Geometry) -> Grid:
    """Return the grid that a projector takes if it is given none."""
    return geometry._default_grid()


def with_views(geometry: Geometry, views: np.ndarray) -> Geometry:
    """Return the same beam with only these views."""
    return geometry._subset(views)


def with_angles(geometry: Any, angles: np.ndarray) -> Any:
    """Return a turning beam with other angles, which are not checked."""
    other = object.__new__(type(geometry))
    other.__setstate__({**vars(geometry), "angles": angles})
    return other


def of_one_slice(geometry: Any) -> Any:
    """Return the 2-D beam of one row of a stack, or of a cone's row in the source's plane."""
    if len(geometry.detector_shape) == 1:
        return geometry
    kind = FanBeam if isinstance(geometry, ConeBeam) else type(geometry)
    parts = {
        name: value for name, value in geometry._values().items() if name not in ("center_row", "roll", "pitch", "tilt")
    }
    return kind(
        **parts | {"detector_shape": geometry.detector_shape[1], "pixel_size": np.ravel(geometry.pixel_size)[-1]}
    )


def without_roll(geometry: Any) -> Any:
    """Return the beam with its detector upright."""
    return replace(geometry, roll=0.0) if getattr(geometry, "roll", 0) else geometry


def _looks_like_degrees(angles: np.ndarray, helix: bool) -> bool:
    """Tell degrees from the scans that do span many radians: helices, repeated turns, golden steps."""
    span = np.ptp(angles)
    if span <= 4.04 * np.pi:
        return False
    step = np.median(np.diff(np.unique(angles)))
    if helix:
        return bool(step >= 0.25)
    golden = np.r_[1 / (_GOLDEN + np.arange(30)), _GOLDEN] * np.pi
    if np.isclose(step, np.r_[golden, 2 * golden], rtol=1e-4, atol=0).any():
        return False
    halves = np.array([span, span + step]) / np.pi
    return not np.any(np.abs(halves - np.round(halves)) < 2e-4)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class _Turning(Geometry):
    angles: np.ndarray
    pixel_size: float | tuple[float, float]
    center: float

    def _set_turning(self, angles: Any, detector_shape: Any, pixel_size: Any, center: Any, **values: Any) -> None:
        angles = checks.frozen_array("angles", np.atleast_1d(angles) if np.isscalar(angles) else angles)
        if angles.ndim != 1 or not angles.size:
            raise ValueError(f"angles must be a list of one or more numbers, not of shape {angles.shape}")
        if _looks_like_degrees(angles, helix=bool(values.get("pitch"))):
            warn(
                "angles-look-like-degrees",
                "angles",
                f"the angles run from {angles.min():g} to {angles.max():g}, which looks like degrees; "
                "they are taken as radians, so pass np.deg2rad(angles)",
            )
        sides = checks.per_axis("pixel_size", pixel_size, 2)
        height, width = (checks.positive("pixel_size", side) for side in sides)
        self._set(detector_shape, angles=angles, pixel_size=width if height == width else (height, width))
        vars(self).update(values, center=_middle("center", center, self.detector_shape[-1]))

    def _subset(self, views: np.ndarray) -> Self:
        return with_angles(self, self.angles[views])

    def _parallel_poses(self) -> Poses:
        """Return the poses of a parallel beam whose detector passes through the axis."""
        height, width = np.broadcast_to(self.pixel_size, 2)
        rows, columns = (1, *self.detector_shape)[-2:]
        cos, sin, zero = np.cos(self.angles), np.sin(self.angles), np.zeros_like(self.angles)
        column_step = width * np.stack([cos, sin, zero], axis=1)
        return Poses(
            source=np.stack([-sin, cos, zero], axis=1),
            middle=((columns - 1) / 2 - self.center) * column_step,
            column_step=column_step,
            row_step=np.stack([zero, zero, zero - height], axis=1),
            rows=rows,
            columns=columns,
            parallel=True,
            planar=True,
            rigid=True,
        )


def _leanings(roll: Any, tilt: Any) -> dict[str, float]:
    if abs(tilt := checks.number("tilt", tilt)) > np.deg2rad(80):
        raise ValueError(f"tilt counts from upright and must be within 80°, or 1.4 radians, not {tilt:g} radians")
    return {"roll": checks.number("roll", roll), "tilt": tilt}


def _middle(name: str, value: Any, size: int) -> float:
    return (size - 1) / 2 if value is None else checks.number(name, value)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ParallelBeam(_Turning):
    """Parallel rays: one slice, or a stack of slices with one detector row each.

    Parameters
    ----------
    angles
        One angle per view, in radians, in any order.
    detector_shape
        The number of columns, or ``(rows, columns)`` for a stack.
    pixel_size
        The pixel pitch: one length, or ``(row, column)``.
    center
        The column onto which the rotation axis projects. The default is ``(columns - 1) / 2``.
    roll
        The detector's turn in its own plane about `center` in its middle row, in radians, anticlockwise as seen
        from the source.
    tilt
        For laminography: the angle by which the axis leans from upright towards the beam, in radians. If it is
        positive, the rays rise through the object.
    """

    roll: float = 0.0
    tilt: float = 0.0

    def __init__(
        self,
        angles: ArrayLike,
        detector_shape: int | Sequence[int],
        *,
        pixel_size: float | Sequence[float] = 1.0,
        center: float | None = None,
        roll: float = 0.0,
        tilt: float = 0.0,
    ) -> None:
        self._set_turning(angles, detector_shape, pixel_size, center, **_leanings(roll, tilt))
        if (self.roll or self.tilt) and len(self.detector_shape) != 2:
            raise ValueError(f"a roll or a tilt needs detector_shape=(rows, columns), not {detector_shape!r}")

    def _poses(self) -> Poses:
        poses = self._parallel_poses()
        if not (self.roll or self.tilt):
            return poses
        poses = leaning(poses, self.roll, self.tilt, 0.0, self.center, (poses.rows - 1) / 2)
        if self.roll:
            return poses
        # An upright detector meets the same rays, and the quick kernels take it.
        return replace(poses, row_step=np.outer(np.linalg.norm(poses.row_step, axis=1), (0, 0, -1)) / np.cos(self.tilt))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class _Divergent(_Turning):
    source_axis: float
    source_detector: float

    def _set_distances(self, source_axis: Any, source_detector: Any) -> None:
        near = checks.positive("source_axis", source_axis)
        far = checks.positive("source_detector", source_detector)
        if far < near:
            raise ValueError(
                f"source_detector ({far:g}) is less than source_axis ({near:g}); both are measured "
                "from the source, so they may be swapped, or source_axis needs adding"
            )
        vars(self).update(source_axis=near, source_detector=far)

    def _flat_poses(self) -> Poses:
        poses = self._parallel_poses()
        return replace(
            poses,
            source=-self.source_axis * poses.source,
            middle=poses.middle + (self.source_detector - self.source_axis) * poses.source,
            parallel=False,
        )

    def _default_grid(self) -> Grid:
        height, width = np.broadcast_to(self.pixel_size, 2) * self.source_axis / self.source_detector
        shape = (*self.detector_shape, self.detector_shape[-1])
        return Grid(shape, voxel_size=(height, width, width)[-len(shape) :])


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FanBeam(_Divergent):
    """A fan of rays from a point: one slice, or a stack of independent fans.

    Parameters
    ----------
    angles, detector_shape, pixel_size, center
        As for `ParallelBeam`. The slices of a stack lie ``pixel_size / magnification`` apart.
    source_axis, source_detector
        The distances from the source to the rotation axis and to the detector, in the unit of `pixel_size`.
    curved
        The detector is an arc about the source, and `pixel_size` is measured along it.
    """

    curved: bool

    def __init__(
        self,
        angles: ArrayLike,
        detector_shape: int | Sequence[int],
        *,
        source_axis: float,
        source_detector: float,
        pixel_size: float | Sequence[float] = 1.0,
        center: float | None = None,
        curved: bool = False,
    ) -> None:
        self._set_turning(angles, detector_shape, pixel_size, center, curved=bool(curved))
        self._set_distances(source_axis, source_detector)
        reach = max(self.center + 0.5, self.detector_shape[-1] - 0.5 - self.center) * self._bend()
        if reach >= np.pi / 2:
            raise ValueError(
                f"the curved detector reaches {np.rad2deg(reach):.0f}° from the central ray; the limit is "
                "90°, so check pixel_size and source_detector"
            )

    def _bend(self) -> float:
        return float(np.broadcast_to(self.pixel_size, 2)[1]) / self.source_detector if self.curved else 0.0

    def _poses(self) -> Poses:
        poses, bend = self._flat_poses(), self._bend()
        if not bend:
            return poses
        turn = ((poses.columns - 1) / 2 - self.center) * bend
        ahead, aside = poses.source * (-self.source_detector / self.source_axis), poses.column_step / bend
        return replace(
            poses,
            middle=poses.source + np.cos(turn) * ahead + np.sin(turn) * aside,
            column_step=bend * (np.cos(turn) * aside - np.sin(turn) * ahead),
            bend=bend,
        )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ConeBeam(_Divergent):
    """A cone of rays from a point onto a flat detector, on a circle or a helix.

    Parameters
    ----------
    angles, pixel_size, center, source_axis, source_detector
        As for `FanBeam`.
    detector_shape
        ``(rows, columns)``.
    center_row
        The row that the source's plane meets. The default is ``(rows - 1) / 2``.
    roll
        The detector's turn in its own plane about ``(center_row, center)``, in radians,
        anticlockwise as seen from the source.
    pitch
        How far source and detector rise per full turn, as a length. At angle ``t`` the source
        is at the height ``pitch * t / (2 * pi)``.
    tilt
        As for `ParallelBeam`. The source's plane is then the one through the source and the origin.
    """

    center_row: float
    roll: float
    pitch: float
    tilt: float = 0.0

    def __init__(
        self,
        angles: ArrayLike,
        detector_shape: Sequence[int],
        *,
        source_axis: float,
        source_detector: float,
        pixel_size: float | Sequence[float] = 1.0,
        center: float | None = None,
        center_row: float | None = None,
        roll: float = 0.0,
        pitch: float = 0.0,
        tilt: float = 0.0,
    ) -> None:
        self._set_turning(
            angles, detector_shape, pixel_size, center, pitch=checks.number("pitch", pitch), **_leanings(roll, tilt)
        )
        self._set_distances(source_axis, source_detector)
        if len(self.detector_shape) != 2:
            raise ValueError(
                f"a cone beam needs detector_shape=(rows, columns), not {detector_shape!r}; use FanBeam for one slice"
            )
        vars(self).update(center_row=_middle("center_row", center_row, self.detector_shape[0]))

    def _poses(self) -> Poses:
        behind = self.source_detector - self.source_axis
        poses = leaning(self._parallel_poses(), self.roll, self.tilt, behind, self.center, self.center_row)
        rise = np.outer(self.angles * self.pitch / (2 * np.pi), (0, 0, 1))
        return replace(poses, source=rise - self.source_axis * poses.source, middle=poses.middle + rise, parallel=False)

    def _default_grid(self) -> Grid:
        """Centre the grid on what the detector sees. A long helix makes it as tall as its travel, less a turn."""
        grid = super()._default_grid()
        rows, height = grid.shape[0], grid.voxel_size[0]
        turns = np.array([self.angles.min(), self.angles.max()]) / (2 * np.pi)
        travel = abs(self.pitch) * (np.ptp(turns) - 1)
        return Grid(
            (max(rows, round(travel / height)), *grid.shape[1:]),
            voxel_size=grid.voxel_size,
            offset=(self.pitch * turns.mean() + (self.center_row - (rows - 1) / 2) * height, 0, 0),
        )


TurningBeam = ParallelBeam | FanBeam | ConeBeam
