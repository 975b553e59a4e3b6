"""A helix as a series of nearly circular scans: each thin slab takes the turn nearest to it."""

from collections.abc import Iterator

import numpy as np

from tomogpu.analytic.weights import azimuths, far_off_centre, sideways
from tomogpu.common.messages import warn
from tomogpu.geometry.grid import Grid, slab
from tomogpu.geometry.poses import Poses

_SLABS_PER_TURN = 16


def _seen_heights(poses: Poses) -> tuple[float, float]:
    """Return the middle of what the detector sees on the axis, from the source's height, and its extent."""
    shrink = np.hypot(*poses.source[:, :2].T) / np.hypot(*poses.central[:, :2].T)
    return float(np.median(poses.central[:, 2] * shrink)), poses.rows * poses.pixel_at_origin()[0]


def circles(poses: Poses, grid: Grid) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the slices of each slab and the views that reconstruct it. A circle has one slab."""
    views, z = np.arange(len(poses.source)), poses.source[:, 2]
    if poses.planar or poses.parallel or np.ptp(z) <= 0.1 * _seen_heights(poses)[1]:
        yield slice(0, grid.shape[0]), views
        return
    middle, extent = _seen_heights(poses)
    order = np.argsort(z)
    turned = np.unwrap(azimuths(poses)[order])
    rise, base = np.polyfit(turned, z[order], 1)
    astray = rise * turned + base - z[order]
    if astray.std() > 0.1 * z.std() and np.ptp(z) <= 0.4 * extent:  # it does not climb, but shakes
        yield slice(0, grid.shape[0]), views
        return
    if np.abs(astray).max() > 0.1 * extent:
        raise ValueError("filtered back projection needs a source on a circle or a helix; use sirt or cgls")

    rise = abs(rise)
    side = sideways(poses.subset(slice(1)))
    half_fan = np.abs(side).max()
    shortest = (2 * np.pi if far_off_centre(side) else np.pi + 2 * half_fan) * rise
    if shortest > extent:
        warn(
            "helix-too-steep",
            "method",
            f"the helix rises by {2 * np.pi * rise:g} a turn, but the detector sees {extent:g} of the axis: "
            "too little for filtered back projection, whose values will be too low; use sirt or cgls",
        )
    slices = max(1, int(2 * np.pi * rise / _SLABS_PER_TURN / grid.voxel_size[0]))
    # Voxels near the source leave the cone first.
    usable = extent * (1 - np.sin(half_fan)) - (slices - 1) * grid.voxel_size[0]
    travel = min(max(usable, shortest), 2 * np.pi * rise, np.ptp(z))
    for start in range(0, grid.shape[0], slices):
        stop = min(start + slices, grid.shape[0])
        low = np.clip(slab(grid, start, stop).offset[0] - middle - travel / 2, z.min(), z.max() - travel)
        yield (
            slice(start, stop),
            views[np.abs(z - low - travel / 2) <= travel / 2 * (1 + 1e-6) + np.diff(z[order]).max() / 2],
        )
