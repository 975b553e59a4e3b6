"""A run's inputs: the scan with the user's references and axis, and the promise never to write over any."""

import glob
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.calibrate.line_integrals import Reader
from tomogpu.calibrate.survey import Calibration, Choices, calibrate, named_views
from tomogpu.common.messages import warn
from tomogpu.geometry.parts import assemble, parts_of
from tomogpu.io.formats import side_file
from tomogpu.io.lazy import LazyFrames, PartlyNeeded, turned
from tomogpu.io.load import open_scan
from tomogpu.io.scan import Scan
from tomogpu.io.text import is_number
from tomogpu.io.units import length_unit
from tomogpu.methods import method_of
from tomogpu.run import regions
from tomogpu.run.recipe import Recipe
from tomogpu.run.resume import folder_for

_ROLES = ("flats", "darks")


def _reference_files(role: str, given: Any) -> list[Path]:
    """Return the files that a path, a folder or a pattern stands for; none for an array or a number."""
    from tomogpu.io import folders, names

    if not isinstance(given, str | os.PathLike):
        return []
    path = Path(given)
    if is_number(str(given)) and not path.exists():
        return []
    files = (
        folders.all_images(path)
        if path.is_dir()
        else [path]
        if path.exists()
        else sorted(map(Path, glob.glob(str(path))))
    )
    if not files:
        raise FileNotFoundError(
            f"--{role} ({role}=) names {path}, "
            f"{'which has no TIFF or PNG files' if path.exists() else 'which does not exist'}"
        )
    return [file for file in files if names.role(file.stem) == role] or files if path.is_dir() else files


