"""From a scan and a user's choices to a geometry and a grid."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu import _checks
from tomogpu._progress import notes
from tomogpu.geometry import Geometry, Grid, VectorBeam
from tomogpu.geometry.grid import slab
from tomogpu.geometry.parts import assemble, parts_of
from tomogpu.io.scan import Scan
from tomogpu.pipeline.reading import Reader
from tomogpu.preprocess import center as centering


def choose(name: str, part: slice | None, count: int) -> range:
    """Return the indices that a slice selects, of which there must be some."""
    if part is not None and not isinstance(part, slice):
        raise TypeError(f"{name} must be a slice, such as slice(0, 10), not {part!r}")
    chosen = range(count)[part or slice(None)]
    if not chosen or chosen.step < 0:
        raise ValueError(f"{name} must select, in ascending order, some of the {count} there are, not {part!r}")
    return chosen


def _scan_geometry(scan: Scan, given: dict[str, Any]) -> Geometry:
    """Return the scan's geometry, with the `given` parts in place of its own."""
    geometry, (views, *detector) = scan.geometry, scan.projections.shape
    if isinstance(geometry, VectorBeam) and given:
        raise ValueError(f"a geometry of per-view vectors has no {' or '.join(given)} to replace")
    if geometry is not None and geometry.detector_shape != tuple(detector):
        raise ValueError(f"the scan's frames are {tuple(detector)}, but the detector is {geometry.detector_shape}")
    if geometry is None or given:
        geometry = assemble(tuple(detector), parts_of(geometry) if geometry else scan.partial_geometry, given)
    if (count := geometry._poses().shape[0]) != views:
        raise ValueError(f"the scan has {views} views, but there are {count} angles")
    if (span := np.rad2deg(np.ptp(getattr(geometry, "angles", [0, np.pi])))) < 6.5 and views > 8:
        _checks.warn(f"the {views} views span only {span:.3g}°; were radians given where degrees are expected?")
    if not -0.5 <= given.get("center", 0) <= detector[-1] - 0.5:
        raise ValueError(f"center must lie on the detector, between 0 and {detector[-1] - 1}, not {given['center']:g}")
    return geometry


def _aligned(geometry: Any, reader: Reader, find_center: bool, find_direction: bool) -> Geometry:
    """Return the geometry with the centre, and the direction of turn, that the data show."""
    if isinstance(geometry, VectorBeam) or not (find_center or find_direction):
        return geometry
    sinogram = reader.mean_sinogram(centering.telling_rows(geometry))
    # In a divergent beam the wrong direction is no mere mirror image: opposite rays no longer match.
    both_ways = find_direction and hasattr(geometry, "source_axis")
    results, reason = [], None
    for candidate in [geometry, replace(geometry, angles=-geometry.angles)][: 1 + both_ways]:
        try:
            found = centering.search(sinogram, candidate)
            results.append((found.mismatch * (1 if candidate is geometry else 1.05), found.center, candidate))
        except centering.UndecidedError as error:
            reason = error
    if not results:
        if find_center:
            _checks.warn(
                f"the data cannot decide the rotation centre ({reason}), so column {geometry.center:g} is taken; "
                "if edges come out doubled or as arcs, pass --center (center=)"
            )
        return geometry
    _, center, best = min(results, key=lambda result: result[0])
    if best is not geometry:
        notes.info("opposite rays match better if the scan turned the other way, so the angles are negated")
    if not find_center:
        return best
    notes.info(f"the rotation centre is found at column {center:.2f}")
    return replace(best, center=center)


def resolve_geometry(reader: Reader, center: Any, given: dict[str, Any]) -> Geometry:
    """Return the geometry from the file, the `given` parts that are not None, and the data."""
    automatic, scan = isinstance(center, str) and _checks.choice("center", center, ["auto"]), reader.scan
    given = {name: value for name, value in given.items() if value is not None}
    if center is not None and not automatic:
        given["center"] = _checks.number("center", center)
    find_center = bool(automatic) or (center is None and not scan.center_known)
    find_direction = not scan.direction_known and "angles" not in given
    return _aligned(_scan_geometry(scan, given), reader, find_center, find_direction)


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
        return geometry, grid, slice(0, geometry._poses().rows)
    (rows, columns), pitch = geometry.detector_shape, geometry._default_grid().voxel_size[0]
    middle, reach = (rows - 1) / 2 - grid.offset[0] / pitch, grid.shape[0] * grid.voxel_size[0] / pitch / 2
    first, stop = max(math.floor(middle - reach + 0.501), 0), min(math.ceil(middle + reach + 0.499), rows)
    first = min(first, rows - 1)
    stop = max(stop, first + 1)
    shift = (rows - first - stop) / 2 * pitch
    moved = replace(grid, offset=(grid.offset[0] - shift, *grid.offset[1:]))
    return replace(geometry, detector_shape=(stop - first, columns)), moved, slice(first, stop)
