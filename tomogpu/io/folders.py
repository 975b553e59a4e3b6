"""A folder of frames, with its flats and darks: among them, in subfolders, or in folders beside it."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.io import names, tiff
from tomogpu.io.assembly import files_in, scan_of
from tomogpu.io.formats import RECORD_FILE
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.names import Series
from tomogpu.io.scan import Context, Scan

_VIEWS = re.compile(r"proj.*|radios?|radiographs?|tomo|views|sample|raw|data|ct")


def _fitting_frames(files: list[Path], shape: tuple[int, ...]) -> LazyFrames | None:
    """Return the frames in some files, if there are any, for projections of this `shape`."""
    if not files:
        return None
    frames = tiff.frames_in(files, [])
    if frames.shape[1:] != shape[1:]:
        raise ValueError(f"{files[0].name} has {frames.shape[1:]} pixels, but a projection has {shape[1:]}")
    return frames


@dataclass
class References:
    """The files of the darks, and of the flats from before and from after the views."""

    darks: list[Path] = field(default_factory=list)
    early: list[Path] = field(default_factory=list)
    late: list[Path] = field(default_factory=list)

    @property
    def files(self) -> list[Path]:
        """All of them."""
        return self.darks + self.early + self.late

    def add(self, role: str, name: str, sample: str, files: list[Path]) -> None:
        """Take files of a role, from a series or a folder of this `name`."""
        for file in files:
            late = names.is_late(name, sample) or names.is_late(file.stem, sample)
            (self.darks if role == "darks" else self.late if late else self.early).append(file)

    def fields(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """Return the frames as fields of a scan whose projections have this `shape`."""
        darks = _fitting_frames(self.darks, shape)
        flats = _fitting_frames(self.early + self.late, shape)
        found: dict[str, object] = {"darks": darks, "flats": flats}
        if flats is not None and self.early and self.late:
            is_early = np.arange(len(flats)) < len(tiff.pages_of(self.early))
            found["flats_at"] = np.where(is_early, 0, shape[0])
        return found


def images_in(folder: Path) -> list[Path]:
    """Return a folder's TIFF files; or its PNG files, if they are several and there are fewer than two TIFF files."""
    tiffs = files_in(folder, *tiff.SUFFIXES)
    pngs = files_in(folder, ".png")
    return tiffs + pngs if len(tiffs) < 2 and pngs and len(names.series_of(pngs)[0].files) > 2 else tiffs


def all_images(folder: Path) -> list[Path]:
    """Return a folder's images, series by series."""
    return [file for series in names.series_of(images_in(folder) or files_in(folder, ".png")) for file in series.files]


