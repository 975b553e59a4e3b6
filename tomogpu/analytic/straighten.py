"""The flat, upright detector on which FBP's formula holds, for one that is curved, rolled, tilted or of modules."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.geometry import Geometry, Grid, modules
from tomogpu.geometry.axis import Frame, at_axis, inwards, rightwards
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import as_volume
from tomogpu.geometry.path import Path, path_of
from tomogpu.geometry.poses import Poses, unit
from tomogpu.geometry.rays import in_indices

# A detector that leans less than this keeps its size when it is set upright.
_LEANING = np.deg2rad(2)
# A ray that heads towards the axis by less than this share of the central ray's would need too large a detector.
_LEAST_AHEAD = 0.3
# Between modules, so many pixels are bridged without a trace.
_SMALL_GAP = 4
# A missing module leaves more than this share of the detector out.
_SMALL_SHARE = 0.02


class Course(NamedTuple):
    """Views in the frame of their axis: as they were `measured`, and on the `straight` detector."""

    frame: Frame
    measured: Poses
    straight: Poses
    """It is `measured` itself if that is flat with level rows, top row first."""
    sources: np.ndarray | None
    """See `Path`. The modules of a source all have the same straight detector."""
    sway: int
    """By how many rows a view may look above or below the others."""

    def subset(self, views: np.ndarray) -> "Course":
        """Return some of the views."""
        measured = self.measured.subset(views)
        straight = measured if self.straight is self.measured else self.straight.subset(views)
        sources = None if self.sources is None else self.sources[views]
        return self._replace(measured=measured, straight=straight, sources=sources)

    def matrices(self, grid: Grid) -> np.ndarray:
        """Return those from a grid's voxels to the straight detector's pixels."""
        return in_indices(self.frame.inverse.of(self.straight), as_volume(grid)).to_pixels()


def _flattened(poses: Poses) -> Poses:
    columns = 2 * np.tan(poses.bend * poses.columns / 2) / poses.bend
    # Keeping the parity keeps the middle samples in place.
    return replace(poses, bend=0.0, columns=poses.columns + 2 * round((columns - poses.columns) / 2))


def _corners(poses: Poses) -> list[tuple[float, float]]:
    return [(c * (poses.columns - 1), r * (poses.rows - 1)) for c in (-0.5, 0.5) for r in (-0.5, 0.5)]


def _check_ahead(path: Path) -> None:
    poses = path.poses
    ahead = inwards(poses)
    central = path.per_view((path.whole.central * inwards(path.whole)).sum(axis=1))
    for column, row in _corners(poses):
        ray = poses.central + (0 if poses.parallel else column * poses.column_step + row * poses.row_step)
        if np.any((ray * ahead).sum(axis=1) <= _LEAST_AHEAD * np.abs(central)):
            off = np.rad2deg(np.arccos((unit(ray) * ahead).sum(axis=1).min()))
            raise ValueError(
                "filtered back projection cannot take so wide a cone at so large a tilt: a corner's ray heads "
                f"{off:.0f}° away from the level line to the axis; crop the detector, or use sirt or cgls"
            )


def _facing(path: Path) -> Poses:
    """Return an upright detector through the axis, with pixels as dense as the measured ones, that holds them all."""
    _check_ahead(path)
    poses = path.poses
    steps = [at_axis(poses, *step) - at_axis(poses, *-step) for step in np.eye(2) / 2]
    density = np.linalg.norm(np.linalg.inv(np.transpose(steps, (2, 1, 0))), axis=1)
    pixel = 1 / density.max(axis=0)

    whole = path.whole.subset(path.per_view(np.arange(len(path.whole.source))))
    heights = path.per_view(path.seen[1])
    corners = np.array([at_axis(poses, *corner) - [0 * heights, heights] for corner in _corners(poses)])
    low, high = corners.min(axis=(0, 2)), corners.max(axis=(0, 2))
    columns, rows = (math.ceil((high - low)[k] / pixel[k] - 1e-3) + 1 for k in (0, 1))
    across, along = (low + high) / 2
    return replace(
        whole,
        middle=across * rightwards(whole) + np.outer(heights + along, (0, 0, 1)),
        column_step=pixel[0] * rightwards(whole),
        row_step=np.tile((0, 0, -pixel[1]), (len(heights), 1)),
        rows=1 if poses.planar else rows,
        columns=columns,
    )


def _straight(path: Path) -> Poses:
    poses = path.poses
    if poses.bend:
        return _flattened(poses)
    if path.sources is not None:
        return _facing(path)
    is_level = np.all(np.abs(unit(poses.column_step)[:, 2]) <= 1e-9)
    if poses.planar or (poses.upright and is_level and np.all(poses.row_step[:, 2] < 0)):
        return poses
    normal = unit(poses.source if poses.parallel else np.cross(poses.column_step, poses.row_step))
    if np.abs(normal[:, 2]).max() > np.sin(_LEANING):
        return _facing(path)
    height, width = np.linalg.norm([poses.row_step, poses.column_step], axis=2, keepdims=True)
    rows, columns = poses.rows, poses.columns
    if path.is_sideways:
        height, width, rows, columns = width, height, columns, rows
    across = unit(np.cross(normal, (0, 0, 1)))
    return replace(poses, column_step=width * across, row_step=height * (0, 0, -1), rows=rows, columns=columns)


def _check_gaps(path: Path, sources: np.ndarray) -> None:
    if (gap := max(modules.uncovered(path.poses, sources) / path.pixel)) > _SMALL_GAP + 0.01:
        lack = f"{gap:.0f} pixels"
    elif (share := modules.lacking_share(path.poses, sources)) > _SMALL_SHARE:
        lack = f"{share:.0%} of their rectangle"
    else:
        return
    warn(
        "modules-apart",
        "method",
        f"the modules that share a source leave {lack} out. Filtered back projection interpolates there, "
        "which may leave rings or wrong values; sirt and cgls take only what was measured",
    )


def near_path(geometry: Geometry) -> Path:
    """Return a beam's path, if FBP can take it."""
    path = path_of(poses_of(geometry))
    if path.miss:
        raise ValueError(
            f"filtered back projection needs views near a circle or a helix, but {path.miss}; use sirt or cgls"
        )
    if path.sources is not None:
        _check_gaps(path, path.sources)
    return path


def course_of(path: Path) -> Course:
    """Return a path's views with their straight detector."""
    sway = 0 if path.poses.rigid else np.ceil(np.abs(path.astray[1]).max() / path.pixel[1] - 0.01)
    return Course(path.frame, path.poses, _straight(path), path.sources, int(sway))
