"""A small copy of one plane of a scan, with its geometry as a few numbers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tomogpu.geometry import FanBeam, ParallelBeam
from tomogpu.geometry.beams import TurningBeam
from tomogpu.preprocess.reference import binned

# Its greatest size. A larger one takes longer and shows no more, as the model is coarser still.
_VIEWS = 256
_COLUMNS = 192
# Neighbouring views are averaged if they span less than this. Else some are left out.
_ALIKE = np.deg2rad(4)


@dataclass(frozen=True, eq=False)
class Sketch:
    """Line integrals `y`, ``(view, column)``, in the order of their taking. Lengths count its columns."""

    y: np.ndarray
    angles: np.ndarray
    center: float
    bend: float
    """The tangent of the fan's angle, for each column from the centre. It is 0 in a parallel beam."""
    curved: bool
    views: np.ndarray
    """``(view, 2)``: the first and the last stored view in each of its own."""
    scale: int
    """The detector's columns in each of its own."""
    radius: float = 0.0
    """How far from the centre the object's shadow may reach, beyond the detector too."""

    @property
    def across(self) -> np.ndarray:
        """Each column's distance from the centre."""
        return np.arange(self.y.shape[1]) - self.center

    def fan(self, across: np.ndarray) -> np.ndarray:
        """Return the angles of some rays to the central one."""
        return across * self.bend if self.curved else np.arctan(across * self.bend)

    def passing(self, across: np.ndarray) -> np.ndarray:
        """Return at what distances they pass the axis."""
        return np.sin(self.fan(across)) / self.bend if self.bend else across

    def shifted(self, shifts: np.ndarray) -> Self:
        """Return it with each view moved back by so many columns."""
        last = self.y.shape[1] - 1
        places = (np.arange(last + 1) + shifts[:, None]).clip(0, last)
        before = np.minimum(places.astype(int), last - 1)
        low, high = (np.take_along_axis(self.y, before + step, 1) for step in (0, 1))
        return replace(self, y=low + (high - low) * (places - before))

    def keeping(self, kept: np.ndarray) -> Self:
        """Return it with only these views."""
        return replace(self, y=self.y[kept], angles=self.angles[kept], views=self.views[kept])


def in_sequence(angles: np.ndarray) -> np.ndarray:
    """Return angles without their jumps from 360° to 0°, if they otherwise go one way in small steps."""
    joined = np.unwrap(angles)
    steps = np.diff(joined)
    one_way = np.all(steps >= 0) or np.all(steps <= 0)
    return joined if one_way and np.abs(steps).max(initial=0) < np.pi / 2 else angles


def sketch_of(sinogram: np.ndarray, beam: TurningBeam, views: np.ndarray, lit: slice) -> Sketch:
    """Return the sketch of a sinogram of these stored `views`."""
    scale = -(-(lit.stop - lit.start) // _COLUMNS)
    y = binned(sinogram[:, lit], (1, scale)).astype(float)
    angles = in_sequence(beam.angles[views])
    size = -(-len(views) // _VIEWS)
    groups = np.arange(len(views) // size * size).reshape(-1, size)
    if np.median(np.ptp(angles[groups], axis=1)) > _ALIKE:
        groups = groups[:, :1]
    groups = groups[np.ptp(angles[groups], axis=1) <= _ALIKE]
    pixel = scale * np.ravel(beam.pixel_size)[-1]
    return Sketch(
        y=y[groups].mean(axis=1),
        angles=angles[groups].mean(axis=1),
        center=(beam.center - lit.start - (scale - 1) / 2) / scale,
        bend=0.0 if isinstance(beam, ParallelBeam) else pixel / beam.source_detector,
        curved=isinstance(beam, FanBeam) and beam.curved,
        views=views[groups[:, [0, -1]]],
        scale=scale,
    )
