"""A helix as a series of nearly circular scans: each thin slab takes the turn nearest to it."""

from collections.abc import Iterator

import numpy as np

from tomogpu.analytic.weights import far_off_centre, sideways
from tomogpu.common.messages import warn
from tomogpu.geometry.grid import Grid, slab
from tomogpu.geometry.path import Path
from tomogpu.geometry.poses import Poses

_SLABS_PER_TURN = 16
# A scan that climbs less than this share of what the detector sees is a circle.
_LEVEL = 0.1


def circles(path: Path, straight: Poses, grid: Grid) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the slices of each slab and the views that reconstruct it. A circle has one slab."""
    views = np.arange(len(straight.source))
    z = path.per_view(path.climb.heights) + path.frame.origin[2]
    extent = path.extent[1]
    if np.ptp(z) <= _LEVEL * extent:
        yield slice(0, grid.shape[0]), views
        return

    rise = abs(path.climb.rise)
    side = sideways(straight.subset(slice(1)))
    half_fan = 0 if straight.parallel else np.abs(side).max()
    shortest = (2 * np.pi if far_off_centre(side) else np.pi + 2 * half_fan) * rise
    if shortest > extent:
        warn(
            "helix-too-steep",
            "method",
            f"the helix rises by {2 * np.pi * rise:g} a turn, but the detector sees {extent:g} of the axis: "
            "too little for filtered back projection, whose values will be too low; use sirt or cgls",
        )
    slices = max(1, int(2 * np.pi * rise / _SLABS_PER_TURN / grid.voxel_size[0] + 1e-6))
    # Voxels near the source leave the cone first.
    usable = extent * (1 - np.sin(half_fan)) - (slices - 1) * grid.voxel_size[0]
    travel = min(max(usable, shortest), 2 * np.pi * rise)
    if travel >= np.ptp(z):
        yield slice(0, grid.shape[0]), views
        return
    if not path.frame.is_upright:
        axis = ", ".join(f"{part:.2g}" for part in path.frame.turn[2].round(3) + 0)
        raise ValueError(
            f"filtered back projection makes a helix slice by slice, so its axis must be z, and not ({axis}); "
            "turn the vectors and the grid, or use sirt or cgls"
        )
    reach = (travel + np.diff(np.sort(z)).max()) / 2 * (1 + 1e-6)
    for start in range(0, grid.shape[0], slices):
        stop = min(start + slices, grid.shape[0])
        middle = np.clip(slab(grid, start, stop).offset[0], z.min() + travel / 2, z.max() - travel / 2)
        yield slice(start, stop), views[np.abs(z - middle) <= reach]
