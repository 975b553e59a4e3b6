"""The order in which a file has its axes, such as ``"row,view,column"`` for a stack of sinograms."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from tomogpu.io.lazy import Frames, LazyFrames, turned
from tomogpu.io.reading import Reading

AXES = ("view", "row", "column")
_WORDS = {
    "view": "views?|angles?|theta|projections?",
    "row": "rows?|slices?|vertical|[yz]",
    "column": "columns?|cols?|horizontal|detector|x",
}
# A list of angles this near in length to the first axis has lost or gained some lines. It says nothing of the order.
_NEAR = 0.03
# So many samples are turned at a time.
_PART = 2**22


def parsed(text: str) -> str | None:
    """Return an order in our own words; None if the text is none."""
    words = re.findall(r"\w+", text.lower())
    axes = [next((axis for axis in AXES if re.fullmatch(_WORDS[axis], word)), "") for word in words]
    return ",".join(axes) if sorted(axes) in (sorted(AXES), ["column", "view"]) else None


def checked(name: str, value: object) -> str:
    """Return the order that a user gives, as a text or as a list of words."""
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else value
    if not (isinstance(text, str) and (layout := parsed(text))):
        raise ValueError(
            f"{name} must name view, row and column in the order in which they are stored, such as row,view,column "
            f"(or column,view for one sinogram), not {value!r}"
        )
    return layout


def usual(axes: int) -> str:
    """Return the order of a scan's projections."""
    return "view,column" if axes == 2 else ",".join(AXES)


def with_views_along(axis: int, axes: int) -> str:
    """Return the order that differs from the usual one only in the place of the views."""
    view, *others = usual(axes).split(",")
    return ",".join([*others[:axis], view, *others[axis:]])


def chosen(
    shape: Sequence[int],
    reading: Reading,
    notes: list[str],
    stated: str | None = None,
    angles: int | None = None,
    references: Iterable[Sequence[int]] = (),
) -> str:
    """Return the order of an array: the user's, or the one that its file has `stated`, or else what the counts decide.

    The file may have so many `angles` of its own, and `references` of these shapes.
    """
    axes = len(shape)
    if layout := reading.layout or stated:
        if axes == 3 and "row" not in layout:
            raise ValueError(f"its data are {tuple(shape)}, so --layout (layout=) must name three axes, not {layout}")
        return layout if axes == 3 else ",".join(axis for axis in layout.split(",") if axis != "row")
    count = angles if angles in shape else reading.listed
    places = [axis for axis, size in enumerate(shape) if size == count]
    are_views = any(tuple(own[1 - axes :]) == tuple(shape[1:]) for own in references)
    if not count or len(places) != 1 or are_views or abs(shape[0] - count) <= max(_NEAR * count, 1):
        return usual(axes)
    layout = with_views_along(places[0], axes)
    notes.append(
        f"of its {' x '.join(map(str, shape))} samples, only the {'last' if places[0] == axes - 1 else 'second'} axis "
        f"counts the {count} angles, so they are read as --layout {layout}"
    )
    return layout


class Rearranged(LazyFrames):
    """The views of stored frames whose first axis is another."""

    def __init__(self, stored: LazyFrames, layout: str) -> None:
        self._stored = stored
        self._axes = layout.split(",")
        self._order = [self._axes.index(axis) for axis in AXES]
        super().__init__(stored.path, tuple(stored.shape[k] for k in self._order), stored.dtype)
        sinograms = self._axes[0] == "row"
        # A view that is scattered over files, or over all lines of one, is as costly to read as a compressed one.
        if stored.chunks or len(stored.files) > 1 or self._axes[2] != "column":
            together = (*(stored.chunks or (1, stored.shape[1] if sinograms else 1)), stored.shape[2])
            self.chunks = together[self._order[0]], together[self._order[1]]

    @property
    def files(self) -> list[Path]:
        return self._stored.files

    def _read(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        out = self._empty(frames, rows)
        if not out.size:
            return out
        wanted = {"view": frames, "row": np.arange(self.shape[1])[rows], "column": np.arange(self.shape[2])}
        first, second, third = (wanted[axis] for axis in self._axes)
        span = slice(int(second.min()), int(second.max()) + 1)
        step = max(_PART // ((span.stop - span.start) * self._stored.shape[2]), 1)
        as_stored = out.transpose(np.argsort(self._order))
        for start in range(0, len(first), step):
            part = self._stored._read(first[start : start + step], span)[:, second - span.start]
            as_stored[start : start + step] = part if self._axes[2] == "column" else part[..., third]
        return out


def arranged(stored: Frames, layout: str) -> Frames:
    """Return ``(view, row, column)`` or ``(view, column)``."""
    axes = layout.split(",")
    if layout == usual(len(axes)):
        return stored
    if isinstance(stored, LazyFrames) and len(axes) == 3:
        return turned(stored, swapped=True) if axes[0] == "view" else Rearranged(stored, layout)
    return np.asarray(stored).transpose([axes.index(axis) for axis in AXES if axis in axes])


def references(name: str, stored: Frames, layout: str, frame: tuple[int, ...]) -> Frames:
    """Return flats or darks as frames of the shape `frame`. They may be one image, a stack, or lie as the views do."""
    stack = ",".join(sorted(layout.split(","), key=lambda axis: axis != "view"))
    frames = np.asarray(stored)[None] if len(stored.shape) == len(frame) else stored
    ways = dict.fromkeys([stack, layout] if len(frames.shape) == len(frame) + 1 else [])
    fitting = [own for way in ways if (own := arranged(frames, way)).shape[1:] == frame]
    if len(fitting) > 1:  # the shapes do not tell, but such frames repeat each other
        return min(fitting, key=lambda own: np.abs(own[-1].astype(float) - own[0]).mean())
    if not fitting and frames.shape[1:] != frame:
        hint = "; if the views' axes are in another order, pass --layout (layout=)" if frame[-1] in stored.shape else ""
        raise ValueError(f"{name} have shape {stored.shape}, but a projection has {frame}{hint}")
    return fitting[0] if fitting else frames
