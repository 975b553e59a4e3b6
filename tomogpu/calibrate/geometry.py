"""A scan's geometry as its file and the user state it."""

from typing import Any

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.geometry import Geometry, VectorBeam
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.parts import assemble, flag, parts_of
from tomogpu.io.scan import Scan


def stated_geometry(scan: Scan, given: dict[str, Any]) -> Geometry:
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
    if not -0.5 <= given.get("center", 0) <= detector[-1] - 0.5:
        raise ValueError(f"center must lie on the detector, between 0 and {detector[-1] - 1}, not {given['center']:g}")
    return geometry


def filling_in(scan: Scan, given: dict[str, Any], inherited: dict[str, Any]) -> dict[str, Any]:
    """Return the parts of another scan's geometry that this one's file leaves open, and warn of those that differ."""
    own = parts_of(scan.geometry) if scan.geometry else scan.partial_geometry
    own = {name: value for name, value in own.items() if value is not None}
    if own.get("beam", "parallel") == "parallel":  # these are defaults, not statements
        own = {
            name: value
            for name, value in own.items()
            if name in ("angles", "roll", "tilt") or (name == "pixel_size" and value != 1)
        }
    others = {name: value for name, value in inherited.items() if name not in (*given, "center", "unit")}
    for name in sorted(others.keys() & own.keys()):
        alike = (
            np.shape(own[name]) != np.shape(others[name]) or np.allclose(own[name], others[name], atol=0.01)
            if name == "angles"
            else np.array_equal(own[name], others[name])
        )
        if not alike:
            warn(
                "recipe-geometry-differs",
                name,
                f"the recipe's {name} is not the scan's own, which is taken; pass {flag(name)} to replace it",
            )
    return {name: value for name, value in others.items() if name not in own}
