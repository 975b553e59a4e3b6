"""A folder of frames, with its flats and darks: among them, in subfolders, or in folders beside it."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common.messages import warn
from tomogpu.io import formats, layouts, names, tiff
from tomogpu.io.assembly import files_in, read_file, scan_of
from tomogpu.io.lazy import Frames, LazyFrames
from tomogpu.io.names import Series
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan

_VIEWS = re.compile(r"proj.*|radios?|radiographs?|tomo|views|sample|raw|data|ct")


def frames_in(files: list[Path], notes: list[str]) -> LazyFrames:
    """Return the frames in some files of one format."""
    reader = formats.reader_of(files[0])
    if other := next((file for file in files if formats.reader_of(file) is not reader), None):
        raise ValueError(f"{files[0].name} and {other.name} belong together, but differ in format; keep one kind")
    return reader.frames_in(files, notes)


def _fitting_frames(files: list[Path], layout: str, frame: tuple[int, ...]) -> Frames | None:
    """Return the references in some files, if there are any."""
    return layouts.references(f"the frames of {files[0].name}", frames_in(files, []), layout, frame) if files else None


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

    def fields(self, shape: tuple[int, ...], layout: str) -> dict[str, Any]:
        """Return the frames as fields of a scan whose projections have this `shape`, and were stored in `layout`."""
        darks = _fitting_frames(self.darks, layout, shape[1:])
        flats = _fitting_frames(self.early + self.late, layout, shape[1:])
        found: dict[str, object] = {"darks": darks, "flats": flats}
        if flats is not None and self.early and self.late:
            is_early = np.arange(len(flats)) < len(frames_in(self.early, []))
            found["flats_at"] = np.where(is_early, 0, shape[0])
        return found


def pictures_in(folder: Path) -> list[Path]:
    """Return a folder's TIFF files; or its PNG files, if they are several and there are fewer than two TIFF files."""
    tiffs = files_in(folder, *tiff.SUFFIXES)
    pngs = files_in(folder, ".png")
    return tiffs + pngs if len(tiffs) < 2 and pngs and len(names.series_of(pngs)[0].files) > 2 else tiffs


def images_in(folder: Path) -> list[Path]:
    """Return the files that may be frames. Pictures and a camera's own files are often copies of each other."""
    pictures = pictures_in(folder)
    raw = files_in(folder, *formats.suffixes_of("FITS"), *formats.suffixes_of("Gatan"))
    if not raw:
        return pictures
    plain_pictures, plain_raw = (sum(not names.role(file.stem) for file in own) for own in (pictures, raw))
    if plain_raw <= 2 * plain_pictures and plain_pictures < 2:
        return pictures + raw
    chosen, spare = (raw, pictures) if plain_raw > 2 * plain_pictures else (pictures, raw)
    lacking = {"flats", "darks"} - {names.role(file.stem) for file in chosen}
    return chosen + [file for file in spare if names.role(file.stem) in lacking]


def all_images(folder: Path) -> list[Path]:
    """Return a folder's images, series by series."""
    return [file for series in names.series_of(images_in(folder) or files_in(folder, ".png")) for file in series.files]


def _subfolders(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            return sorted(folder / entry.name for entry in entries if entry.name[0] != "." and entry.is_dir())
    except PermissionError:
        return []


def subfolders_for_views(folder: Path) -> list[Path]:
    """Return the subfolders that are named as neither references nor alignment frames, and hold no volume."""
    others = (sub for sub in _subfolders(folder) if not (names.role(sub.name) and names.only_role(sub.name, "")))
    return [sub for sub in others if not (names.is_passing(sub.name) or (sub / formats.RECORD_FILE).exists())]


def _weight(series: Series) -> int:
    """Return about how many frames a series has."""
    try:
        first = series.files[:1]
        return len(series.files) * (1 if tiff.is_png(first[0]) or len(series.files) > 50 else len(frames_in(first, [])))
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
        sub: size
        for sub in _subfolders(folder)
        if (size := len(images_in(sub))) and not (sub / formats.RECORD_FILE).exists()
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


def scan_of_files(views: list[Path], references: References, notes: list[str]) -> Scan:
    """Return the scan of the views that have been taken so far."""
    frames = frames_in(views, notes)
    found = references.fields(frames.shape, layouts.usual(3))
    return scan_of(frames, {}, notes, logged=None if found["flats"] is None else False, growing=True, **found)


def _scan_of_series(views: Series, references: References, reading: Reading, notes: list[str]) -> Scan:
    stored = frames_in(views.files, notes)
    shapes = [frames_in(references.files[:1], []).shape] if references.files and reading.listed else []
    named = len(stored) if views.degrees is not None and len(views.degrees) == len(stored) else None
    layout = layouts.chosen(stored.shape, reading, notes, angles=named, references=shapes)
    frames = layouts.arranged(stored, layout)
    parts: dict[str, Any] = {}
    known: dict[str, Any] = {}
    if hasattr(reader := formats.reader_of(views.files[0]), "stated_by"):
        parts, known = reader.stated_by(views.files, layout, notes)
    if views.degrees is not None and named and layout.startswith("view") and parts.get("angles") is None:
        notes.append("the angles are the degrees in the files' names")
        parts["angles"] = np.deg2rad(views.degrees)
    known |= references.fields(frames.shape, layout)
    return scan_of(frames, parts, notes, logged=None if known["flats"] is None else False, layout=layout, **known)


def read_folder(folder: Path, reading: Reading) -> Scan:
    """Return the longest series of frames in a folder, with its flats and darks."""
    skip = reading.skip
    found = names.series_of(
        [file for file in images_in(folder) or files_in(folder, ".png") if not skip or file.resolve() not in skip]
    )
    no_views = all(names.only_role(s.name, "") if names.role(s.name) else _weight(s) == 1 for s in found)
    if no_views and (inner := _folder_of_views(folder)):
        return _read(inner, names.series_of(images_in(inner)), found, reading)
    if not found:
        raise ValueError(
            "the folder holds no scan: no TIFF, PNG, FITS or Gatan frames, and no single file of a known format"
        )
    return _read(folder, found, [], reading)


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


def _read(folder: Path, found: list[Series], above: list[Series], reading: Reading) -> Scan:
    found = _without_members(found)
    found.remove(views := _views_among(found))
    others = found + above
    references = references_for(folder, views.name, others)
    if len(views.files) == 1 and not references.files:
        return read_file(views.files[0], reading)
    if reading.dataset is not None:
        raise ValueError(f"--dataset (dataset=) names an array in one file, but the views are the files {views.name}")
    notes = [f"a folder of images, from {views.files[0].name} to {views.files[-1].name}", *describe(references)]
    if others:
        notes.append(f"left out: {', '.join(series.name for series in others)}")
    scan = _scan_of_series(views, references, reading, notes)
    _check_numbers(views, scan, reading)
    return scan


def _check_numbers(views: Series, scan: Scan, reading: Reading) -> None:
    """Warn of files that are missing, unless the angles of the others are known one by one."""
    are_views = str(scan.context.layout).startswith("view")
    counted = views.degrees is None or views.numbers != views.degrees.tolist()
    if (are_views and reading.listed) or not (counted and all(n % 1 == 0 for n in views.numbers)):
        return
    if missing := names.gaps([int(n) for n in views.numbers]):
        cure = "if views are missing, list the others' angles in a file" if are_views else "the others close up"
        warn("frames-skipped", "angles", f"the numbers of {views.name} skip {missing}; {cure}")
