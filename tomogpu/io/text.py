"""Text files as people save them: angle lists, and scanners' logs of keys and values."""

import codecs
import math
import re
from pathlib import Path

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LARGEST = 2**26


def read_lines(path: Path) -> list[str]:
    """Return a file's lines, stripped, whatever its encoding and line ends."""
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path.name} is too large to be a list of angles or a log")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"{path.name} looks like {encoding.upper()} text, but is cut short or damaged") from None
        text = raw.decode("latin-1")  # every legacy code page agrees on digits and English keys
    text = text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0: None, 0x2212: "-", 0xA0: " "})
    return [line.strip() for line in re.split(r"\r\n|\r|\n", text)]


def _counts_up(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _numbers(path: Path, rows: dict[int, str], comma: str) -> np.ndarray:
    table: list[list[float]] = []
    for line, row in rows.items():
        words = re.sub(r"[;:]", " ", row.replace(",", comma)).split()
        if not all(_NUMBER.fullmatch(word) and math.isfinite(float(word)) for word in words):
            raise ValueError(f"line {line} of {path.name} is not an angle: {row[:40]!r}")
        if table and len(words) != len(table[0]):
            raise ValueError(f"line {line} of {path.name} has {len(words)} numbers, unlike those before: {row[:40]!r}")
        table.append([float(word) for word in words])
    return np.array(table)


def read_angles(path: Path) -> np.ndarray:
    """Return radians from a list in degrees: one a line, perhaps after its number, or all in one line.

    Lines before the first number are a header. If it names radians, the angles are taken so.
    """
    rows: dict[int, str] = {}
    header = ""
    for line, text in enumerate(read_lines(path), 1):
        row = re.sub(r"[\"'°\[\]]", "", text.partition("#")[0]).strip(" \t;").rstrip(",")
        if (
            not rows
            and (not row or re.search(r"[^\W\d_]{2}|^[^\W\d]", row))
            and not re.match(r"(?i)[+-]?(nan|inf)$", row)
        ):
            header += " " + text.lower()
        elif row:
            rows[line] = row
    if not rows:
        raise ValueError(f"{path.name} holds no angles")

    texts = list(rows.values())
    separated = any("." in row or ", " in row or re.search(r",\d*,|,-", row) for row in texts)
    if not separated and len(texts) > 2 and all(re.fullmatch(r"\d+,\d+", row) for row in texts):
        pairs = _numbers(path, rows, " ")
        if _counts_up(pairs[:, 0]) and np.ptp(pairs[:, 1]):
            raise ValueError(
                f"{path.name} may hold decimal commas or numbered angles, as in {texts[1]!r}; write decimal points"
            )
    table = _numbers(path, rows, " " if separated else ".")
    if len(table) > 1 and table.shape[1] > 1:
        if not _counts_up(table[:, 0]):
            raise ValueError(f"{path.name} has {table.shape[1]} columns, as in {texts[0][:40]!r}; keep only the angles")
        table = table[:, 1]
    return table.ravel() if re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", header) else np.deg2rad(table.ravel())


class Log:
    """Lines of ``key=value``. Keys match in any case and spacing, and the first of a name counts."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[str, str] = {}
        for key, sign, value in (line.partition("=") for line in read_lines(path)):
            if sign:
                self._values.setdefault(self._plain(key), value.strip().strip('"').strip())

    @staticmethod
    def _plain(key: str) -> str:
        return "".join(key.lower().split()).replace("µ", "u").replace("μ", "u")

    def text(self, key: str, default: str = "") -> str:
        """Return a value as it is written."""
        return self._values.get(self._plain(key)) or default

    def number(self, key: str) -> float | None:
        """Return a value with a decimal point or comma; None if the key is absent."""
        text = self.text(key).replace(",", ".")
        if not text:
            return None
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise ValueError(f"{key} in {self.path.name} is not a number: {self.text(key)[:40]!r}")
        return float(text)
