"""A scan's geometry: from its file, the user's choices, and the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from tomogpu.calibrate.line_integrals import Reader
from tomogpu.common import checks
from tomogpu.common.messages import notes
from tomogpu.geometry import Geometry, VectorBeam
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.parts import assemble, flag, parts_of
from tomogpu.io.scan import Scan
from tomogpu.preprocess import center as centering


def _scan_geometry(scan: Scan, given: dict[str, Any]) -> Geometry:
    """Return the scan's geometry, with the `given` parts in place of its own."""
    geometry, (views, *detector) = scan.geometry, scan.projections.shape
    if isinstance(geometry, VectorBeam) and given:
        raise ValueError(f"a geometry of per-view vectors has no {' or '.join(given)} to replace")
    if geometry is not None and geometry.detector_shape != tuple(detector):
        raise ValueError(f"the scan's frames are {tuple(detector)}, but the detector is {geometry.detector_shape}")
    if geometry is None or given:
        geometry = assemble(tuple(detector), parts_of(geometry) if geometry else scan.partial_geometry, given)
    if (count := poses_of(geometry).shape[0]) != views:
        raise ValueError(f"the scan has {views} views, but there are {count} angles")
    if (span := np.rad2deg(np.ptp(getattr(geometry, "angles", [0, np.pi])))) < 6.5 and views > 8:
        checks.warn(f"the {views} views span only {span:.3g}°; were radians given where degrees are expected?")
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
            checks.warn(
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


def _filling_in(scan: Scan, given: dict[str, Any], inherited: dict[str, Any]) -> dict[str, Any]:
    """Return the parts of another scan's geometry that this one's file leaves open, and warn of those that differ."""
    own = parts_of(scan.geometry) if scan.geometry else scan.partial_geometry
    own = {name: value for name, value in own.items() if value is not None}
    if own.get("beam", "parallel") == "parallel":  # these are defaults, not statements
        own = {name: value for name, value in own.items() if name == "angles" or (name == "pixel_size" and value != 1)}
    others = {name: value for name, value in inherited.items() if name not in (*given, "center", "unit")}
    for name in sorted(others.keys() & own.keys()):
        if name != "angles" and not np.array_equal(own[name], others[name]):
            checks.warn(f"the recipe's {name} is not the scan's own, which is taken; pass {flag(name)} to replace it")
    return {name: value for name, value in others.items() if name not in own}


def resolve_geometry(reader: Reader, given: dict[str, Any], inherited: dict[str, Any]) -> Geometry:
    """Return the geometry from the `given` parts, the file, the data, and last the `inherited` parts of a record."""
    given = dict(given)
    center = given.pop("center", None)
    automatic, scan = isinstance(center, str) and checks.choice("center", center, ["auto"]), reader.scan
    given = _filling_in(scan, given, inherited) | given
    if center is not None and not automatic:
        given["center"] = checks.number("center", center)
    find_center = bool(automatic) or (center is None and not scan.center_known)
    find_direction = not scan.direction_known and "angles" not in given
    geometry = _scan_geometry(scan, given)
    if find_center and not automatic and 0 <= inherited.get("center", -1) < geometry.detector_shape[-1]:
        # The record does not say whether its centre was given or found. It stands unless the data contradict it.
        found: Any = _aligned(geometry := replace(geometry, center=inherited["center"]), reader, True, find_direction)  # type: ignore[call-arg]
        return replace(found, center=inherited["center"]) if abs(found.center - inherited["center"]) < 0.5 else found
    return _aligned(geometry, reader, find_center, find_direction)
