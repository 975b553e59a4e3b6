"""Text files as people save them, and scanners' logs of keys and values."""

import codecs
import math
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950)
_LARGEST = 2**26
_WIDE_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)} | {0xFF0D: "-", 0xFF0E: "."}


def read_bytes(path: Path) -> bytes:
    """Return a file that is small enough to be a text of ours."""
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path.name} is too large to be a list of angles or a log")
    return path.read_bytes()


def read_lines(path: Path, most: float = math.inf) -> list[str]:
    """Return a file's lines, stripped, whatever its encoding and line ends. It may have so many at the `most`."""
    raw = read_bytes(path)
    if (count := max(raw.count(b"\n"), raw.count(b"\r"))) > most:
        raise ValueError(f"{path.name} has {count:,} lines, far more than a scan has frames")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"{path.name} looks like {encoding.upper()} text, but is cut short or damaged") from None
        text = raw.decode("latin-1")  # every legacy code page agrees on digits and English keys
    text = text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0: None, 0x2212: "-", 0xA0: " "} | _WIDE_DIGITS)
    return [line.strip() for line in text.replace("\r\n", "\n").replace("\r", "\n").split("\n")]


def is_number(word: str) -> bool:
    """Say whether a word is a finite number with a decimal point or none."""
    return bool(_NUMBER.fullmatch(word)) and math.isfinite(float(word))


class Log:
    """Lines of ``key=value``. Keys match in any case and spacing, and the first of a name counts.

    ``"section/key"`` names the key under ``[section]``.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        section = ""
        self._values: dict[str, str] = {}
        for line in read_lines(path):
            key, sign, value = (part.strip().strip('"').strip() for part in line.partition("="))
            section = key.strip("[]") if not sign and key[:1] == "[" else section
            for name in (key, f"{section}/{key}") if sign else ():
                self._values.setdefault(self._plain(name), value)

    @staticmethod
    def _plain(key: str) -> str:
        return re.sub(r"\([^\0-~]{1,2}.?m\)", "(um)", "".join(key.lower().split()))  # µ, in any code page

    def text(self, key: str, default: str = "") -> str:
        """Return a value as it is written."""
        return self._values.get(self._plain(key)) or default

    def spellings(self, key: str) -> list[str]:
        """Return a value as it is written, and then as it reads in each of Windows's code pages."""
        found = [text := self.text(key)]
        if not text.isascii():
            # Some of a character's bytes may read as spaces, so the value is taken from the file anew.
            lines = (line.partition(b"=") for line in self.path.read_bytes().splitlines())
            values = (value for name, _, value in lines if self._plain(name.decode("latin-1")) == self._plain(key))
            raw = next(values, b"").strip().strip(b'"')
            found += [raw.decode(code, "replace") for code in ("utf-8", *(f"cp{page}" for page in _CODE_PAGES)) if raw]
        return found

    def number(self, key: str, whole: bool = False) -> float | None:
        """Return a value with a decimal point or comma; None if the key is absent.

        A comma before three digits groups thousands in a number that should be `whole`. In another, it is refused
        if the log's other numbers have decimal points.
        """
        text = self.text(key)
        whole_thousands = whole and re.fullmatch(r"[1-9]\d{1,2}\.000", text)
        if whole_thousands or re.fullmatch(r"[+-]?[1-9]\d{0,2}(\.\d{3})+,\d+", text):
            text = text.replace(".", "")
        elif re.fullmatch(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?", text):
            others = [value for value in self._values.values() if value != text]
            points, commas = (sum(bool(re.fullmatch(rf"[+-]?\d+{m}\d+", v)) for v in others) for m in (r"\.", ","))
            if whole or not re.fullmatch(r"[+-]?\d+,\d+", text):
                text = re.sub("[, ']", "", text)
            elif points > commas:
                raise ValueError(
                    f"{key} in {self.path.name} is {text!r}, whose comma may mark decimals or thousands; write it "
                    "without"
                )
        if not text:
            return None
        if not is_number(text := text.replace(",", ".")):
            raise ValueError(f"{key} in {self.path.name} is not a number: {self.text(key)[:40]!r}")
        return float(text)
