"""A file of angles: a plain list, or a table that is read by its header."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tomogpu.common.messages import note
from tomogpu.io import formats, names
from tomogpu.io.tables import Table, about_how_many, filled_lines, table_in, value_in

_DEGREE = np.pi / 180
# How a header names each unit, by its size in radians.
_UNITS = {
    1.0: r"(?<![a-z])radians?(?![a-z])"
    r"|(?:^\W*|[(\[_/:=,]\s*|\bin\s+|(?:angles?|theta|tilt|omega|phi|rotation)\s*)rad(?![a-z])\W*?(?:$|[)\],;\t])",
    1e-3: r"(?<![a-z])(mrad|milliradians?)(?![a-z])",
    _DEGREE: r"((?<![a-z])deg(rees?)?(?![a-z])|°)(?![\s_.]*([cfk]|celsius)\b)",
}
_OTHER_UNITS = r"gon|grad|[uµμ]rad|arc\w+|turns?|rev\w*|steps|mdeg"
_ANGLE = (
    r"(?<!rect)(?<!tri)angle|winkel|theta|tilt|omega|rotation|[θωφ]|[aáâ]ngulo|angolo|угол|角度"
    r"|(?<![a-z])(ang|phi|rot|alpha|hoek)(?![a-z])"
)
_NO_ANGLE = (
    r"(?<![a-z])(step|increment|delta|speed|velocity|rate|err(or)?|std|index|unit|direction|time|temp\w*)\b|/s\b"
)
_MEASURED = r"actual|measured|read.?back|rbv|\bist"
_PLAIN = r"\W*((rotation|tilt|projection)[\W_]*)?(angles?|theta)[\W_]*((in )?(deg|m?rad)\w*\W*)?"
_FRAME = r"frame|image|img|file|proj(ection)?|view|shot|slice|picture|radio(graph)?|bild"
_NUMBER = rf"[\W_]*(({_FRAME}|step)[\W_]*)?(index|idx|number|nummer|num|nr|no?|id|counter|[ik#])?[\W_]*"
_KIND = r"[\W_]*((frame|image)[\W_]*)?(type|kind|key|role)[\W_]*"
_FILE = rf"{_FRAME}|name|path|datei"
_UNFILLED = ("", "nan", "na", "n/a", "none", "null", "-")
# Beside a column that spans a scan, one that spans fewer degrees is a wobble.
_WOBBLE = 5
# Columns that differ by less, in radians, are the same angles.
_AGREEING = 2e-3
# The logs of some beamlines label each value in its line.
_LABELLED = re.compile(r"(?:projection\s*[:=,]\s*(\d+)\W+)?\bangle\s*[:=]\s*([^\s,;]+(?:,\d+(?=\s|$))?)")
# A column is judged by so many of its cells.
_SAMPLED = 200
# A list of more rows takes a while to read.
_LONG = 20_000


class AngleList(NamedTuple):
    """Angles in radians, with what their rows say of the frames."""

    angles: np.ndarray
    origin: str = "the list"
    files: list[str] | None = None
    """Each frame's name, in lower case."""
    numbers: np.ndarray | None = None
    unfilled: tuple[int, str] = (0, "")
    """How many rows were left out as they have no angle, and what to say unless they are those of references."""

    def read(self) -> "AngleList":
        """Return it, as `LongList` does."""
        return self

    def order(self) -> np.ndarray:
        """Return the rows in the order of their frames, as far as the list alone shows it."""
        if self.numbers is not None:
            return np.argsort(self.numbers)
        if self.files and len(set(self.files)) == len(self.files):
            rows = {Path(name): row for row, name in enumerate(self.files)}
            if len(found := names.series_of(list(rows))) == 1 and len(rows) == len(self.files):
                return np.array([rows[file] for file in found[0].files])
        return np.arange(len(self.angles))

    def without_references(self) -> "AngleList":
        """Return the rows whose files are not named as flats or darks; or all, if the sample's name is such."""
        rows = [row for row, name in enumerate(self.files or ()) if not names.role(name)]
        if not self.files or not rows:
            return self
        numbers = None if self.numbers is None else self.numbers[rows]
        return self._replace(angles=self.angles[rows], files=[self.files[row] for row in rows], numbers=numbers)

    def in_order(self) -> np.ndarray:
        """Return the views' angles, as far as the list alone shows them."""
        views = self.without_references()
        return views.angles[views.order()]


class LongList(NamedTuple):
    """A file that is read only once a scan is known to have so many frames."""

    angles: Path
    rows: int

    def read(self) -> AngleList:
        """Return its list."""
        return read_list(self.angles)


