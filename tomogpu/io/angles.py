"""Angles from files: lists as people save them, and arrays whose unit may be missing."""

import csv
import itertools
import re
from pathlib import Path

import numpy as np

from tomogpu.io.text import is_number, read_lines

_UNITS = {
    1.0: r"(?<![a-z])radians?(?![a-z])"
    r"|(?:^\W*|[(\[_/:=]\s*|\b(?:in|angles?|theta|tilt)\s+)rad(?![a-z])\W*?(?:$|[)\],;\t])",
    1e-3: r"(?<![a-z])(mrad|milliradians?)(?![a-z])",
    np.pi / 180: r"(?<![a-z])deg(rees?)?(?![a-z])|°(?!\s?[cf]\b)",
}
_ANGLE = "|".join((r"angle|theta|tilt|omega|rotation|(?<![a-z])(rad|phi|rot)(?![a-z])", *_UNITS.values()))
_MARKS = r"[\"'°\[\]]|(?<=[\d ])deg(rees?)?\b"


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.split(r"\s+(?![(\[])", line)
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _is_value(cell: str) -> bool:
    return is_number(re.sub(_MARKS, "", cell).strip().rstrip(":").replace(",", "."))


def _without_text(path: Path, lines: list[str]) -> list[str]:
    """Return a table without its columns of file names, times and remarks, and without numbers above its header."""
    lines = [f"# {line}" if re.match(r"\W*(total|sum|mean|average)\W+\d|```", line) else line for line in lines]
    filled = [k for k, line in enumerate(lines) if line.strip(",;") and line[0] != "#"]
    headers = [k for k in filled[:-1][:30] if re.search(_ANGLE, lines[k]) and not re.search(r"\d", lines[k])]
    if headers:
        lines = [line if k >= headers[-1] or not line else f"# {line}" for k, line in enumerate(lines)]
    rows = [k for k in filled if not headers or k > headers[-1]]
    sample = [lines[k].partition("#")[0] for k in rows[-3:]]
    delimiter = next((mark for mark in "\t;," if sample and all(mark in line for line in sample)), " ")
    table = {k: _cells(lines[k].partition(" #")[0].strip(), delimiter) for k in rows}
    for k, cells in table.items() if headers else ():
        last = table[rows[-1]]
        if len(cells) == len(last) and any(_is_value(b) and not _is_value(a) for a, b in zip(cells, last, strict=True)):
            if set(cells) <= {"", "-", "s", "deg", "degrees", "°"}:  # a row of units
                lines[k] = ""
            elif len(cells) > 1 or not re.search(r"[-+\d],[\d-]", cells[0]):
                raise ValueError(f"line {k + 1} of {path.name} is not an angle: {lines[k][:40]!r}")
    table = {k: cells for k, cells in table.items() if any(map(_is_value, cells))}
    # The rows start with the first that has its numbers where the last has; a title may have some elsewhere.
    places = {k: [n for n, cell in enumerate(cells) if _is_value(cell)] for k, cells in table.items()}
    first = next((k for k in places if places[k] == places[max(places)]), 0)
    table = {k: cells for k, cells in table.items() if k >= first}
    if len(table) < 2:
        return lines
    # A column is text if it holds some, and hardly a number. A stray word among numbers is an error instead.
    columns = list(itertools.zip_longest(*table.values(), fillvalue=""))
    kept = [
        n for n, cells in enumerate(columns) if 2 * sum(map(_is_value, cells)) > sum(map(bool, cells)) or not any(cells)
    ]
    texts = [
        cell
        for n, cells in enumerate(columns)
        if n not in kept
        for cell in cells
        if cell and cell not in ("nan", "inf", "-inf")
    ]
    if all(
        re.fullmatch(r"[-+\d.,;: \te]*", re.sub(_MARKS, "", t))
        and not re.search(r"\d:\d\d:\d|\d-\d\d-\d|\d\.\d\d\.\d", t)
        for t in texts
    ):
        return lines
    if set(texts) <= {"deg", "degrees", "rad", "radians", "mrad"} and len(set(texts)) == 1:
        return [f"# ({texts[0]})", *(re.sub(rf"\W*{texts[0]}\W*$", "", line) for line in lines)]
    table |= {k: _cells(lines[k], delimiter) for k in headers[-1:]}
    shortened = {k: [cells[n] for n in kept if n < len(cells)] for k, cells in table.items()}
    return ["\t".join(shortened[k]) if k in shortened else line for k, line in enumerate(lines)]


def _split(path: Path) -> tuple[list[str], dict[int, str]]:
    """Return the lines before the data, in lower case, and the rows of data by their line's number."""
    header: list[str] = []
    rows: dict[int, str] = {}
    for line, text in enumerate(_without_text(path, [line.lower() for line in read_lines(path)]), 1):
        row = re.sub(_MARKS, "", text.partition("#")[0]).strip(" \t;,")
        wordy = re.search(r"[^\W\d_]{2}|^[^\W\d]", row) and not re.match(r"[+-]?(nan|inf)$|[-+\d.]+[,;:\t]", row)
        if not rows and (wordy or not row):
            if text:
                header.append(text)
        elif row:
            rows[line] = row
    if not rows:
        raise ValueError(f"{path.name} holds no angles: no line has numbers alone")
    return header, rows


