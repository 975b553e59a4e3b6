"""The beam and the arc that a prior is made for, wherever that arc starts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tomogpu.geometry.poses import Poses

# How far another scan may differ and still be the same: as shares of its lengths and of its views, and in degrees.
_LENGTHS, _VIEWS, _DEGREES = 0.02, 0.1, 0.75


def arc_of(poses: Poses) -> tuple[np.ndarray, float]:
    """Return each view's direction from the middle of the arc, and the direction of that middle, in radians."""
    turns = np.arctan2(poses.central[:, 1], poses.central[:, 0])
    ranked = np.sort(turns)
    first = ranked[(np.diff(ranked, append=ranked[0] + 2 * np.pi).round(9).argmax() + 1) % len(ranked)]
    turns = (turns - first + 1e-9) % (2 * np.pi) - 1e-9
    return turns - turns.max() / 2, float(first + turns.max() / 2)


@dataclass(frozen=True)
class Views:
    """What must be the same in the scans that one prior serves."""

    beam: str
    degrees: list[float]
    """Ascending, about the middle of the arc."""
    columns: int
    pixel: float
    """Its width at the axis."""
    source_axis: float
    """0 in a parallel beam."""

    @classmethod
    def of(cls, poses: Poses) -> Self:
        """Describe a beam, or refuse it."""
        if not poses.planar:
            raise ValueError(
                "a prior serves slices and stacks in a parallel or fan beam, but the rays of this scan cross from "
                "slice to slice, as in a cone beam or with a roll or tilt"
            )
        beam = "parallel" if poses.parallel else "curved fan" if poses.bend else "fan"
        distance = 0.0 if poses.parallel else float(np.median(np.hypot(*poses.source[:, :2].T)))
        degrees = np.sort(np.rad2deg(arc_of(poses)[0])).round(4).tolist()
        return cls(beam, degrees, poses.columns, poses.pixel_at_axis()[1], distance)

    @property
    def arc(self) -> float:
        """From the first view to the last, in degrees."""
        return self.degrees[-1] - self.degrees[0]

    def differences(self, scan: "Views") -> list[str]:
        """Name what a scan has that these views do not."""
        if scan.beam != self.beam:
            return [f"it is for a {self.beam} beam, and this one is a {scan.beam} beam"]
        numbers = [
            ("an arc of {:.4g}°", self.arc, scan.arc, max(_DEGREES, _LENGTHS * self.arc)),
            ("{} views", len(self.degrees), len(scan.degrees), _VIEWS * len(self.degrees)),
            ("{} columns", self.columns, scan.columns, _LENGTHS * self.columns),
            ("pixels of {:.4g} at the axis", self.pixel, scan.pixel, _LENGTHS * self.pixel),
            ("a source {:.5g} from the axis", self.source_axis, scan.source_axis, _LENGTHS * self.source_axis),
        ]
        found = [
            f"it is for {words.format(own)}, and this scan has {words.format(other)}"
            for words, own, other, leeway in numbers
            if abs(own - other) > leeway
        ]
        # Either scan may have turned the other way.
        apart = min(np.abs(np.subtract.outer(self.degrees, s * np.array(scan.degrees))).min(1).max() for s in (1, -1))
        if not found and apart > max(_DEGREES, 2.5 * np.median(np.diff(self.degrees))):
            found.append(f"its views are spaced in another way, and one is {apart:.3g}° from any of this scan's")
        return found
