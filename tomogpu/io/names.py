"""What the names of files say: which are one series, in what order, and which are flats and darks."""

import itertools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomogpu.io import formats

_NUMBER = re.compile(r"([-+]?\d+(?:[.,]\d+|p\d+(?![\d_]*$)|p\d{1,3}$)?)")
_ROLES = {
    "darks": re.compile(r"(dark|drk).*|df|dc|di|dfs"),
    "flats": re.compile(r"(flat|white|bright|openbeam).*|ff|ffs|ob|obs|io|refs?|refhst|references?"),
}
_BEFORE = {"before", "pre", "start", "begin", "initial"}
_AFTER = {"after", "post", "end", "final"}
_FILLERS = _BEFORE | _AFTER | {"field", "fields", "current", "image", "images", "frames"}


def words(name: str) -> list[str]:
    """Return the words of a name, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    joined = re.sub(r"open[\W_]?beam", "openbeam", re.sub(r"(pre|post)(?=dark|flat|white)", r"\1 ", spaced))
    return re.findall(r"[^\W\d_]+", re.sub(r"(before|after)", r" \1", joined))


def role(name: str, sample: str = "") -> str | None:
    """Return ``"flats"`` or ``"darks"`` if the name says so, apart from the words that it has from the `sample`'s."""
    own = words(name)
    theirs = Counter(words(sample))
    if (shared := (Counter(own) & theirs).total()) > 1 or shared == theirs.total():
        own = [word for k, word in enumerate(own) if own[: k + 1].count(word) > theirs[word]]
    return next((kind for word in own[::-1] for kind, pattern in _ROLES.items() if pattern.fullmatch(word)), None)


def is_passing(name: str) -> bool:
    """Say whether a name may be a temporary one, or that of frames for alignment."""
    is_temporary = name.startswith("~") or bool({"tmp", "temp", "partial"} & set(words(name)))
    return is_temporary or bool(re.search("align|return", name.lower()))


def only_role(name: str, sample: str) -> bool:
    """Say whether a name has no word but a role's, a time's and the `sample`'s, and no number that the sample lacks."""
    rest = set(words(name)) - set(words(sample))
    numbered_alike = (
        not set(words(name)) & set(words(sample))
        or re.findall(r"\d+", sample) == re.findall(r"\d+", name)[: len(re.findall(r"\d+", sample))]
    )
    return numbered_alike and all(word in _FILLERS or role(word) for word in rest)


def is_late(name: str, sample: str = "") -> bool:
    """Say whether a name marks references that were taken after the views."""
    return bool(_AFTER & set(Counter(words(name)) - Counter(words(sample))))


def gaps(numbers: list[int]) -> str:
    """Name the numbers that are missing from an ascending series; empty if none is."""
    step = min((b - a for a, b in itertools.pairwise(numbers)), default=1)
    spans = [(a + step, b - step) for a, b in itertools.pairwise(numbers) if b - a > step]
    named = [str(a) if a >= b else f"{a} to {b}" for a, b in spans]
    return ", ".join(named[:5]) + (" and more" if len(named) > 5 else "")


@dataclass
class Series:
    """Files whose names differ only in numbers, in ascending order of the one that counts them."""

    name: str
    """With ``#`` for the numbers that vary."""
    files: list[Path]
    numbers: list[float]
    degrees: np.ndarray | None = None
    """The angles, if the names give them."""


def _values(texts: tuple[str, ...]) -> np.ndarray:
    """Return one field of all names as numbers. A dash or a point that is the same in all is only a separator."""
    dashed = all(text[0] == "-" for text in texts)
    plain = [re.sub("[,p]", ".", text[1:] if dashed else text) for text in texts]
    if len({text.partition(".")[0] for text in plain}) == 1 and all("." in text for text in plain):
        plain = [text.partition(".")[2] for text in plain]
    return np.array(plain, float)


