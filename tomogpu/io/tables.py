"""Tables as people and programs save them: finding the header, and cutting the rows into cells."""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tomogpu.io.limits import FRAMES
from tomogpu.io.text import read_bytes, read_lines

UNITS = r"deg(?:rees?)?|°|rad(?:ians?)?|mrad|milliradians?"
"""Those that may follow a number in its cell."""
_VALUE = re.compile(rf"[\s\"'\[]*([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*({UNITS})?[\s\"'\]:]*", re.ASCII)
_COMMENTS = ("#", "%", "//")
# A line of these alone is a rule, or an empty row.
_IDLE = ",;|[]`-=+: \t"
_SUMMARY = re.compile(
    r"\W*((total|sum|mean|average)\W+\d|\d+ (rows|frames|views|images|projections)\b"
    r"|(scan |acquisition )?(end(ed)?|done|finished|completed?)\b(?![-_.,;\t]))"
)
# Signs that stand for a degree's, and that one's bytes in the code pages of East Asia.
_DEGREE_SIGN = re.compile("[º˚]|¡ã|\x81\x8b|¡Æ|¢X")
_UNIT_CELL = re.compile(rf"\W*({UNITS}|(deg|°)?\s?[a-zµ]{{0,3}}|counts?)\W*")
_WITHIN_CELL = re.compile(rf"(?<=\d)\s+(?=({UNITS})(?!\S))|(?<=[-/.]\d\d)\s(?=\d\d?:\d\d)|(?<=\d{{4}})\s(?=\d\d?:\d\d)")
_SEPARATING_COMMA = re.compile(r"(?<!\d),|,(?!\d)|,\d+[-,.:/]|\.\d*,")
# The header is looked for in so many lines, and so many of the last show how they are written.
_LOOKED_AT = 1000
# A header, its units, remarks and references may come on top of a row for each frame.
_MOST_LINES = FRAMES + _LOOKED_AT
# A table that lies on its side has at most so many lines, and more cells in each.
_MOST_LYING = 8


class Table(NamedTuple):
    """All its texts are in lower case."""

    above: list[str]
    """The lines before the rows, but for the names."""
    names: list[str]
    """Of the columns, each with its unit; none if there is no header."""
    rows: list[list[str]]
    lines: list[tuple[int, str]]
    """Each row's number in the file, and its text."""


def value_in(cell: str) -> tuple[float, str] | None:
    """Return a cell's finite number, with a decimal point or comma, and the unit behind it."""
    if match := _VALUE.fullmatch(cell.partition("#")[0]):
        number = float(match[1].replace(",", "."))
        return (number, match[2] or "") if math.isfinite(number) else None
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    """Return a row's cells. A space stands for any blanks, and then a number keeps its unit and a date its time."""
    if delimiter == " ":
        line = line.partition("#")[0].replace("[ ", "[").rstrip(",; ]")
        if ":" in line or "deg" in line or "rad" in line or "°" in line:
            line = _WITHIN_CELL.sub("", re.sub(r"^(\d+):(?=[^:]+$)", r"\1 ", line))
        return line.split()
    line = line.strip("|") if delimiter == "|" else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    return [cell.strip() for cell in cells or line.split(delimiter)]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _delimiter(texts: list[str]) -> str:
    """Return what parts the cells of the last of some lines. A comma does, unless all may be decimal marks."""
    texts = [text.partition(" #")[0].rstrip(",") for text in texts]
    if mark := next((mark for mark in "\t;|" if mark in texts[-1].rstrip(";")), None):
        return mark
    letters = [re.sub(r"[\W\d_e]", "", text) for text in texts]
    alike = [text for text, own in zip(texts, letters, strict=True) if own == letters[-1]]
    pointed = "," in texts[-1] and not letters[-1] and any("." in text for text in alike)
    return "," if pointed or ("," in texts[-1] and any(map(_SEPARATING_COMMA.search, alike))) else " "


