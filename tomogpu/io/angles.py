"""Angles from files: lists as people save them, and arrays whose unit may be missing."""

import re
from pathlib import Path

import numpy as np

from tomogpu.io.text import is_number, read_lines

_RADIANS, _DEGREES = r"(?<![a-z])rad(ians?)?(?![a-z])", r"(?<![a-z])deg(rees?)?(?![a-z])|°"
_ANGLE = rf"angle|theta|tilt|omega|{_RADIANS}|{_DEGREES}"


def _split(path: Path) -> tuple[list[str], dict[int, str]]:
    """Return the lines before the data, in lower case, and the rows of data by their line's number."""
    header: list[str] = []
    rows: dict[int, str] = {}
    for line, text in enumerate(read_lines(path), 1):
        row = re.sub(r"[\"'°\[\]]|(?<=[\d ])deg(rees?)?\b", "", text.partition("#")[0].lower()).strip(" \t;,")
        wordy = re.search(r"[^\W\d_]{2}|^[^\W\d]", row) and not re.match(r"[+-]?(nan|inf)$|[-+\d.]+[,;:\t]", row)
        if not rows and (wordy or not row):
            header += [text.lower()] * bool(text)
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


def read_angles(path: Path) -> np.ndarray:
    """Return radians from a list: one a line, perhaps after its number; a named column; or all in one line.

    They are degrees, unless the header names radians.
    """
    header, rows = _split(path)
    names, about = _column_names(header), " ".join(header)
    delimited = bool(names) and header[-1][0] != "#" and bool(re.search("[,;]", header[-1]))
    table = _table(path, rows, delimited and "," in header[-1])
    if names and len(names) == table.shape[1]:
        chosen = [k for k, name in enumerate(names) if re.search(_ANGLE, name)]
        if len(chosen) > 1:
            raise ValueError(f"{path.name} has several columns of angles, in {header[-1][:60]!r}; keep only one")
        table = table[:, chosen[0]]
        about = names[chosen[0]] if re.search(f"{_RADIANS}|{_DEGREES}", names[chosen[0]]) else about
    elif delimited and len(table) > 1:
        raise ValueError(f"{path.name} names {len(names)} columns in {header[-1][:60]!r}, but has {table.shape[1]}")
    elif len(table) > 1 and table.shape[1] > 1:
        if table.shape[1] > 2 or table[0, 0] not in (0, 1) or np.any(np.diff(table[:, 0]) != 1):
            first = next(iter(rows.values()))[:40]
            raise ValueError(f"{path.name} has {table.shape[1]} columns, as in {first!r}; keep only the angles")
        table = table[:, 1]
    if not re.search(_RADIANS, about):
        return np.deg2rad(table.ravel())
    if re.search(_DEGREES, about):
        raise ValueError(f"the header of {path.name} names both radians and degrees; keep the one that holds")
    return table.ravel()


def radians(angles: np.ndarray, unit: str, notes: list[str]) -> np.ndarray | None:
    """Return angles in radians, or None if they were never filled in. A guessed unit is added to `notes`."""
    angles = np.ravel(angles).astype(float)
    if not angles.size or not np.isfinite(angles).all() or (angles.size > 1 and not np.ptp(angles)):
        return None
    if not unit:
        unit = "radians" if 0 < np.ptp(angles) <= 2.02 * np.pi else "degrees"
        notes.append(f"the angles have no unit and span {np.ptp(angles):.4g}, so they are taken as {unit}")
    if not unit.startswith(("rad", "deg", "°")):
        raise ValueError(f"its angles are in {unit!r}; degrees or radians are needed")
    return angles if unit.startswith("rad") else np.deg2rad(angles)


def angle_range(text: str, views: int) -> np.ndarray:
    """Return radians for degrees as ``START:END``, which leaves out the end, or as ``FIRST..LAST``."""
    try:
        start, end = map(float, text.split(".." if ".." in text else ":"))
    except ValueError:
        raise ValueError(f"the angles {text!r} are neither a file nor a range such as 0:180") from None
    return np.deg2rad(np.linspace(start, end, views, endpoint=".." in text))
