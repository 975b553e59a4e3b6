"""Which row of a list of angles belongs to which view."""

import itertools
from pathlib import Path

import numpy as np

from tomogpu.common.messages import note, warn
from tomogpu.io import formats, layouts, names
from tomogpu.io.angle_lists import AngleList, LongList
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scan import Scan

# A list may have so many rows for each frame, if its names or numbers pick some. A longer one is of another scan.
_SURPLUS = 4
# A stage stands still if it moves by less than this share of a step.
_STILL = 0.25
# Steps that wrap around, as golden ones do, are the same to within this, in radians.
_AS_PLANNED = 0.01


def _files(frames: object) -> list[Path]:
    """Return the file of each frame; none unless each has its own."""
    return frames.files if isinstance(frames, LazyFrames) and len(frames.files) == len(frames) > 1 else []


def _numbers(files: list[Path]) -> np.ndarray | None:
    """Return the numbers by which files are counted, if no two are the same."""
    if len({file.name for file in files}) < len(files):  # in several folders
        return None
    found = {file: k for series in names.series_of(files) for file, k in zip(series.files, series.numbers, strict=True)}
    return np.array([found[file] for file in files]) if files and len(set(found.values())) == len(files) else None


def _by_name(listed: AngleList, files: list[Path]) -> np.ndarray | None:
    """A frame may have been converted to another format since."""
    own = [formats.stem_of(file).lower() for file in files]
    wanted = set(own)
    rows: dict[str, int] = {}
    for row, name in enumerate(listed.files or ()):
        stems = (name, name.rpartition(".")[0], name.rsplit(".", 2)[0])
        if (stem := next((stem for stem in stems if stem in wanted), None)) and rows.setdefault(stem, row) != row:
            raise ValueError(f"{listed.origin} lists {name} twice")
    if rows and (lacking := [file.name for file, stem in zip(files, own, strict=True) if stem not in rows]):
        raise ValueError(f"{listed.origin} has no row for {len(lacking)} of the {len(own)} views, such as {lacking[0]}")
    return np.array([rows[stem] for stem in own]) if rows else None


def _by_number(listed: AngleList, files: list[Path]) -> np.ndarray | None:
    if listed.numbers is None or (own := _numbers(files)) is None or not np.isin(own, listed.numbers).all():
        return None
    order = listed.order()
    return order[np.searchsorted(listed.numbers[order], own)]


def _taken_among(scan: Scan, files: list[Path], count: int) -> np.ndarray | None:
    """Return the places of the views among `count` frames, if the scan shows the order in which all were taken."""
    if scan.context.is_view is not None:
        return np.flatnonzero(scan.context.is_view) if len(scan.context.is_view) == count else None
    references = [file for own in (scan.flats, scan.darks) if isinstance(own, LazyFrames) for file in own.files]
    if not files or len(files) + len(references) != count or (numbers := _numbers(files + references)) is None:
        return None
    # Series that each start at a round number of their own say nothing of that order.
    return np.argsort(np.argsort(numbers))[: len(files)] if np.ptp(numbers) == count - 1 else None