def _names(header: str, last: str, delimiter: str, is_wanted: Callable[[str], bool]) -> tuple[list[str], str] | None:
    """Return the names in a line and the rows' delimiter, if that line can head a table with this `last` row."""
    header = re.sub(rf"(angles?|theta|tilt),\s*({UNITS})\b", r"\1 (\2)", header)
    if delimiter == " " and len(_cells(last, delimiter)) == 1:
        delimiter = next((mark for mark in ";," if mark in header and mark in last), delimiter)
    width = len(_trimmed(_cells(last, delimiter)))
    if delimiter != " " and len(names := _trimmed(_cells(header, delimiter))) > 1:
        return names, delimiter
    if re.search(r"\b(list|table|of|for)\b", header):  # a title
        return None
    for pattern in r"\s*[\t;,]\s*", r"\s{2,}", r"\s+(?![(\[°]|in\b|[^(\[]*[)\]])(?<!\bin\s)":
        names = [name.strip("\"'") for name in re.split(pattern, header.rstrip(",;"))]
        names = [name for name in names if delimiter != " " or not re.fullmatch("units?", name)]
        open_ended = len(names) > 1 and re.search("remark|comment|note", names[-1]) and width >= len(names) - 1
        numbered = len(names) == width - 1 > 1 and last.split()[0].isdigit() and pattern == r"\s{2,}"
        if (len(names) == width > 1 or open_ended or numbered) and not all(map(is_wanted, names)):
            return names, delimiter
    return None


def _has_value(line: str, delimiter: str) -> bool:
    return any(map(value_in, _cells(line, delimiter)))


def _pattern(line: str, delimiter: str) -> list[str]:
    """Return what kind of cell each is, up to the last number. Rows have this in common."""
    cells = _cells(line, delimiter)[:_LOOKED_AT]
    kinds = ["number" if value_in(cell) else "label" if re.search(r"\d", cell) else "words" for cell in cells]
    return kinds[: max((k + 1 for k, kind in enumerate(kinds) if kind == "number"), default=0)]


def _is_units(line: str, delimiter: str) -> bool:
    return all(_UNIT_CELL.fullmatch(cell) for cell in _cells(line, delimiter))


def _headed(lines: list[tuple[int, str]], last: str, delimiter: str, is_wanted: Callable[[str], bool]) -> Table | None:
    """Return the table under the last header that names a wanted column. A comment counts only above all rows."""
    found = None
    pattern = _pattern(last, delimiter)
    rows_seen = False
    for k, (_, text) in enumerate(lines[:-1][:_LOOKED_AT]):
        is_comment = text.startswith(_COMMENTS) and not re.match(r"#\s*[,;\t]", text)
        bare = text.lstrip("#%/ ") if is_comment else text
        if _has_value(bare, delimiter):
            rows_seen |= not is_comment and _pattern(text, delimiter) == pattern
        elif not (is_comment and rows_seen) and (named := _names(bare, last, delimiter, is_wanted)):
            below = lines[k + 1][1].lstrip("#%/ ")
            has_units = _is_units(below, named[1]) and k + 2 < len(lines)
            units = _cells(below, named[1]) if has_units else []
            names = named[0]
            if len(units) == len(names) or (units and named[1] in ",;|"):
                names = [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units + names, strict=False)]
            # A log that was continued repeats its header.
            is_new = not found or (text != lines[found[0]][1] and k > found[0] + found[1])
            if is_new and any(map(is_wanted, names)) and not _has_value(bare, named[1]):
                found = k, int(has_units), names, named[1]
    if not found:
        return None
    k, unit_rows, names, delimiter = found
    above = [text for _, text in lines[:k] + (lines[k + 1 : k + 1 + unit_rows] if "[" not in "".join(names) else [])]
    own = [line for line in lines[k + 1 + unit_rows :] if not line[1].startswith(_COMMENTS) and line[1] != lines[k][1]]
    rows = [_cells(text, delimiter) for _, text in own]
    # Data frames leave the column of their rows' numbers without a name.
    unnamed = all(len(row) == len(names) + 1 and row[-1] and row[0].isdigit() for row in rows[:_LOOKED_AT])
    counts = unnamed and not re.search(r"index|frame|num|proj|view|image|\b(no?|nr|id)\b|#|^$", names[0])
    return Table(above, ["", *names] if counts and delimiter != "," else names, rows, own)


