"""The tree of tags that a DigitalMicrograph file consists of, in version 3 or 4."""

import os
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

Tags = dict[str, Any]
"""A directory. Entries without a name have their place in it as one: "0", "1" and so on."""

_TYPES = {2: "i2", 3: "i4", 4: "u2", 5: "u4", 6: "f4", 7: "f8", 8: "u1", 9: "i1", 10: "u1", 11: "i8", 12: "u8"}
_STRUCT = 15
_STRING = 18
_ARRAY = 20
_DIRECTORY_MARK = 20
_VALUE_MARK = 21
# A longer array of 16-bit numbers is no text that we need.
_LONGEST_TEXT = 512
_DEEPEST = 64


class Block(NamedTuple):
    """An array, which stays in the file."""

    offset: int
    size: int
    """In bytes."""
    text: str
    """What it reads as, if it could be a text."""


class _Parser:
    """The tree's own numbers are big-endian. The values have the byte order that the header names."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._end = os.fstat(file.fileno()).st_size
        version = self._count(4)
        if version not in (3, 4):
            raise ValueError("it is no DigitalMicrograph file of version 3 or 4")
        self._wide = version == 4
        self._count()  # the file's length
        self.order = "<" if self._count(4) else ">"

    def _check_left(self, size: int) -> None:
        if self._file.tell() + size > self._end:
            raise ValueError(f"it is cut short: a tag at byte {self._file.tell()} reaches beyond its end")

    def _bytes(self, size: int) -> bytes:
        if len(raw := self._file.read(size)) < size:
            self._check_left(size)
        return raw

    def _count(self, size: int | None = None) -> int:
        return int.from_bytes(self._bytes(size or (8 if self._wide else 4)), "big")

    def _damaged(self) -> ValueError:
        return ValueError(f"its tags are damaged near byte {self._file.tell()}")

    def _size_of(self, codes: list[int]) -> int:
        """Return the bytes of a value whose type has these codes."""
        match codes:
            case [code] if code in _TYPES:
                return int(_TYPES[code][1])
            case [code, _, count, *fields] if code == _STRUCT and len(fields) == 2 * count:
                return sum(self._size_of([field]) for field in fields[1::2])
            case [code, length] if code == _STRING:
                return length
            case [code, *element, length] if code == _ARRAY and len(element) < _DEEPEST:
                return length * self._size_of(element)
        raise self._damaged()

    def _value(self) -> object:
        if self._bytes(4) != b"%%%%":
            raise self._damaged()
        self._check_left(count := self._count())
        codes = [self._count() for _ in range(count)]
        size = self._size_of(codes)
        if len(codes) == 1:
            return np.frombuffer(self._bytes(size), self.order + _TYPES[codes[0]]).item()
        self._check_left(size)
        offset = self._file.tell()
        text = ""
        if len(codes) == 3 and _TYPES.get(codes[1]) == "u2" and codes[2] <= _LONGEST_TEXT:
            text = self._bytes(size).decode("utf-16-le" if self.order == "<" else "utf-16-be", "replace")
        self._file.seek(offset + size)
        return Block(offset, size, text)

    def directory(self, depth: int = 0) -> Tags:
        """Read one, with all that it holds."""
        self._bytes(2)  # whether it is sorted, and shown open
        tags: Tags = {}
        for place in range(self._count()):
            mark = self._count(1)
            if mark not in (_DIRECTORY_MARK, _VALUE_MARK) or depth > _DEEPEST:
                raise self._damaged()
            name = self._bytes(self._count(2)).decode("latin-1") or str(place)
            if self._wide:
                self._count()  # the entry's length
            tags[name] = self.directory(depth + 1) if mark == _DIRECTORY_MARK else self._value()
        return tags


def read_tags(path: Path) -> tuple[Tags, str]:
    """Return a file's tree, and the byte order of its arrays."""
    with path.open("rb") as file:
        parser = _Parser(file)
        return parser.directory(), parser.order