def _are_degrees(values: np.ndarray, before: str, after: str, decimal: bool) -> bool:
    """Say whether numbers are marked as angles, or are decimals in even steps over a usual arc."""
    if re.match(r"[_ -]?(deg|°)", after) or (
        re.search(r"(angle|theta|deg|tilt)[_ =-]?$", before) and (decimal or values.min() < 0)
    ):
        return True
    steps = np.diff(np.unique(values))
    span = np.ptp(values)
    usual = (
        any(abs(arc - span - steps.mean() / 2) <= steps.mean() for arc in (180, 360))
        or -90 <= values.min() < 0 < values.max() <= 90
    )
    return decimal and len(steps) > 2 and usual and np.ptp(steps) <= 0.2 * steps.mean()


def _series(files: list[Path], pieces: list[list[str]]) -> list[Series]:
    """Return the series among names of one pattern, whose `pieces` are texts and numbers in turn."""
    fields = {k: texts for k, texts in enumerate(zip(*pieces, strict=True)) if k % 2 and len(set(texts)) > 1}
    values = {k: _values(texts) for k, texts in fields.items()}
    unique = [k for k in fields if len(np.unique(values[k])) == len(files)]
    if len(files) > 1 and not unique:
        if len(fields) < 2:
            order = np.argsort(next(iter(values.values()), np.zeros(len(files))), kind="stable")
            twins = next((a, b) for a, b in itertools.pairwise(order) if all(v[a] == v[b] for v in values.values()))
            raise ValueError(f"{files[twins[0]].name} and {files[twins[1]].name} have the same number")
        groups = defaultdict(list)  # several scans, such as a1_001 and a2_001
        for n, text in enumerate(fields[min(fields, key=lambda k: len(set(fields[k])))]):
            groups[text].append(n)
        return [
            found for own in groups.values() for found in _series([files[n] for n in own], [pieces[n] for n in own])
        ]
    decimal = {k: any(re.search("[.,p]", text) for text in fields[k]) for k in fields}
    angle = next(
        (k for k in fields if _are_degrees(values[k], pieces[0][k - 1].lower(), pieces[0][k + 1].lower(), decimal[k])),
        None,
    )
    counter = min(unique, key=lambda k: (k == angle, decimal[k], np.ptp(values[k])), default=None)
    numbers = (
        np.array([float(re.sub(r"\D", "", "".join(pieces[0][-2:-1])) or 0)]) if counter is None else values[counter]
    )
    order = np.argsort(numbers)
    varying = fields or [len(pieces[0]) - 2]
    name = "".join("#" if k in varying else piece for k, piece in enumerate(pieces[0]))
    return [
        Series(
            name, [files[n] for n in order], numbers[order].tolist(), None if angle is None else values[angle][order]
        )
    ]


def series_of(files: list[Path]) -> list[Series]:
    """Group files into series, the longest first."""
    patterns = defaultdict(list)
    for file in files:
        pieces = _NUMBER.split(formats.stem_of(file))
        patterns[(formats.read_as(file).name, *(piece.lower() for piece in pieces[::2]))].append((file, pieces))
    found = [series for own in patterns.values() for series in _series(*map(list, zip(*own, strict=True)))]
    return sorted(found, key=lambda series: -len(series.files))


def numbered(files: list[Path], prefix: str, separator: str = "[_ -]?", count: float | None = None) -> dict[int, Path]:
    """Return the files named `prefix`, a separator and a number, by that number, ascending.

    Another scan's name may go on from this one's with digits. Its numbers are longer then, and it is left out.
    """
    found: dict[tuple[str, int], dict[int, Path]] = defaultdict(dict)
    for file in files:
        if match := re.fullmatch(rf"{re.escape(prefix)}({separator})(\d+)", file.stem, re.IGNORECASE):
            found[match[1], len(match[2])][int(match[2])] = file
    kinds: list[tuple[str, dict[int, Path]]] = []
    for (mark, width), own in sorted(found.items()):
        before = kinds[-1] if kinds else None
        if before and before[0] == mark and min(own) == 10 ** (width - 1) <= max(before[1]) + 2:  # from 99 to 100
            before[1].update(own)
        else:
            kinds.append((mark, own))
    best = min((own for _, own in kinds), key=lambda own: (min(own) > 9, abs(len(own) - (count or 0)) > 1), default={})
    return dict(sorted(best.items()))
