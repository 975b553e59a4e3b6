"""The scans that are timed, and how large they are in each size of the suite."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import tomogpu as tg


@dataclass(frozen=True)
class Problem:
    """A grid that is `size` wide, and its beam. A pixel is 1 wide at the axis."""

    kind: str
    """``"slice"``, ``"fan"``, ``"stack"`` or ``"cone"``."""
    size: int
    views: int
    slices: int = 1
    voxel: float = 1.0
    roll: float = 0.0
    """In degrees."""
    raised: float = 0.0
    """By how many degrees a thin slab of a cone lies above the source."""
    curved: bool = False

    @cached_property
    def beam(self) -> tg.ParallelBeam | tg.FanBeam | tg.ConeBeam:
        columns = round(self.size * self.voxel)
        half_turn = np.arange(self.views) * np.pi / self.views
        if self.kind in ("slice", "stack"):
            return tg.ParallelBeam(half_turn, columns if self.kind == "slice" else (self.slices, columns))
        pose = {"source_axis": self._distance, "source_detector": 1.5 * self._distance, "pixel_size": 1.5}
        if self.kind == "fan":
            return tg.FanBeam(2 * half_turn, columns, curved=self.curved, **pose)
        if self.slices == self.size:
            return tg.ConeBeam(2 * half_turn, (columns, columns), roll=np.deg2rad(self.roll), **pose)
        # The rows that see the slab, from its nearest corner to its farthest.
        ends = np.outer(self._height + np.array([-1, 1]) * (self.slices / 2 + 1), (0.75, 1.45))
        rows = int(np.ptp(ends)) + 10
        return tg.ConeBeam(2 * half_turn, (rows, columns), center_row=ends.max() + 5, **pose)

    @property
    def _distance(self) -> float:
        return 2.35 * self.size * self.voxel

    @property
    def _height(self) -> float:
        return self._distance * np.tan(np.deg2rad(self.raised))

    @cached_property
    def grid(self) -> tg.Grid:
        if self.kind in ("slice", "fan"):
            return tg.Grid((self.size, self.size), voxel_size=self.voxel)
        return tg.Grid((self.slices, self.size, self.size), voxel_size=self.voxel, offset=(self._height, 0, 0))

    @property
    def updates(self) -> int:
        """Those of one projection: voxels in each view, or the rays' crossings of planes if they are more."""
        rays = self.size * self.voxel * self.slices * (self.voxel if self.kind == "cone" else 1)
        return int(self.views * self.size * max(self.slices * self.size, rays))

    @property
    def samples(self) -> int:
        """Between how many an update interpolates."""
        return 4 if self.kind == "cone" else 2

    @property
    def twin(self) -> "Problem":
        """The same, but so small that the NumPy reference can solve it."""
        size = min(self.size, 24)
        slices = size if self.kind == "cone" and self.slices == self.size else min(self.slices, 16)
        return replace(self, size=size, views=min(self.views, 16), slices=slices)

    def __str__(self) -> str:
        beam = {"slice": "parallel", "stack": "parallel"}.get(self.kind, self.kind)
        shape = f"{self.size}²" if self.slices == 1 else f"{self.slices} × {self.size}²"
        words = [beam, f"{self.size}³" if self.slices == self.size else shape, f"{self.views:,} views"]
        unusual = {
            f"voxels of {self.voxel:g} pixels": self.voxel != 1,
            f"rolled {self.roll:g}°": self.roll,
            f"{self.raised:g}° off the midplane": self.raised,
            "curved": self.curved,
        }
        return ", ".join(words + [text for text, is_so in unusual.items() if is_so])


def usual(kind: str, size: int, slices: int = 16, **changes: float) -> Problem:
    """Return a problem with 360 views for each 512 voxels of its width."""
    slices = {"stack": slices, "cone": size}.get(kind, 1)
    return replace(Problem(kind, size, round(size * 360 / 512), slices), **changes)


class Setup(NamedTuple):
    """What the command line asks for."""

    backend: str
    size: str
    """``"tiny"`` on the emulated device; else ``"quick"``, ``"default"`` or ``"large"``."""
    device_bytes: int = 0

    @property
    def gpu(self) -> bool:
        return self.backend == "cuda"

    def choose(self, tiny=(), quick=(), default=(), large=(), gpu=None, large_gpu=None):
        """Return the value for this size. A GPU takes its own, where there is one."""
        values = {"tiny": tiny, "quick": quick, "default": default, "large": large}
        if self.gpu:
            values |= {size: own for size, own in (("default", gpu), ("large", large_gpu)) if own is not None}
        return values[self.size]
