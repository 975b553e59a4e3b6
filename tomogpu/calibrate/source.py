"""Opening a scan, with the user's order of axes, references and list of angles."""

import glob
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common.messages import begin, note
from tomogpu.geometry.parts import assemble, parts_of
from tomogpu.io import formats, layouts
from tomogpu.io.angle_lists import AngleList, LongList
from tomogpu.io.lazy import Frames, LazyFrames, PartlyNeeded, turned
from tomogpu.io.lent import with_lent_frames
from tomogpu.io.load import load, open_scan
from tomogpu.io.matching import angles_of_views
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan
from tomogpu.io.text import is_number
from tomogpu.preprocess.placement import on_host
from tomogpu.settings.recipe import Recipe

_ROLES = ("flats", "darks")


@dataclass(frozen=True, eq=False)
class Source:
    """A scan as the recipe has it read."""

    scan: Scan
    inputs: tuple[Path, ...]
    """Every file that the run reads."""
    angles: np.ndarray | None = None
    """Of each view, if the recipe lists angles. The scan has them too."""


def choose(name: str, part: slice | None, count: int) -> range:
    """Return the indices that a slice selects, of which there must be some."""
    if part is not None and not isinstance(part, slice):
        raise TypeError(f"{name} must be a slice, such as slice(0, 10), not {part!r}")
    chosen = range(count)[part or slice(None)]
    if not chosen or chosen.step < 0:
        raise ValueError(f"{name} must select, in ascending order, some of the {count} there are, not {part!r}")
    return chosen


def named_views(asked: object, count: int) -> list[int]:
    """Return the views that ``drop_views`` names."""
    items: Iterable[Any] = (
        asked if isinstance(asked, list | tuple | range | np.ndarray) else [] if asked is None else [asked]
    )
    try:
        parts = [np.arange(count)[slice(*item) if isinstance(item, list) else item] for item in items]
    except (IndexError, TypeError):
        raise ValueError(f"drop_views must list indices or slices of the {count} views, not {asked!r}") from None
    return [view for part in parts for view in np.atleast_1d(part)]


def _array_in_file(given: object) -> tuple[Path, str] | None:
    """Return the file and the name in ``FILE:NAME``."""
    file, _, name = str(given).rpartition(":") if isinstance(given, str | os.PathLike) else ("", "", "")
    return (Path(file), name) if name and os.path.isfile(file) and not os.path.exists(str(given)) else None


def _matching(pattern: Path) -> list[Path]:
    """The folders that exist are taken by their names, though those may have brackets."""
    folder = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    return sorted(folder / name for name in glob.glob(str(pattern.relative_to(folder)), root_dir=folder))


def _reference_files(role: str, given: object) -> list[Path]:
    """Return the files that a path, a folder or a pattern stands for; none for an array or a number."""
    from tomogpu.io import folders, names

    if not isinstance(given, str | os.PathLike) or (is_number(str(given)) and not os.path.exists(given)):
        return []
    path, _ = _array_in_file(given) or (Path(given), None)
    if path.is_dir():
        files = folders.all_images(path)
        files = [file for file in files if names.role(file.stem) == role] or files
    else:
        files = [path] if path.exists() else _matching(path)
    if not files:
        lack = "has no TIFF, PNG, FITS or Gatan files" if path.exists() else "does not exist"
        raise FileNotFoundError(f"--{role} ({role}=) names {path}, which {lack}")
    return files


