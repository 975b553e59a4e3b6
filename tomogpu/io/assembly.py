"""The last step of every reader: a scan from what the file gave."""

from typing import Any

from tomogpu.geometry import parts as beam_parts
from tomogpu.io.scan import Scan


def scan_of(projections: Any, parts: dict[str, Any], notes: list[str], **rest: Any) -> Scan:
    """Return a scan, with a geometry if the `parts` that are not None make one."""
    parts = {name: value for name, value in parts.items() if value is not None}
    rest = {"center_known": False, "projections": projections, "notes": tuple(notes)} | rest
    if beam_parts.missing(parts):
        return Scan(partial_geometry=parts, **rest)
    return Scan(geometry=beam_parts.assemble(tuple(projections.shape[1:]), parts, {}), **rest)
