"""What a writer declares, and what writers share."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tomogpu.io.formats import Record
from tomogpu.io.stores import Store
from tomogpu.io.units import length_unit


@dataclass(frozen=True, kw_only=True)
class _Traits:
    open: Callable[[Path], tuple[Store, Record]]
    """Returns the slices and the record."""
    folder_holds: str | None = None
    """If it is a folder, a regular expression for the names in it. The record is there too, as `RECORD_FILE`."""
    has_side_file: bool = False
    """Whether the record stands beside the volume, in its `side_file`."""
    may_compress: bool = False
    """Whether it may take less room than its samples."""


@dataclass(frozen=True, kw_only=True)
class InPlace(_Traits):
    """A format whose slices are written where they stay, in any order, through the store that `open` gives."""

    create: Callable[[Path, Record], None]
    """Makes an empty volume, and writes its record. The name has no suffix yet."""
    renew: Callable[[Path, Record], None] = lambda path, record: None
    """Replaces the record, if that stands within the file. The samples stay where they are."""
    finish: Callable[[Store, Record], None] = lambda store, record: None
    """Adds what depends on all slices. It is called again if it was cut short."""


@dataclass(frozen=True, kw_only=True)
class Converted(_Traits):
    """A format that is written in one go, from slices that were gathered raw. A side file is written for it."""

    convert: Callable[[Path, Store, Record], None]
    """Writes the volume under a name that has no suffix yet. The slices may be more than the memory holds."""


Writer = InPlace | Converted


class Unit(NamedTuple):
    """A record's unit of length. What is not known of it is None."""

    ome_name: str | None
    micrometres: float | None
    in_ascii: str


def unit_of(record: Record) -> Unit:
    """Return the unit of the voxel size."""
    if unit := length_unit(record["unit"]):
        return Unit(unit.name, unit.micrometres, unit.symbol)
    return Unit(None, None, record["unit"].encode("unicode_escape").decode())


def shape_of(record: Record) -> tuple[int, ...]:
    """Return the volume's shape with three axes. The slices of a series follow one another."""
    return math.prod(record["shape"][:-2]), *record["shape"][-2:]


def sides_of(record: Record) -> tuple[float, ...]:
    """Return the voxel size with three axes."""
    return (record["voxel_size"][0], *record["voxel_size"])[-3:]


def center_names(record: Record) -> list[str]:
    """Return a name for each slice of a sweep of the centre, which sorts as the centres do; none for a volume."""
    centers = record.get("centers", [])
    decimals = next((k for k in range(2, 9) if all(round(center, k) == center for center in centers)), 9)
    return [f"center_{center:0{decimals + 5}.{decimals}f}" for center in centers]


def write_record(path: Path, record: Record) -> None:
    """Write a record as a file of its own."""
    path.write_text(json.dumps(record))


def read_record(path: Path) -> Record:
    """Return the record that `write_record` wrote."""
    return json.loads(path.read_text())