def _between_references(angles: np.ndarray, views: int, groups: list[int], still: float) -> list[int]:
    """Return where the views can start, if the stage stands still for each of the `groups` of references.

    A group lies before the views, after them, is not listed, or lies half and half. The plainer ways come first.
    """
    ways = [[(size, 0), (0, size), (0, 0), (size // 2, size - size // 2)] for size in groups]
    starts = []
    for way in sorted(itertools.product(*ways), key=lambda way: sum(map(all, way))):
        before, after = ([sizes[end] for sizes in way if sizes[end]] for end in (0, 1))
        first = sum(before)
        ends = (angles[:first], before), (angles[first + views :], after)
        rests = all(np.sum(np.abs(np.diff(own)) > still) < max(len(sizes), 1) for own, sizes in ends)
        if rests and first + views + sum(after) == len(angles):
            starts.append(first)
    return list(dict.fromkeys(starts))


def _while_turning(angles: np.ndarray, views: int, groups: list[int]) -> np.ndarray | None:
    """Return the places of the views: those in which the stage turns on, if there is no doubt of their steps."""
    steps = np.diff(angles)
    if not (moving := steps[np.abs(steps) > _STILL * np.percentile(np.abs(steps), 75)]).size:
        return None
    step = np.sort(moving)[len(moving) // 2]
    still = _STILL * np.median(np.abs(moving))
    stops = np.abs(steps) <= still
    own = {first: steps[first : first + views - 1] for first in _between_references(angles, views, groups, still)}
    starts = list(own)
    for is_likelier in (
        lambda first: np.sum(np.abs(own[first]) <= still) == min(np.sum(np.abs(own[k]) <= still) for k in own),
        lambda first: np.all(np.abs(own[first] - step) <= still),
        lambda first: np.all(np.abs(np.sin(own[first] - step)) <= _AS_PLANNED),
    ):
        starts = list(filter(is_likelier, starts)) or starts
    # Runs with the same steps give the same image, turned by a step.
    are_alike = stops.any() and all(np.allclose(own[first], own[starts[0]], 0, still) for first in starts)
    if len(starts) == 1 or (starts and are_alike):
        return starts[0] + np.arange(views)
    # References between the views, at the angle where the stage happens to be.
    arrivals = np.flatnonzero(np.r_[True, ~stops])
    return arrivals if len(arrivals) == views and len(angles) - views in (*groups, sum(groups)) else None


def _mismatch(listed: AngleList, scan: Scan, references: int) -> ValueError:
    shape = scan.projections.shape
    count = len(listed.angles)
    text = f"the scan has {shape[0]} views, but there are {count} angles in {listed.origin}"
    if references and count == shape[0] + references:
        text += f", which do not show where the {references} flats and darks lie among them; list the views' alone"
    elif (scan.context.layout or not scan.context.files) and (count in shape or abs(count - shape[0]) > 1):
        stored = (scan.context.layout or layouts.usual(len(shape))).split(",")
        sizes = dict(zip(layouts.usual(len(shape)).split(","), shape, strict=True))
        likely = next((k for k, axis in enumerate(stored) if sizes[axis] == count), int(stored[0] == "view"))
        text += (
            f"; its {' x '.join(str(sizes[axis]) for axis in stored)} samples are read as {','.join(stored)}, and "
            f"--layout (layout=) gives another order, such as {layouts.with_views_along(likely, len(shape))}"
        )
    return ValueError(text)


def _in_order(listed: AngleList, files: list[Path]) -> np.ndarray:
    """Return the rows of a list that names no frame of the scan."""
    order = listed.order()
    if listed.files and files:
        text = f"{listed.origin} names other files than the scan's, such as {listed.files[0][:60]}"
        warn("file-angles-disagree", "angles", f"{text}; its rows are taken in the order of their numbers")
    elif np.any(np.diff(order) < 0):
        note(f"the rows of {listed.origin} are taken in the order of their frames' numbers")
    return order


def angles_of_views(given: AngleList | LongList, scan: Scan) -> np.ndarray:
    """Return an angle for each view: by the frame's name, by its number, or by its place among views and references."""
    views = len(scan.projections)
    groups = [len(own) for own in (scan.darks, scan.flats) if own is not None and len(np.shape(own)) > 1]
    most = _SURPLUS * (views + sum(groups))
    if isinstance(given, LongList) and given.rows > most and given.rows not in scan.projections.shape:
        raise ValueError(f"the scan has {views} views, but {given.angles.name} lists about {given.rows:,} angles")
    listed = given.read()
    count = len(listed.angles)
    if count > most:
        raise _mismatch(listed, scan, 0)
    files = _files(scan.projections) if (scan.context.layout or "view").startswith("view") else []
    if (rows := _by_name(listed, files)) is not None:
        note(f"the rows of {listed.origin} go to the views by their names; {count - views} are left out")
        return listed.angles[rows]
    if listed.unfilled[0] and (count != views or listed.unfilled[0] > sum(groups)):
        raise ValueError(listed.unfilled[1])
    if count == views:
        return listed.angles[_in_order(listed, files)]
    if len(listed.without_references().angles) == views:
        note(f"{listed.origin} names {count - views} flats and darks too, which are left out")
        return listed.in_order()
    angles = listed.angles[_in_order(listed, files)]
    places = _taken_among(scan, files, count)
    if places is None and count > views > 2:
        places = _while_turning(angles, views, groups)
    if places is not None:
        note(f"{listed.origin} has an angle for {count - views} flats and darks too, which are left out")
        return angles[places]
    if count != views + sum(groups) and (rows := _by_number(listed, files)) is not None:
        note(f"the rows of {listed.origin} go to the views by their numbers; {count - views} are left out")
        return listed.angles[rows]
    raise _mismatch(listed, scan, sum(groups))