def _numbers(path: Path, rows: dict[int, str], comma: str) -> np.ndarray:
    table: list[list[float]] = []
    for line, row in rows.items():
        words = re.sub(r"[;:]", " ", row.replace(",", comma)).split()
        if not (words and all(map(is_number, words))):
            raise ValueError(f"line {line} of {path.name} is not an angle: {row[:40]!r}")
        if table and len(words) != len(table[0]):
            raise ValueError(f"line {line} of {path.name} has {len(words)} numbers, unlike those before: {row[:40]!r}")
        table.append([float(word) for word in words])
    return np.array(table)


def _column_names(header: list[str]) -> list[str]:
    """Return the names in the header's last line, if it has several and some but not all are of an angle."""
    line = header[-1].lstrip("# ").rstrip(",;") if header else ""
    names = re.split(r"[,;\t]" if re.search(r"[,;\t]", line) else r" +(?![(\[])", line)
    return names if 0 < sum(bool(re.search(_ANGLE, name)) for name in names) < len(names) else []


def _table(path: Path, rows: dict[int, str], named_by_commas: bool) -> np.ndarray:
    """Return the numbers, with commas read as separators or as decimal marks."""
    texts = list(rows.values())
    separated = any("." in row or ", " in row or re.search(r",\d*,|,-", row) for row in texts)
    separated = separated or (named_by_commas and not any(re.search(r"[;:\s]", row) for row in texts))
    if not separated and len(texts) > 2 and all(re.fullmatch(r"\d+,\d+", row) for row in texts):
        pairs = _numbers(path, rows, " ")
        if np.median(np.diff(pairs[:, 0])) == 1 and np.all(np.diff(pairs[:, 0]) > 0) and np.ptp(pairs[:, 1]):
            raise ValueError(
                f"{path.name} may hold decimal commas or numbered angles, as in {texts[1]!r}; write decimal points"
            )
    return _numbers(path, rows, " " if separated else ".")


def _units_in(lines: list[str]) -> list[float]:
    """Return the size in radians of each unit that the lines name."""
    return [size for size, name in _UNITS.items() if any(re.search(name, line.replace('"', "")) for line in lines)]


def read_angles(path: Path) -> np.ndarray:
    """Return radians from a list: one a line, perhaps after its number; a named column; or all in one line.

    They are degrees, unless the header names radians or milliradians.
    """
    header, rows = _split(path)
    names = _column_names(header)
    about = header
    delimited = bool(names) and header[-1][0] != "#" and bool(re.search("[,;]", header[-1]))
    table = _table(path, rows, delimited and "," in header[-1])
    if names and len(names) == table.shape[1]:
        chosen = [k for k, name in enumerate(names) if re.search(_ANGLE, name)]
        if len(chosen) > 1:
            raise ValueError(f"{path.name} has several columns of angles, in {header[-1][:60]!r}; keep only one")
        table = table[:, chosen[0]]
        about = [names[chosen[0]]] if _units_in([names[chosen[0]]]) else header[:-1]
    elif delimited and len(table) > 1:
        raise ValueError(f"{path.name} names {len(names)} columns in {header[-1][:60]!r}, but has {table.shape[1]}")
    elif len(table) > 1 and table.shape[1] > 1:
        if table.shape[1] > 2 or table[0, 0] not in (0, 1) or np.any(np.diff(table[:, 0]) != 1):
            first = next(iter(rows.values()))[:40]
            raise ValueError(f"{path.name} has {table.shape[1]} columns, as in {first!r}; keep only the angles")
        table = table[:, 1]
    if len(units := _units_in(about)) > 1:
        raise ValueError(f"the header of {path.name} names both radians and degrees; keep the one that holds")
    if other := re.search(r"[(\[]\s*(gon|grad|[uµμ]rad|arc\w+|turns?|rev\w*|steps|mdeg)\s*[)\]]", " ".join(about[-1:])):
        raise ValueError(f"the angles in {path.name} are in {other[1]}; degrees or radians are needed")
    return table.ravel() * units[0] if units and units[0] != np.pi / 180 else np.deg2rad(table.ravel())


def radians(angles: np.ndarray, unit: str, notes: list[str]) -> np.ndarray | None:
    """Return angles in radians, or None if they were never filled in. Without a unit, their span suggests one."""
    angles = np.ravel(angles).astype(float)
    if not angles.size or not np.isfinite(angles).all() or (angles.size > 1 and not np.ptp(angles)):
        return None
    if not unit:
        unit = "radians" if 0 < np.ptp(angles) <= 2.02 * np.pi else "degrees"
        notes.append(f"the angles have no unit, and their span of {np.ptp(angles):.4g} suggests {unit}")
    if not unit.startswith(("rad", "mrad", "deg", "°")):
        raise ValueError(f"its angles are in {unit!r}; degrees or radians are needed")
    return angles if unit.startswith("rad") else angles / 1000 if unit.startswith("mrad") else np.deg2rad(angles)


def angle_range(text: str, views: int) -> np.ndarray:
    """Return radians for degrees as ``START:END``, which leaves out the end, or as ``FIRST..LAST``."""
    try:
        start, end = map(float, text.split(".." if ".." in text else ":"))
    except ValueError:
        raise ValueError(f"the angles {text!r} are neither a file nor a range such as 0:180") from None
    return np.deg2rad(np.linspace(start, end, views, endpoint=".." in text))
