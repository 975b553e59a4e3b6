"""Judging a scan whose rays keep to no plane, by a tiny volume: laminography, a helix, or per-view vectors."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tomogpu.calibrate.consistency.verdict import Verdict, inconsistent
from tomogpu.calibrate.shadow import usual_reading
from tomogpu.geometry import Geometry, Grid, VectorBeam
from tomogpu.geometry.beams import poses_of, with_angles, with_views
from tomogpu.geometry.path import path_of
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.noise import noise_level
from tomogpu.operators.projector import Projector
from tomogpu.preprocess.reference import binned

_VIEWS = 48
_PIXELS = 24
_ITERATIONS = 12
# A helix is looked at in so many turns about its middle.
_TURNS = 1.5
# As shares of the usual reading: the misfit from which causes are tried, and that which needs no cause to be warned of.
_SUSPECT = 0.01
_PLAIN = 0.1
# A cause explains a misfit if it leaves at most this share of it, as RMS.
_LEFT = 0.6


def _chosen(geometry: Geometry, views: np.ndarray) -> np.ndarray:
    if vars(geometry).get("pitch"):
        angles = vars(geometry)["angles"][views]
        views = views[np.abs(angles - np.median(angles)) <= _TURNS * np.pi]
    return views[np.linspace(0, len(views), min(_VIEWS, len(views)), endpoint=False).astype(int)]


def _small(geometry: Geometry, factors: tuple[int, int]) -> VectorBeam:
    """Return the beam of the `binned` views, about the z axis."""
    poses = path_of(poses_of(geometry)).poses
    size = len(geometry.detector_shape) + 1
    down, across = factors
    middle = poses.middle - poses.rows % down / 2 * poses.row_step - poses.columns % across / 2 * poses.column_step
    vectors = {
        "direction" if poses.parallel else "source": poses.source,
        "detector": middle,
        "column_step": across * poses.column_step,
        **({"row_step": down * poses.row_step} if size == 3 else {}),
    }
    shape = poses.rows // down, poses.columns // across
    return VectorBeam(shape[3 - size :], **{name: vector[:, :size] for name, vector in vectors.items()})


def _grid(beam: VectorBeam, is_wide: bool) -> Grid:
    """Return one that holds all that the rays may meet."""
    poses = poses_of(beam)
    height, width = poses.pixel_at_axis()
    point, direction = np.broadcast_arrays(*poses.lines(np.array([-0.5, 0.5]) * poses.rows))
    along = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    # Each view looks at the height at which its central ray passes the axis. A steep one looks at the origin.
    central = poses.central / np.linalg.norm(poses.central, axis=1, keepdims=True)
    level = (central[:, :2] ** 2).sum(axis=1)
    passing = poses.middle[:, 2] - central[:, 2] * (poses.middle * central)[:, :2].sum(axis=1) / level.clip(0.05)
    target = np.outer(passing * (level > 0.05), (0, 0, 1))[:, None, None]
    nearest = point - along * ((point - target) * along).sum(axis=-1, keepdims=True)
    radius = np.hypot(nearest[..., 0], nearest[..., 1]).max() * (1.5 if is_wide else 1.05)
    radius = radius if poses.parallel else min(radius, 0.4 * np.linalg.norm(point - nearest, axis=-1).min())
    heights = nearest[..., 2, None] + along[..., 2, None] * np.array([-radius, radius])
    side = max(1.4 * width, radius / _PIXELS)
    across = (2 * int(radius / side) + 2,) * 2
    if len(beam.detector_shape) == 1:
        return Grid(across, voxel_size=side)
    thick = max(1.4 * height, np.ptp(heights) / (2 * _PIXELS))
    middle = (heights.min() + heights.max()) / 2
    return Grid((int(np.ptp(heights) / thick) + 2, *across), voxel_size=(thick, side, side), offset=(middle, 0, 0))


def _others(geometry: Geometry) -> Iterator[tuple[Geometry, Verdict]]:
    """Yield the beams that a wrong sign would have been meant for."""
    parts = vars(geometry)
    backwards = "--angles (angles=), as in 0:-360"
    if tilt := parts.get("tilt"):
        remedy = f"pass --tilt {-np.rad2deg(tilt):g} (tilt=), or negate {backwards}"
        text = f"the views fit far better with the opposite tilt; {remedy}"
        yield replace(geometry, tilt=-tilt), Verdict("tilt-reversed", "tilt", text)  # type: ignore[call-arg]
    if pitch := parts.get("pitch"):
        other = replace(geometry, pitch=-pitch)  # type: ignore[call-arg]
        text = f"the views fit far better with the opposite pitch; pass --pitch {-pitch:g} (pitch=)"
        yield other, Verdict("pitch-reversed", "pitch", text)
        text = f"the views fit far better if the scan turned the other way; negate {backwards}"
        yield with_angles(geometry, -parts["angles"]), Verdict("angles-reversed", "angles", text)
        yield with_angles(other, -parts["angles"]), Verdict("angles-reversed", "angles", f"{text}, and --pitch too")


class Space:
    """The line integrals `y` of some stored `views`, binned by some `factors`, with the `geometry` of those views."""

    def __init__(
        self, y: np.ndarray, factors: tuple[int, int], geometry: Geometry, views: np.ndarray, backend: str
    ) -> None:
        self._y, self._factors, self._geometry, self._views, self._backend = y, factors, geometry, views, backend
        self._usual = usual_reading(y.reshape(len(y), -1))
        self._is_wide = y[..., [0, -1]].max() > 0.2 * self._usual
        self._left = self._unexplained(geometry)

    def _unexplained(self, geometry: Geometry) -> np.ndarray:
        """Return each view's misfit, in the square, with the detail that the voxels lack smoothed away."""
        from scipy.ndimage import gaussian_filter

        beam = _small(geometry, self._factors)
        A = Projector(beam, _grid(beam, self._is_wide), backend=self._backend)
        y = self._y.reshape(A.projection_shape)
        left = gaussian_filter((y - A(cgls(A, y, _ITERATIONS))).reshape(self._y.shape), (0, 1, 1))
        return left.var(axis=(1, 2))

    @property
    def misfit(self) -> float:
        """As RMS beyond the noise, and a share of the usual reading."""
        noise = noise_level(self._y.reshape(-1, self._y.shape[2]), 0) ** 2 / (12 if self._y.shape[1] > 3 else 3.5)
        return float(np.sqrt(max(self._left.mean() - noise, 0)) / (self._usual or np.inf))

    def verdict(self) -> Verdict | None:
        """Return what is wrong, if anything."""
        if self.misfit < _SUSPECT:
            return None
        tried = [(self._unexplained(other).mean(), verdict) for other, verdict in _others(self._geometry)]
        if tried and (best := min(tried, key=lambda pair: pair[0]))[0] < _LEFT**2 * self._left.mean():
            return best[1]
        if self.misfit < _PLAIN * (1 + self._is_wide):
            return None
        worst = self._left > 4 * np.median(self._left)
        return inconsistent(self._views[worst] if worst.any() else None)


def space_of(
    read: Callable[[np.ndarray], np.ndarray], geometry: Geometry, views: np.ndarray, backend: str
) -> Space | None:
    """Return some of the stored `views` for judgement, of which `read` gives the frames; None if that cannot be."""
    views = _chosen(geometry, views)
    rows, columns = poses_of(geometry).shape[1:]
    factors = -(-rows // _PIXELS), -(-columns // _PIXELS)
    y = np.concatenate([binned(read(view[None]), factors) for view in views])
    try:
        return Space(y, factors, with_views(geometry, views), views, backend)
    except ValueError:  # the source lies too near for a grid that holds all rays
        return None