def _units_in(texts: list[str]) -> list[float]:
    """Return the size in radians of each unit that the texts name."""
    return [size for size, name in _UNITS.items() if any(re.search(name, text.replace('"', "")) for text in texts)]


def _is_frame(cell: str) -> bool:
    return cell.strip("\"'").endswith((*formats.readable(), ".raw", ".edf", ".img", ".bmp", ".jpg"))


def _names_angle(name: str) -> bool:
    plain = name.replace("_", " ")
    return bool(re.search(_ANGLE, plain) or _units_in([name])) and not (re.search(_NO_ANGLE, plain) or _is_frame(name))


def _column(table: Table, k: int, step: int = 1) -> list[str]:
    return [row[k] if k < len(row) else "" for row in table.rows[::step]]


def _sample(table: Table, k: int) -> list[str]:
    return _column(table, k, len(table.rows) // _SAMPLED + 1)


def _refusal(path: Path, table: Table, row: int, fault: str = "is not an angle") -> ValueError:
    number, text = table.lines[row]
    return ValueError(f"line {number} of {path.name} {fault}: {text[:40]!r}")


def _degrees(table: Table, k: int) -> np.ndarray:
    """Return a sample of a column, in the unit of its name; NaN where it has no number."""
    size = (_units_in([table.names[k]]) or [_DEGREE])[0]
    return np.array([(value_in(cell) or [np.nan])[0] for cell in _sample(table, k)]) * size / _DEGREE


def _likeliest(table: Table, found: list[int]) -> list[int]:
    """Return those of several columns of angles that have numbers, turn, are named so, and were measured."""
    degrees = {k: _degrees(table, k) for k in found}
    spans = {k: np.ptp(own[np.isfinite(own)]) for k, own in degrees.items() if np.isfinite(own).any()}
    for is_likelier in (
        lambda k: k in spans,
        lambda k: spans.get(k, 0) > min(_WOBBLE, max(spans.values(), default=0) / 10),
        lambda k: re.search(_ANGLE, table.names[k]),
        lambda k: re.search(_MEASURED, table.names[k]),
        lambda k: re.fullmatch(_PLAIN, table.names[k]),
    ):
        found = list(filter(is_likelier, found)) or found
    agree = all(np.allclose(degrees[k], degrees[found[0]], 0, _AGREEING / _DEGREE, equal_nan=True) for k in found)
    return found[:1] if agree else found


def _named_column(path: Path, table: Table) -> int:
    """Return the column of the angles."""
    named = [k for k, name in enumerate(table.names) if _names_angle(name)]
    found = _likeliest(table, named)
    if len(found) > 1:
        shown = " and ".join(repr(table.names[k][:30]) for k in found)
        raise ValueError(f"{path.name} has several columns of angles, {shown}; keep only one, or rename the others")
    if len(named) > 1:
        note(f"of the columns of angles in {path.name}, {table.names[found[0]][:30]!r} is taken")
    width = len(table.names)
    if not any(_sample(table, found[0])):
        raise ValueError(f"{path.name} names {width} columns, but has nothing under {table.names[found[0]][:30]!r}")
    # More cells than names may be a remark's. Or a decimal comma has moved the angle.
    for k, row in enumerate(table.rows):
        is_longer = len(row) > width and any(row[width:]) and not row[width].startswith("#")
        if is_longer and (found[0] == width - 1 or value_in(row[width - 1])):
            raise _refusal(path, table, k, f"has {len(row)} cells, but the header names {width} columns")
    return found[0]


def _unnamed_columns(path: Path, table: Table) -> tuple[int | None, int]:
    """Return the columns of the frames' numbers and of the angles, in a table without a header."""
    last = next(row for row in reversed(table.rows) if any(map(value_in, row)))
    found = [k for k, cell in enumerate(last) if value_in(cell)]
    for k, row in enumerate(table.rows):
        if len(row) != len(last) and (count := sum(map(bool, map(value_in, row)))) not in (0, len(found)):
            raise _refusal(path, table, k, f"has {count} numbers, unlike the last")
    if len(found) == 1:
        return None, found[0]
    if len(found) == 2:
        _values(path, table, found[1])
        numbers = _whole_numbers(table, found[0])
        if numbers is not None and np.array_equal(np.sort(numbers), np.arange(len(numbers)) + (numbers.min() == 1)):
            return found[0], found[1]
    raise ValueError(
        f"{path.name} has {len(found)} columns, as in {table.lines[0][1][:40]!r}; keep only the angles, or add a "
        "header that calls one of them angle"
    )


def _check_commas(path: Path, table: Table) -> None:
    """Refuse lines like ``1,5`` whose first halves count up."""
    rows = table.rows[:_SAMPLED]
    if len(rows) > 2 and all(len(row) == 1 and re.fullmatch(r"\d+,\d+(°|deg)?", row[0]) for row in rows):
        before, after = np.array([re.findall(r"\d+", row[0]) for row in rows], float).T
        if np.median(np.diff(before)) == 1 and np.all(np.diff(before) > 0) and np.ptp(after):
            raise ValueError(
                f"{path.name} may hold decimal commas or numbered angles, as in {rows[1][0]!r}; write decimal points"
            )


def _values(path: Path, table: Table, k: int) -> tuple[np.ndarray, list[str]]:
    """Return a column's numbers; and the unit in each cell, if any has one."""
    cells = _column(table, k)
    try:
        if "_" not in "".join(cells) and np.isfinite(plain := np.array(cells, float)).all():
            return plain, []
    except ValueError:
        pass
    values = [value for cell in cells if (value := value_in(cell))]
    if len(values) < len(cells):
        raise _refusal(path, table, next(row for row, cell in enumerate(cells) if not value_in(cell)))
    return np.array([number for number, _ in values]), [unit for _, unit in values]


def _whole_numbers(table: Table, k: int) -> np.ndarray | None:
    """Return a column if it has nothing else."""
    try:
        numbers = np.array([cell.strip("\"':[").replace(",", ".") for cell in _column(table, k)], float)
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() and np.all(numbers == numbers.round()) else None


def _are_distinct(numbers: np.ndarray) -> bool:
    return len(np.unique(numbers)) == len(numbers)


def _unit_column(table: Table, k: int) -> int | None:
    """Return the column with the unit of column `k`: the next, or another that is named so and has those of angles."""

    def has_units(other: int) -> bool:
        cells = set(_sample(table, other)) - {""}
        return bool(cells) and all(_units_in([cell]) for cell in cells)

    if not table.names:
        return k + 1 if has_units(k + 1) else None
    named = [other for other, name in enumerate(table.names) if re.fullmatch(rf"(({_ANGLE})[\W_]*)?units?", name)]
    if k + 1 in named and any(_sample(table, k + 1)):
        return k + 1
    return None if _units_in([table.names[k]]) else next(filter(has_units, named), None)


def _radians(path: Path, table: Table, k: int) -> np.ndarray:
    """Return a column in the unit that stands in its cells, beside them, in its name, or above the table."""
    values, units = _values(path, table, k)
    name = re.sub(r"winkel\W+grad\b", "winkel deg", table.names[k]) if table.names else ""  # German for degrees
    if not any(units) and (beside := _unit_column(table, k)) is not None:
        units = _column(table, beside)
    about = [name] if _units_in([name]) else table.above
    if len(stated := _units_in(about)) > 1:
        raise ValueError(f"the header of {path.name} names both radians and degrees; keep the one that holds")
    sizes = {unit: _units_in([unit]) for unit in set(units) - {""}}
    other = re.search(rf"[(\[]\s*({_OTHER_UNITS})\s*[)\]]", name or " ".join(about[-1:]))
    if unknown := other[1] if other else next((unit for unit in sizes if not sizes[unit]), ""):
        raise ValueError(f"the angles in {path.name} are in {unknown[:30]}; degrees or radians are needed")
    usual = (stated or (next(iter(sizes.values())) if len(sizes) == 1 else [_DEGREE]))[0]
    factors = np.array([sizes[unit][0] if unit else usual for unit in units]) if sizes else usual
    return np.where(factors == _DEGREE, np.deg2rad(values), values * factors)


def _file_column(table: Table) -> int | None:
    """Return the column that names the frames' files, with their suffix or without."""
    columns = {k: _sample(table, k) for k in range(min(len(table.rows[-1]), _SAMPLED))}
    titles = dict.fromkeys(columns, "") | dict(enumerate(table.names))

    def names_files(k: int) -> bool:
        cells = columns[k]
        # A frame that was taken again may be listed twice.
        if 2 * len(set(cells)) <= len(cells) or any(map(value_in, cells)) or names.role(titles[k]):
            return False
        if all(map(_is_frame, cells)):
            return True
        if table.names:
            return all(cells) and bool(re.search(_FILE, titles[k])) and not re.search("time|date", titles[k])
        return all(re.fullmatch(r"[^\W\d][\w-]*\d", cell) for cell in cells)

    return min(filter(names_files, columns), key=lambda k: not _is_frame(columns[k][0]), default=None)


def _frame_numbers(path: Path, table: Table, files: list[str] | None) -> np.ndarray | None:
    """Return the column that numbers the frames, or else one that numbers the rows."""
    titles = {k: name.partition(" [")[0] for k, name in enumerate(table.names)}
    counters = [k for k, title in titles.items() if re.fullmatch(_NUMBER, title)]
    for k in (k for k in counters if re.search(_FRAME, titles[k])):
        numbers = _whole_numbers(table, k)
        if numbers is not None and _are_distinct(numbers):
            return numbers
        if numbers is not None and not files and np.any(np.diff(numbers) < 0):
            values, counts = np.unique(numbers, return_counts=True)
            if 2 * len(values) > len(numbers):
                raise ValueError(f"{path.name} lists {titles[k][:30]} {values[counts.argmax()]:g} twice")
    for k in counters:
        if (numbers := _whole_numbers(table, k)) is None or not _are_distinct(numbers):
            continue
        if np.all(np.diff(numbers) > 0):  # the rows may have been numbered after they were sorted as texts
            return None if files and files == sorted(files) else numbers
        if np.ptp(numbers) < 2 * len(numbers):  # or else they are a motor's steps, or keys
            return numbers
    return None


def _without(table: Table, rows: set[int]) -> Table:
    """Leave out some rows, unless they are all."""
    kept = [row for row in range(len(table.rows)) if row not in rows] if rows else []
    return table._replace(rows=[table.rows[k] for k in kept], lines=[table.lines[k] for k in kept]) if kept else table


def _parts(cell: str) -> list[str]:
    """Return the name of a file, and then those of the folders that it lies in."""
    return re.split(r"[\\/]", cell.strip("\"'"))[::-1]


def _references(table: Table, files: int | None, angles: int) -> set[int]:
    """Return the rows that are marked as flats or darks, lie in a folder of such, or are named so and have no angle."""
    marked = set()
    for k in (k for k, name in enumerate(table.names) if re.fullmatch(_KIND, name)):
        cells = _column(table, k)
        kinds = {cell for cell in set(cells) if names.role(cell) or ("key" in table.names[k] and cell in ("1", "2"))}
        marked |= {row for row, cell in enumerate(cells) if cell in kinds}
    if files is not None:
        paths = [[*_parts(cell), ""] for cell in _column(table, files)]
        folders = {own for own in {path[1] for path in paths} if names.role(own) and names.only_role(own, "")}
        for row, ((file, folder, *_), angle) in enumerate(zip(paths, _column(table, angles), strict=True)):
            if folder in folders or (not value_in(angle) and names.role(file)):
                marked.add(row)
    return marked


def _table(path: Path) -> Table:
    lines = filled_lines(path)
    if len(lines) > 1 and all(_LABELLED.search(text) for _, text in lines[-2:]):
        found = {line: match for line in lines if (match := _LABELLED.search(line[1]))}
        return Table([], ["frame", "angle"], [[match[1] or "", match[2]] for match in found.values()], list(found))
    table = table_in(path, lines, _names_angle)
    if len(table.rows) == 1 and not table.names:  # all in one line
        cells = [word for cell in table.rows[0] if cell for word in ([cell] if value_in(cell) else cell.split())]
        return table._replace(rows=[[cell] for cell in cells], lines=table.lines * len(cells))
    return table


def read_list(path: Path) -> AngleList:
    """Return the angles in a file: one a line, perhaps after its number; a named column; or all in one line.

    They are degrees, unless the file names radians or milliradians.
    """
    table = _table(path)
    if not any(any(map(value_in, row)) for row in reversed(table.rows)):
        raise ValueError(f"{path.name} holds no angles: no row has a number")
    named = _file_column(table)
    if table.names:
        counter, column = None, _named_column(path, table)
    else:
        _check_commas(path, table)
        counter, column = _unnamed_columns(path, table)
    table = _without(table, _references(table, named, column))

    blank = {row for row, cell in enumerate(_column(table, column)) if cell in _UNFILLED}
    unfilled = len(blank), str(_refusal(path, table, min(blank))) if blank else ""
    table = _without(table, blank)
    angles = _radians(path, table, column)
    files = None if named is None else [_parts(cell)[0] for cell in _column(table, named)]
    numbers = _frame_numbers(path, table, files) if counter is None else _whole_numbers(table, counter)
    return AngleList(angles, path.name, files, numbers, unfilled)


def list_in(path: Path) -> AngleList | LongList:
    """Return what `read_list` does, unless that would take long."""
    return LongList(path, rows) if (rows := about_how_many(path)) > _LONG else read_list(path)


def read_angles(path: Path) -> np.ndarray:
    """Return the radians of `read_list`, in the order of their frames. Each row must have one."""
    listed = read_list(path)
    if listed.unfilled[0]:
        raise ValueError(listed.unfilled[1])
    return listed.in_order()
