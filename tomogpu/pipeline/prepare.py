"""From a scan and a user's choices to a geometry, a grid and line integrals."""

import math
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
        raise ValueError(f"{name} must select, in ascending order, some of the {count} there are, not {part!r}")
    return chosen


def scan_geometry(scan: Scan, angles: Any, center: float | None) -> Geometry:
    """Return the scan's geometry, with the given angles and centre in place of its own."""
    geometry, (views, *detector) = scan.geometry, scan.projections.shape
    changes: dict[str, Any] = {k: v for k, v in {"angles": angles, "center": center}.items() if v is not None}
    if geometry is None:
        if angles is None:
            raise ValueError("the scan gives no usable angles; pass --angles (angles=)")
        geometry = ParallelBeam(angles, detector, center=center)
    elif changes:
        if isinstance(geometry, VectorBeam):
            raise ValueError(f"a geometry of per-view vectors has no {' or '.join(changes)} to replace")
        geometry = replace(geometry, **changes)
    if (count := geometry._poses().shape[0]) != views:
        raise ValueError(f"the scan has {views} views, but there are {count} angles")
    if geometry.detector_shape != tuple(detector):
        raise ValueError(f"the scan's frames are {tuple(detector)}, but the detector is {geometry.detector_shape}")
    if (span := np.rad2deg(np.ptp(getattr(geometry, "angles", [0, np.pi])))) < 6.5 and views > 8:
        _checks.warn(f"the {views} views span only {span:.3g}°; were radians given where degrees are expected?")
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


def select_slices(grid: Grid, slices: slice | None) -> Grid:
    """Return the grid of some slices, in their place."""
    chosen = choose("slices", slices, grid.shape[0] if len(grid.shape) == 3 else 1)
    if chosen.step != 1:
        raise ValueError(f"slices must be consecutive, not {slices!r}")
    return slab(grid, chosen.start, chosen.stop) if len(grid.shape) == 3 else grid


def needed_rows(geometry: Geometry, grid: Grid) -> tuple[Geometry, Grid, slice]:
    """Narrow a stack to the detector rows that see the grid. Return it, the grid as it sees it, and the rows."""
    if len(grid.shape) == 2 or not geometry._poses().planar:
        return geometry, grid, slice(None)
    (rows, columns), pitch = geometry.detector_shape, geometry._default_grid().voxel_size[0]
    middle, reach = (rows - 1) / 2 - grid.offset[0] / pitch, grid.shape[0] * grid.voxel_size[0] / pitch / 2
    first, stop = max(math.floor(middle - reach + 0.501), 0), min(math.ceil(middle + reach + 0.499), rows)
    shift = (rows - first - stop) / 2 * pitch
    moved = replace(grid, offset=(grid.offset[0] - shift, *grid.offset[1:]))
    return replace(geometry, detector_shape=(stop - first, columns)), moved, slice(first, stop)


def line_integrals(scan: Scan, views: range, rows: slice, log: bool | None) -> np.ndarray:
    """Read some views and rows, apply the flats and darks, and take the logarithm."""
    flats, darks = (None if frames is None else np.asarray(frames[:, rows]) for frames in (scan.flats, scan.darks))
    counts = np.asarray(scan.projections[views.start : views.stop : views.step, rows])
    y = _intensity.transmission(counts, flats, darks)
    if not scan.logged if log is None else log:
        brightest = float(np.max(y, where=np.isfinite(y), initial=0))
        if flats is None and brightest > 2:
            _checks.warn(f"there is no flat field, so the brightest value, {brightest:g}, is taken as the open beam")
            y /= brightest
        _intensity.negative_log(y)
        known = np.where(np.isfinite(y), y, 0)
        if flats is None and known[..., [0, -1]].mean() > 1.5 * known.mean() > 0:
            _checks.warn("the views are darker at their edges than within; if they are logged already, pass --no-log")
    _intensity.repair(y)
    return y