def _with_references(scan: Scan, role: str, given: np.typing.ArrayLike) -> Scan:
    """Return the scan with the user's flats or darks."""
    from tomogpu.io import folders

    shape = scan.projections.shape
    files = _reference_files(role, given)
    layout = scan.context.layout or layouts.usual(len(shape))
    found = {}
    if array := _array_in_file(given):
        frames = load(array[0], layout=layouts.usual(3), dataset=array[1]).projections
    elif files and all(formats.read_as(file).role == "frame" for file in files) and len(shape) == 3:
        (references := folders.References()).add(role, "", "", files)
        found = references.fields(shape, layout)
        frames = found[role]
    elif len(files) > 1:
        raise ValueError(f"--{role} ({role}=) takes several files only if they are images of frames")
    elif files:
        other = load(files[0])
        frames = other.projections if vars(other)[role] is None else vars(other)[role]
    else:
        frames = np.asarray(given) if np.ndim(given) else np.broadcast_to(np.asarray(given, np.float32), shape[1:])
    if not found and frames.shape[1 - len(shape) :] != shape[1:]:
        frames = layouts.references(f"the {role}", frames, layout, shape[1:])
    frames = np.asarray(frames)[None] if frames.shape == shape[1:] else frames
    if frames.shape[1:] != shape[1:]:
        raise ValueError(f"the {role} have shape {frames.shape}, but a projection has {shape[1:]}")
    notes = (*scan.notes, f"the {role} are {given!s}") if files else scan.notes
    if role == "darks":
        return replace(scan, darks=frames, notes=notes)
    monitor = None if scan.context.monitor is None else scan.context.monitor[: shape[0]]
    context = replace(scan.context, flats_at=found.get("flats_at"), monitor=monitor)
    return replace(scan, flats=frames, notes=notes, logged=False, context=context)


def _upright(scan: Scan) -> Scan:
    """Return a scan whose axis lay horizontal with its frames transposed; or a sinogram with its views as rows."""
    if len(scan.projections.shape) == 2:
        scan = replace(scan, projections=np.asarray(scan.projections).T)
    else:
        scan = replace(scan, **{name: turned(vars(scan)[name], swapped=True) for name in ("projections", *_ROLES)})
    parts = parts_of(scan.geometry) if scan.geometry else scan.partial_geometry
    if parts.get("beam") == "vectors":
        raise ValueError("a geometry of per-view vectors states its own axis; leave out --axis (axis=)")
    parts = {name: value for name, value in parts.items() if name not in ("center", "center_row")}
    if np.ndim(parts.get("pixel_size", 1)):
        parts["pixel_size"] = parts["pixel_size"][::-1]
    return replace(
        scan,
        geometry=scan.geometry and assemble(scan.projections.shape[1:], parts, {}),
        context=replace(scan.context, shifts=None if scan.context.shifts is None else scan.context.shifts[:, ::-1]),
        partial_geometry=parts,
        center_known=scan.center_known and not scan.context.zero_known,
    )


def _on_host(name: str, frames: Any) -> Frames:
    return frames if isinstance(frames, LazyFrames) else np.asarray(on_host(name, frames))


def _rearranged(scan: Scan, reading: Reading) -> Scan:
    """Return a scan that is open already with its axes in the usual order."""
    shape = scan.projections.shape
    context = scan.context
    if reading.dataset is not None and not context.files:
        raise ValueError("--dataset (dataset=) names an array in a file, but these views come from none")
    is_free = context.layout == layouts.usual(len(shape)) or not (context.layout or context.files or context.growing)
    if not is_free and reading.layout not in (None, context.layout or layouts.usual(len(shape))):
        raise ValueError(f"the order of this scan's axes is settled, so --layout (layout=) cannot be {reading.layout}")
    if not is_free or len(shape) not in (2, 3):
        return scan
    notes = list(scan.notes)
    references = {role: frames for role in _ROLES if np.ndim(frames := vars(scan)[role])}
    layout = layouts.chosen(shape, reading, notes, references=map(np.shape, references.values()))
    if layout == layouts.usual(len(shape)):
        return scan
    frames = layouts.arranged(_on_host("projections", scan.projections), layout)
    for role, own in references.items():
        references[role] = layouts.references(f"the {role}", _on_host(role, own), layout, frames.shape[1:])
    if context.layout and scan.geometry:  # a reader made it for the frames as it read them
        parts = {name: value for name, value in parts_of(scan.geometry).items() if not name.startswith("center")}
        scan = replace(scan, geometry=None, partial_geometry=parts)
    return replace(scan, projections=frames, notes=tuple(notes), context=replace(context, layout=layout), **references)