def _bare(path: Path, lines: list[tuple[int, str]], last: str, delimiter: str) -> Table:
    """Return the rows from the first that is like the `last`, or that has no words."""

    def is_row(text: str) -> bool:
        wordy = re.search(r"[^\W\d_]{2}|^[^\W\d]", text) and not re.match(r"[+-]?(nan|inf)$|[-+\d.]+[,;:\t]", text)
        is_alike = _pattern(text, delimiter) == pattern and len(_cells(text, delimiter)) <= len(_cells(last, delimiter))
        return not text.startswith(_COMMENTS) and (not wordy or is_alike)

    if not (pattern := _pattern(last, delimiter)):
        raise ValueError(f"{path.name} holds no angles: its last line with a digit is {last[:40]!r}")
    first = next(k for k, (_, text) in enumerate(lines) if is_row(text))
    own = [line for line in lines[first:] if not line[1].startswith(_COMMENTS)]
    return Table([text for _, text in lines[:first]], [], [_cells(text, delimiter) for _, text in own], own)


def about_how_many(path: Path) -> int:
    """Return a table's rows, at a glance: its lines, or the cells of each if those are few."""
    raw = read_bytes(path)
    lines = max(raw.count(b"\n"), raw.count(b"\r"), 1)
    if lines > _MOST_LYING:
        return lines
    return next((count for mark in b"\t;, " if (count := raw.count(mark)) > _LOOKED_AT), 0) // lines


def filled_lines(path: Path) -> list[tuple[int, str]]:
    """Return a table's lines with their numbers, in lower case, and without the sums and words that close it."""
    texts = (text if text.isascii() else _DEGREE_SIGN.sub("°", text) for text in read_lines(path, _MOST_LINES))
    lines = [(k, text.lower()) for k, text in enumerate(texts, 1) if text.strip(_IDLE)]
    while lines and (lines[-1][1].startswith(_COMMENTS) or _SUMMARY.match(lines[-1][1])):
        lines.pop()
    return lines


def _in_brackets(lines: list[tuple[int, str]]) -> Table | None:
    """Return the numbers of one list, as JSON or a program's printout has it, whatever its lines' lengths."""
    if "[" not in "".join(text for _, text in lines[:2]):
        return None
    match = re.fullmatch(r"([^\[]*)\[([-+\d.e,\s]+)\]?[\])}\s]*", "\n".join(text for _, text in lines))
    cells = match[2].replace(",", " ").split() if match else []
    if not (match and len(cells) > 1 and all(map(value_in, cells))):
        return None
    return Table([match[1]], [], [[cell] for cell in cells], lines[:1] * len(cells))


def _lying(lines: list[tuple[int, str]], delimiter: str, is_wanted: Callable[[str], bool]) -> Table | None:
    """Return a table that has a line for each quantity, which starts with its name."""
    if len(lines) > _MOST_LYING:
        return None
    columns = [_trimmed(_cells(text, delimiter)) for _, text in lines]
    if len({len(cells) for cells in columns}) > 1 or len(columns[0]) <= _MOST_LYING:
        return None
    names, *rows = map(list, zip(*columns, strict=True))
    is_lying = any(map(is_wanted, names)) and not any(map(value_in, names)) and any(map(value_in, columns[0]))
    return Table([], names, rows, lines[-1:] * len(rows)) if is_lying else None


def table_in(path: Path, lines: list[tuple[int, str]], is_wanted: Callable[[str], bool]) -> Table:
    """Return the table in a file's lines. A header must have a name that `is_wanted`."""
    tail = [text for _, text in lines[-_LOOKED_AT:] if re.search(r"\d", text) and not text.startswith(_COMMENTS)]
    if not tail:
        raise ValueError(f"{path.name} holds no angles: no line has a number")
    if len(tail[-1].replace(";", " ").split(None, FRAMES)) > FRAMES or tail[-1].count(",") > FRAMES:
        raise ValueError(f"{path.name} lists far more numbers than a scan has frames, at most {FRAMES:,}")
    delimiter = _delimiter(tail)
    return (
        _in_brackets(lines)
        or _lying(lines, delimiter, is_wanted)
        or _headed(lines, tail[-1], delimiter, is_wanted)
        or _bare(path, lines, tail[-1], delimiter)
    )