def _subfolders(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")
    except PermissionError:
        return []


def _weight(series: Series) -> int:
    """Return about how many frames a series has."""
    try:
        first = series.files[:1]
        return len(series.files) * (
            1 if tiff.is_png(first[0]) or len(series.files) > 50 else len(tiff.frames_in(first, []))
        )
    except ValueError:  # it is named again if it is needed
        return len(series.files)


def _views_among(found: list[Series]) -> Series:
    """Return the longest series that is not named as references. A sample may have "dark" in its name, though."""
    ranked = sorted(((_weight(series), series) for series in found), key=lambda pair: -pair[0])
    plain = [pair for pair in ranked if not names.role(pair[1].name)]
    if not plain or plain[0][0] == 1 < ranked[0][0]:
        # The views are those against whose name most others read as references.
        ranked.sort(
            key=lambda pair: (
                pair[0] == 1,
                names.only_role(pair[1].name, ""),
                names.role(pair[1].name, _common(found)) is not None,
            )
        )
        plain = [pair for pair in ranked if pair is ranked[0] or not names.role(pair[1].name, ranked[0][1].name)]
    if len(plain) > 1 and 2 * plain[1][0] > plain[0][0] and not re.search("align|return", plain[1][1].name.lower()):
        raise ValueError(
            f"the folder holds {'two' if len(plain) == 2 else 'several'} series, {plain[0][1].name} and "
            f"{plain[1][1].name}; give each a folder of its own, or average them if they are exposures of one scan"
        )
    return plain[0][1]


def _common(found: list[Series]) -> str:
    """Return the words that start the names of all the longer series."""
    lists = [names.words(series.name) for series in found if len(series.files) > 1] or [[]]
    return " ".join(column[0] for column in zip(*lists, strict=False) if len(set(column)) == 1)


def references_for(folder: Path, sample: str, others: list[Series]) -> References:
    """Take the references out of the `others` series in a folder, and add those in subfolders; or else beside it."""
    found = References()
    own_words = set(names.words(sample))
    strangers = [set(names.words(s.name)) - own_words for s in others if len(s.files) > 1 and not names.role(s.name)]
    for series in list(others):
        theirs = any(words and words <= set(names.words(series.name)) for words in strangers)
        if (role := names.role(series.name, sample)) and not theirs:
            found.add(role, series.name, sample, series.files)
            others.remove(series)
    for sub in _subfolders(folder):
        if role := names.role(sub.name, sample) or (names.role(sub.name) if names.only_role(sub.name, "") else None):
            found.add(role, sub.name, sample, all_images(sub))
    own = folder.resolve()
    lacking = {"darks": not found.darks, "flats": not (found.early or found.late)}
    for beside in _subfolders(own.parent):
        role = names.role(beside.name, own.name)
        if role and lacking[role] and beside != own and names.only_role(beside.name, own.name):
            found.add(role, beside.name, own.name, all_images(beside))
    return found


def _folder_of_views(folder: Path) -> Path | None:
    """Return the subfolder with the views, in a folder that has none itself."""
    sizes = {
        sub: size for sub in _subfolders(folder) if (size := len(images_in(sub))) and not (sub / RECORD_FILE).exists()
    }
    plain = [sub for sub in sizes if not names.role(sub.name, folder.resolve().name)] or [
        sub for sub in sizes if not names.only_role(sub.name, "")
    ]
    plain = [
        sub
        for sub in plain
        if not any(o != sub and names.only_role(sub.name, o.name) and names.role(sub.name, o.name) for o in plain)
    ]
    plain = [sub for sub in plain if any(map(_VIEWS.fullmatch, names.words(sub.name)))] or plain
    plain.sort(key=lambda sub: -sizes[sub])
    if len(plain) > 1 and 2 * sizes[plain[1]] > sizes[plain[0]]:
        raise ValueError(f"the folder holds several scans; name one of {', '.join(sub.name for sub in plain)}")
    return plain[0] if plain else None


def describe(references: References) -> list[str]:
    """Return notes that name the references."""
    roles = {"darks": references.darks, "flats": references.early + references.late}
    shown = {
        role: sorted({f"{file.parent.name}/{re.sub('[0-9]+', '#', file.name)}".lstrip("/") for file in files})
        for role, files in roles.items()
    }
    return [f"{role}: {', '.join(found)}" for role, found in shown.items() if found]


def scan_of_files(
    views: list[Path], references: References, notes: list[str], angles: np.ndarray | None = None
) -> Scan:
    """Return the scan of these files."""
    frames = tiff.frames_in(views, notes)
    found = references.fields(frames.shape)
    angles = angles if angles is not None and len(angles) == len(frames) else None
    return scan_of(frames, {"angles": angles}, notes, logged=None if found["flats"] is None else False, **found)


def read_folder(folder: Path, skip: Collection[Path] = ()) -> Scan:
    """Return the longest series of frames in a folder, but for the files to `skip`, with its flats and darks."""
    found = names.series_of(
        [file for file in images_in(folder) or files_in(folder, ".png") if not skip or file.resolve() not in skip]
    )
    no_views = all(names.only_role(s.name, "") if names.role(s.name) else _weight(s) == 1 for s in found)
    if no_views and (inner := _folder_of_views(folder)):
        return _read(inner, names.series_of(images_in(inner)), found)
    if not found:
        raise ValueError("the folder holds no scan: no TIFF or PNG frames, and no single file of a known format")
    return _read(folder, found, [])


def _without_members(found: list[Series]) -> list[Series]:
    """Leave out the series whose files an OME header in another one names: that one brings them."""
    kept = []
    named = set[Path]()
    for series in found:
        if not named or not named.issuperset(file.resolve() for file in series.files):
            kept.append(series)
            if series.files[0].stem.lower().endswith(".ome"):
                named |= {file.resolve() for file, _ in tiff.pages_of(series.files[:1])}
    return kept


def _read(folder: Path, found: list[Series], above: list[Series]) -> Scan:
    found = _without_members(found)
    found.remove(views := _views_among(found))
    others = found + above
    references = references_for(folder, views.name, others)
    if len(views.files) == 1 and not references.files:
        scan = tiff.read(views.files[0])
        return replace(scan, context=Context(files=tuple(views.files)))
    counted = views.degrees is None or views.numbers != views.degrees.tolist()
    if counted and all(n % 1 == 0 for n in views.numbers) and (missing := names.gaps([int(n) for n in views.numbers])):
        warn(
            "frames-skipped",
            "angles",
            f"the numbers of {views.name} skip {missing}; if views are missing, list the others' angles in a file",
        )
    notes = [
        f"a folder of images, with views from {views.files[0].name} to {views.files[-1].name}",
        *describe(references),
    ]
    if others:
        notes.append(f"left out: {', '.join(series.name for series in others)}")
    if views.degrees is not None:
        notes.append("the angles are the degrees in the files' names")
    return scan_of_files(views.files, references, notes, None if views.degrees is None else np.deg2rad(views.degrees))