def _with_stacks(scan: Scan) -> Scan:
    """Return a caller's scan whose flats and darks are stacks of frames, though a single one or a number was given."""
    frame = tuple(scan.projections.shape[1:])
    stacks: dict[str, Any] = {
        role: np.broadcast_to(_on_host(role, frames), (1, *frame))
        for role in _ROLES
        if (frames := vars(scan)[role]) is not None and tuple(np.shape(frames)) in ((), frame)
    }
    return replace(scan, **stacks) if stacks else scan


def _with_angles(scan: Scan, listed: AngleList | LongList | None) -> Scan:
    """Return the scan with an angle for each view: from the user's list, or from its own if that has more or fewer."""
    parts = parts_of(scan.geometry) if scan.geometry else scan.partial_geometry
    if listed and parts.get("beam") == "vectors":
        raise ValueError("a geometry of per-view vectors has no angles to replace")
    if scan.geometry and scan.geometry.detector_shape != scan.projections.shape[1:]:  # that is refused later
        return scan
    own = np.asarray(parts.get("angles"))
    if listed and scan.context.growing:
        angles = listed.read().in_order()
    elif listed:
        angles = angles_of_views(listed, scan)
    elif own.ndim == 1 and len(own) != len(scan.projections) and not scan.context.growing:
        angles = angles_of_views(AngleList(own, "its geometry"), scan)
    else:
        return scan
    return replace(scan, geometry=None, partial_geometry=parts | {"angles": angles})


def _files_of(scan: Scan) -> list[Path]:
    """Return every file that a scan is read from, also through an array that maps one."""
    found = list(scan.context.files)
    for frames in (scan.projections, scan.flats, scan.darks):
        if isinstance(frames, LazyFrames):
            found += [*frames.files, *filter(Path.is_file, [frames.path])]
        while frames is not None and not isinstance(frames, LazyFrames):
            if name := getattr(frames, "filename", None) or getattr(getattr(frames, "file", None), "filename", None):
                found.append(Path(name))
            if isinstance(root := getattr(getattr(frames, "store", None), "root", None), Path):  # Zarr's
                found.append(root)
            frames = getattr(frames, "base", None)
    return found


def given_files(recipe: Recipe) -> list[Path]:
    """Return the files that a recipe was read from, and those that it names."""
    return [*recipe.files, *(file for role in _ROLES for file in _reference_files(role, vars(recipe)[role]))]


def open_source(path: Scan | str | os.PathLike[str], recipe: Recipe) -> Source:
    """Return the scan with the recipe's flats, darks, axes and list of angles."""
    begin("open")
    given = given_files(recipe)
    # With --axis horizontal, the user has said which axis of a sinogram counts the views.
    count = len(recipe.listed.angles) if isinstance(recipe.listed, AngleList) and recipe.axis != "horizontal" else None
    reading = Reading(recipe.layout, recipe.dataset, count, {file.resolve() for file in given})
    scan = path if isinstance(path, Scan) else open_scan(path, reading)
    inputs = (*given, *_files_of(scan))
    if isinstance(path, Scan):
        scan = _with_stacks(_rearranged(with_lent_frames(scan), reading))
    for role in _ROLES:
        if vars(recipe)[role] is not None:
            scan = _with_references(scan, role, vars(recipe)[role])
    for text in scan.notes:
        note(text)
    inputs = tuple(dict.fromkeys([*inputs, *_files_of(scan)]))
    if "shifts" in recipe.began_without:
        scan = replace(scan, context=replace(scan.context, shifts=None))
    if isinstance(scan.projections, LazyFrames) and (recipe.views is not None or recipe.drop_views is not None):
        # Calibration looks at every view, but one that is left out must not stop the run.
        count = len(scan.projections)
        used = np.setdiff1d(choose("views", recipe.views, count), named_views(recipe.drop_views, count))
        scan = replace(scan, projections=PartlyNeeded(scan.projections, np.setdiff1d(np.arange(count), used)))
    if recipe.axis == "horizontal":
        scan = _upright(scan)
    if recipe.listed or recipe.angles is None:
        scan = _with_angles(scan, recipe.listed)
    return Source(scan, inputs, scan.partial_geometry.get("angles") if recipe.listed else None)
