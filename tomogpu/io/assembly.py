"""What all readers share: finding files, and making a scan of what they gave."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from tomogpu.geometry import parts as beam_parts
from tomogpu.io import formats, layouts
from tomogpu.io.lazy import Frames
from tomogpu.io.limits import check_shape
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Context, Scan


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """Return a folder's files with these suffixes, in any case, but no hidden ones."""
    with os.scandir(folder) as entries:  # these know their kind, without a call to the system for each
        shown = [entry for entry in entries if entry.name[0] != "."]
    names = [entry.name for entry in shown if entry.name.lower().endswith(suffixes) and entry.is_file()]
    return [folder / name for name in sorted(names)]


def stamp_of(path: Path) -> tuple[int, int]:
    """Return a file's size and time, by which a change shows."""
    return (state := path.stat()).st_size, state.st_mtime_ns


def read_file(path: Path, reading: Reading) -> Scan:
    """Return the scan in a file, or the one that a scanner's log describes."""
    line = formats.read_as(path)
    if reading.dataset is not None and "dataset" not in line.open_to:
        raise ValueError(f"a {line.name} file holds only one array of views; leave out --dataset (dataset=)")
    if line.role == "log":
        return formats.reader_of(path).describe(path).read()
    read = formats.reader_of(path).read
    scan = read(path, reading) if line.open_to else read(path)
    return replace(scan, context=replace(scan.context, files=(path.absolute(), *scan.context.files)))


def scan_of(projections: Frames, parts: dict[str, Any], notes: list[str], **rest: Any) -> Scan:
    """Return a scan, with a geometry if the `parts` that are not None make one, and has those in ``required``.

    The `rest` are fields of the scan or of its context.
    """
    check_shape(projections.shape)
    if len(projections.shape) not in (2, 3) or projections.dtype.kind not in "buif" or not all(projections.shape):
        raise ValueError(
            f"its data are {projections.shape} of {projections.dtype}; real (view, row, column) or (view, column) "
            "are needed"
        )
    parts = {name: value for name, value in parts.items() if value is not None}
    parts = dict.fromkeys(parts.pop("required", ())) | parts
    context = Context(**{item.name: rest.pop(item.name) for item in fields(Context) if item.name in rest})
    rest = {"center_known": False, "projections": projections, "notes": tuple(notes), "context": context} | rest
    if beam_parts.missing(parts):
        return Scan(partial_geometry=parts, **rest)
    return Scan(geometry=beam_parts.assemble(tuple(projections.shape[1:]), parts, {}), **rest)


def scan_of_array(stored: Frames, reading: Reading, notes: list[str]) -> Scan:
    """Return the scan of an array of which nothing else is known."""
    layout = layouts.chosen(stored.shape, reading, notes)
    return scan_of(layouts.arranged(stored, layout), {}, notes, logged=None, layout=layout)


def not_applied(source: str, found: Mapping[str, object]) -> list[str]:
    """Return a note that names those settings of a file that are in use, and that the reader leaves out."""
    named = [name if value is True else f"{name}={value}" for name, value in found.items() if value]
    return [f"not applied from {source}: {'; '.join(named)}"] if named else []
