"""What all readers share: finding files, and making a scan of what they gave."""

from pathlib import Path
from typing import Any

from tomogpu.geometry import parts as beam_parts
from tomogpu.io.scan import Scan


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """Return a folder's files with these suffixes, in any case, but no hidden ones."""
    return sorted(p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != "." and p.is_file())


def scan_of(projections: Any, parts: dict[str, Any], notes: list[str], **rest: Any) -> Scan:
    """Return a scan, with a geometry if the `parts` that are not None make one, and has those in ``required``."""
    parts = {name: value for name, value in parts.items() if value is not None}
    parts = dict.fromkeys(parts.pop("required", ())) | parts
    rest = {"center_known": False, "projections": projections, "notes": tuple(notes)} | rest
    if beam_parts.missing(parts):
        return Scan(partial_geometry=parts, **rest)
    return Scan(geometry=beam_parts.assemble(tuple(projections.shape[1:]), parts, {}), **rest)
