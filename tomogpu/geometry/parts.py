"""Building a beam from named parts, as files and flags give them."""

from dataclasses import fields
from typing import Any

from tomogpu.common import checks
from tomogpu.geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam

BEAMS: dict[str, Any] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
PARTS = {"beam", *(field.name for beam in BEAMS.values() for field in fields(beam))}


class IncompleteError(ValueError):
    """A part of the geometry is missing."""


def parts_of(geometry: Geometry) -> dict[str, Any]:
    """Return the arguments that make a geometry, less its detector's shape, with its kind as ``beam``."""
    kind = next((name for name, beam in BEAMS.items() if type(geometry) is beam), "vectors")
    # Stored records and hashes have these only where they are in use.
    idle = [name for name in ("tilt", *["roll"] * (kind == "parallel")) if not getattr(geometry, name, 0)]
    return {"beam": kind} | {k: value for k, value in geometry._values().items() if k not in ("detector_shape", *idle)}


def flag(name: str) -> str:
    """Return how a setting is named on the command line and in Python."""
    return f"--{name.replace('_', '-')} ({name}=)"


def missing(parts: dict[str, Any]) -> list[str]:
    """Return the flags for what `parts` lack to be a beam. A part that is None has no fit default."""
    divergent = (
        parts.get("beam", "cone" if {"source_axis", "source_detector"} & set(parts) else "parallel") != "parallel"
    )
    needed = (
        "angles",
        *("source_axis", "source_detector") * divergent,
        *(name for name, value in parts.items() if value is None),
    )
    return [flag(name) for name in needed if parts.get(name) is None]


def assemble(detector_shape: tuple[int, ...], known: dict[str, Any], given: dict[str, Any]) -> Geometry:
    """Return the beam of the `known` parts, with the `given` ones in their place."""
    parts = known | given
    if (
        "beam" not in given
        and parts.get("beam", "parallel") == "parallel"
        and {"source_axis", "source_detector"} & set(parts)
    ):
        parts["beam"] = "cone" if len(detector_shape) == 2 and not parts.get("curved") else "fan"
    if lacking := missing(parts):
        raise IncompleteError(f"the scan does not give its whole geometry; pass {' and '.join(lacking)}")
    kind = checks.choice("beam", parts.pop("beam", "parallel"), BEAMS)
    names = {field.name for field in fields(BEAMS[kind])}
    if unused := [flag(name) for name in given if name not in {*names, "beam"}]:
        raise ValueError(f"a {kind} beam has no use for {' or '.join(unused)}")
    return BEAMS[kind](detector_shape=detector_shape, **{name: parts[name] for name in names & set(parts)})