def _references(role: str, given: Any, files: list[Path], shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the user's flats or darks as fields of a scan of this shape."""
    from tomogpu.io import folders, tiff

    found: dict[str, Any] = {}
    if files and all(file.suffix.lower() in (*tiff.SUFFIXES, ".png") for file in files) and len(shape) == 3:
        (references := folders.References()).add(role, "", "", files)
        found = references.fields(shape)
        frames = found[role]
    elif len(files) > 1:
        raise ValueError(f"--{role} ({role}=) takes several files only if they are images of frames")
    elif files:
        other = open_scan(files[0])
        frames = other.projections if getattr(other, role) is None else getattr(other, role)
    else:
        frames = np.asarray(given) if np.ndim(given) else np.broadcast_to(np.float32(given), shape[1:])
    frames = np.asarray(frames)[None] if frames.shape == shape[1:] else frames
    if frames.shape[1:] != shape[1:]:
        raise ValueError(f"the {role} have shape {frames.shape}, but a projection has {shape[1:]}")
    return {role: frames} | ({"flats_at": found.get("flats_at")} if role == "flats" else {})


def _upright(scan: Scan) -> Scan:
    """Return a scan whose axis lay horizontal with its frames transposed; or a sinogram with its views as rows."""
    if len(scan.projections.shape) == 2:
        frames: dict[str, Any] = {"projections": np.asarray(scan.projections).T}
    else:
        frames = {name: turned(getattr(scan, name), swapped=True) for name in ("projections", *_ROLES)}
    parts = parts_of(scan.geometry) if scan.geometry else dict(scan.partial_geometry)
    if parts.get("beam") == "vectors":
        raise ValueError("a geometry of per-view vectors states its own axis; leave out --axis (axis=)")
    parts = {name: value for name, value in parts.items() if name not in ("center", "center_row")}
    parts |= {"pixel_size": parts["pixel_size"][::-1]} if np.ndim(parts.get("pixel_size", 1)) else {}
    geometry = scan.geometry and assemble(frames["projections"].shape[1:], parts, {})
    return replace(
        scan,
        geometry=geometry,
        context=scan.context
        if scan.context.shifts is None
        else replace(scan.context, shifts=scan.context.shifts[:, ::-1]),
        partial_geometry=parts,
        center_known=scan.center_known and not scan.context.zero_known,
        **frames,
    )


def given_files(recipe: Recipe) -> list[Path]:
    """Return the files that a recipe was read from, and those that it names."""
    named = (recipe.options.get(name) for name in method_of(recipe.method).files)
    own = [Path(given) for given in named if isinstance(given, str | os.PathLike)]
    return [*recipe.files, *own, *(file for role in _ROLES for file in _reference_files(role, getattr(recipe, role)))]


def opened(scan: Scan | str | os.PathLike[str], recipe: Recipe) -> Scan:
    """Return the scan with the recipe's flats, darks and axis."""
    files = {role: _reference_files(role, getattr(recipe, role)) for role in _ROLES}
    every = given_files(recipe)
    scan = scan if isinstance(scan, Scan) else open_scan(scan, {file.resolve() for file in every})
    context = replace(scan.context, files=(*scan.context.files, *every, *files_of(scan)))
    for role in _ROLES:
        if (given := getattr(recipe, role)) is not None:
            found = _references(role, given, files[role], scan.projections.shape)
            if role == "flats":
                monitor = None if context.monitor is None else context.monitor[: len(scan.projections)]
                context, found["logged"] = replace(context, flats_at=found.pop("flats_at"), monitor=monitor), False
            scan = replace(scan, notes=(*scan.notes, *[f"the {role} are {given}"] * bool(files[role])), **found)
    scan, count = replace(scan, context=context), len(scan.projections)
    if isinstance(scan.projections, LazyFrames) and (recipe.views is not None or recipe.drop_views is not None):
        # Calibration looks at every view, but one that is left out must not stop the run.
        used = np.setdiff1d(regions.choose("views", recipe.views, count), named_views(recipe.drop_views, count))
        scan = replace(scan, projections=PartlyNeeded(scan.projections, np.setdiff1d(np.arange(count), used)))
    return _upright(scan) if recipe.axis == "horizontal" else scan


def calibrated(scan: Scan, recipe: Recipe, backend: str = "auto", keep_roll: bool = False) -> Calibration:
    """Settle what the file and the recipe leave open."""
    given = recipe.geometry(len(scan.projections))
    own, asked = (length_unit(unit) or unit for unit in (scan.unit or "", recipe.unit or ""))
    if own and asked and own != asked and "pixel_size" not in given:
        warn(
            "unit-relabelled",
            "unit",
            f"the file's lengths are in {scan.unit}, and --unit (unit=) calls them {recipe.unit} without converting "
            "them; leave it out unless the file is wrong",
        )
    reading = recipe.log, recipe.axis, recipe.drop_views, recipe.follow_beam
    return calibrate(
        Reader(scan, recipe.log), Choices(given, recipe.inherited, *reading, recipe.align, keep_roll, backend)
    )


def files_of(scan: Scan) -> list[Path]:
    """Return every file that a scan is read from, also through an array that maps one."""
    found = list(scan.context.files)
    for frames in (scan.projections, scan.flats, scan.darks):
        if isinstance(frames, LazyFrames):
            found += [*frames.files, *[frames.path] * frames.path.is_file()]
        while frames is not None and not isinstance(frames, LazyFrames):
            name = getattr(frames, "filename", None) or getattr(getattr(frames, "file", None), "filename", None)
            found, frames = [*found, Path(name)] if name else found, getattr(frames, "base", None)
    return found


def spare(inputs: Iterable[Path], out: Path | None, preview: Path | None) -> None:
    """Refuse to write a file that is an input under any name, or a folder that holds one."""
    written = [*(() if out is None else (out, side_file(out), folder_for(out))), *[preview] * bool(preview)]
    targets = {
        (state.st_dev, state.st_ino): path for path in written if path and path.exists() and (state := path.stat())
    }
    places = (
        {place for file in inputs for name in (file.absolute(), file.resolve()) for place in (name, *name.parents)}
        if targets
        else ()
    )
    for place in places:
        if place.exists() and (target := targets.get(((state := place.stat()).st_dev, state.st_ino))):
            raise ValueError(
                f"cannot write {target}: it holds the scan itself, or another input of this run; choose another name"
            )
