"""From a scan and a user's choices to a geometry, a grid and line integrals."""

from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu import _checks
from tomogpu.geometry import Geometry, Grid, ParallelBeam, VectorBeam
from tomogpu.geometry.grid import slab
from tomogpu.io.scan import Scan
from tomogpu.preprocess import _intensity


def choose(name: str, part: slice | None, count: int) -> range:
    """Return the indices that a slice selects, of which there must be some."""
    if part is not None and not isinstance(part, slice):
        raise TypeError(f"{name} must be a slice, such as slice(0, 10), not {part!r}")
    chosen = range(count)[part or slice(None)]
    if not chosen or chosen.step < 0:
        raise ValueError(
            f"{name} must select, in ascending order, some of the {count} there are, not {part!r}"
        )
    return chosen


def scan_geometry(scan: Scan, angles: Any, center: float | None) -> Geometry:
    """Return the scan's geometry, with the given angles and centre in place of its own."""
    geometry, (views, *detector) = scan.geometry, scan.projections.shape
    changes: dict[str, Any] = {k: v for k, v in {"angles": angles, "center": center}.items() if v is not None}
    if geometry is None:
        if angles is None:
            raise ValueError("the scan gives no angles; pass --angles (angles=)")
        geometry = ParallelBeam(angles, detector, center=center)
    elif changes:
        if isinstance(geometry, VectorBeam):
            raise ValueError(f"a geometry of per-view vectors has no {' or '.join(changes)} to replace")
        geometry = replace(geometry, **changes)
    if (count := geometry._poses().shape[0]) != views:
        raise ValueError(f"the scan has {views} views, but there are {count} angles")
    if geometry.detector_shape != tuple(detector):
        raise ValueError(
            f"the scan's frames are {tuple(detector)}, but the detector is {geometry.detector_shape}"
        )
    if center is not None and not -0.5 <= center <= detector[-1] - 0.5:
        raise ValueError(f"center must lie on the detector, between 0 and {detector[-1] - 1}, not {center:g}")
    if center is None and not (scan.center_known and scan.geometry):
        _checks.warn(
            f"the scan gives no rotation centre, so the middle column, {(detector[-1] - 1) / 2:g}, is taken; "
            "if edges come out doubled or as arcs, pass --center (center=)"
        )
    return geometry


def scan_grid(geometry: Geometry, size: int | None, voxel_size: float | None) -> Grid:
    """Return the default grid, with another width or cubic voxels of another size if asked."""
    grid = geometry._default_grid()
    shape, sides = grid.shape, grid.voxel_size
    if voxel_size is not None:
        side = _checks.positive("voxel_size", voxel_size)
        shape = tuple(max(1, round(n * s / side)) for n, s in zip(shape, sides, strict=True))
        sides = (side,) * len(shape)
    if size is not None:
        shape = (*shape[:-2], *[_checks.count("size", size)] * 2)
    return Grid(shape, voxel_size=sides, offset=grid.offset)


def select_slices(geometry: Geometry, grid: Grid, slices: slice | None) -> tuple[Geometry, Grid, slice]:
    """Return the geometry and the grid of some slices, and the detector rows that they need."""
    if slices is None:
        return geometry, grid, slice(None)
    chosen = choose("slices", slices, grid.shape[0] if len(grid.shape) == 3 else 1)
    if chosen.step != 1:
        raise ValueError(f"slices must be consecutive, not {slices!r}")
    if len(grid.shape) == 2:
        return geometry, grid, slice(None)
    part = slab(grid, chosen.start, chosen.stop)
    if not geometry._poses().planar or grid.voxel_size[0] != geometry._default_grid().voxel_size[0]:
        return geometry, part, slice(None)
    narrowed = replace(geometry, detector_shape=(len(chosen), geometry.detector_shape[1]))
    return narrowed, Grid(part.shape, voxel_size=part.voxel_size), slice(chosen.start, chosen.stop)


def line_integrals(scan: Scan, views: range, rows: slice, log: bool | None) -> np.ndarray:
    """Read some views and rows, apply the flats and darks, and take the logarithm."""
    flats, darks = (
        None if frames is None else np.asarray(frames[:, rows]) for frames in (scan.flats, scan.darks)
    )
    counts = np.asarray(scan.projections[views.start : views.stop : views.step, rows])
    y = _intensity.transmission(counts, flats, darks)
    if not scan.logged if log is None else log:
        brightest = float(np.max(y, where=np.isfinite(y), initial=0))
        if flats is None and brightest > 2:
            _checks.warn(
                f"there is no flat field, so the brightest value, {brightest:g}, is taken as the open beam"
            )
            y /= brightest
        _intensity.negative_log(y)
    _intensity.repair(y)
    return y
