"""The corrections in plain NumPy. A backend's tuned ones have the same names, and are tested against these.

Each takes ``(view, row, column)`` in float32, and may change it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from tomogpu.backends import Array
from tomogpu.geometry.sampling import cubic_taps


class Fields(NamedTuple):
    """What turns the counts of some views and rows into line integrals. None leaves a correction out."""

    flats: Array | None
    """``(time, row, column)``."""
    dark: Array | None
    places: Array | None
    """Where each view lies among several flats: 1.25 takes three quarters of the second."""
    shift: Array | None
    """What is taken from each view at the end."""
    open_beam: float
    log: bool
    lit: tuple[int, int]
    """The range of columns that get the beam. The others take the nearest one's value."""
    first_mark: float = np.inf
    """Counts from this one on are the detector's marks, and have no value."""


def line_integrals(counts: np.ndarray, fields: Fields, out: np.ndarray | None = None) -> np.ndarray:
    """Return ``-log((counts - dark) / (flat - dark))`` of any type of counts; not finite where it has no value.

    The result may be put in `out`.
    """
    y = np.empty(counts.shape, np.float32) if out is None else out
    flats = fields.flats
    start, stop = fields.lit
    y[...] = counts
    if fields.first_mark < np.inf and not y.max() < fields.first_mark:
        y[y >= fields.first_mark] = np.nan
    if fields.dark is not None:
        y -= fields.dark
    if flats is not None:
        flat = flats[0]
        if fields.places is not None:
            first = np.minimum(fields.places.astype(int), len(flats) - 2)
            flat = (
                flats[first] + (fields.places - first).astype(np.float32)[:, None, None] * np.diff(flats, axis=0)[first]
            )
        beam = flat if fields.dark is None else flat - fields.dark
        y /= np.where(beam > 0, beam, np.float32(np.nan))
    if fields.log:
        if fields.open_beam != 1:
            y /= np.float32(fields.open_beam)
        with np.errstate(invalid="ignore", divide="ignore"):
            np.negative(np.log(y, out=y), out=y)
    if fields.shift is not None:
        y -= fields.shift[:, None, None]
    y[..., :start] = y[..., start, None]
    y[..., stop:] = y[..., stop - 1, None]
    return y


def interpolate_rows(y: np.ndarray, bad: np.ndarray) -> None:
    """Fill the `bad` pixels from the others of their row, if it has any."""
    count = y.shape[-1]
    gaps = np.flatnonzero(bad & ~bad.all(axis=-1, keepdims=True))
    *lines, columns = np.unravel_index(gaps, y.shape)
    starts = (np.diff(gaps, prepend=-2) > 1) | (columns == 0)
    runs = np.cumsum(starts) - 1
    left = columns[starts][runs] - 1
    right = columns[np.roll(starts, -1)][runs] + 1
    before = y[(*lines, np.where(left < 0, right, left))]
    after = y[(*lines, np.where(right == count, left, right))]
    y[(*lines, columns)] = before + (after - before) * (columns - left) / (right - left)


def mend(y: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Interpolate what is not finite. The zeros `counts`, int32 ``(view, row)``, receive the number of those pixels."""
    counts += (bad := ~np.isfinite(y)).sum(axis=2, dtype=np.int32)
    interpolate_rows(y, bad)
    return y


def row_median(values: np.ndarray, size: int) -> np.ndarray:
    """Return the running median along the last axis, whose ends continue."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(size // 2,) * 2], mode="edge")
    return np.sort(np.lib.stride_tricks.sliding_window_view(padded, size, -1))[..., size // 2]


def _windows(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    """Return each pixel's neighbours along an axis, as a new last one. At the ends the window moves inwards."""
    count = values.shape[axis]
    size = min(size, count - 1 + count % 2)
    first = (np.arange(count) - size // 2).clip(0, count - size)
    return np.lib.stride_tricks.sliding_window_view(values, size, axis).take(first, axis)


def middle_steps(view: np.ndarray) -> np.ndarray:
    """Return the middle one of the sizes of each row's steps, as a column."""
    return np.sort(np.abs(np.diff(view, append=np.float32(np.inf))))[:, (view.shape[1] - 1) // 2, None]


def spots(view: np.ndarray, least: np.ndarray, spot_row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which pixels depart by `least` from seven of their column, and the median of those.

    A spot is also the minority of `spot_row` pixels of its row.
    """
    if max(view.shape) < 7:
        return np.zeros(view.shape, bool), view
    ranked = np.sort(_windows(view, 7, 0 if len(view) >= 7 else 1))  # a sinogram has no columns to go by
    low, median, high = (ranked[..., k] for k in (0, 3, 6))
    spot = np.abs(view - median) > least + 2 * np.minimum(median - low, high - median)
    rows, columns = np.nonzero(spot)
    places = _windows(np.arange(view.shape[1]), spot_row, 0)[columns]
    along = np.median(view[rows[:, None], places], axis=-1)
    spot[spot] = (view[spot] - along) / (view[spot] - median[spot]) > 0.5
    return spot, median


def _is_followed(y: np.ndarray, view: int, row: int, column: int, median: float, reach: int, slack: int) -> bool:
    """Say whether the views on both sides show a spot too, where a steady motion would put it.

    There a pixel must have 0.6 of the spot's excess over the `median`; or else stand out of both that are four columns
    away, by 0.3 of it on average.
    """
    count, rows, columns = y.shape
    across = np.arange(columns)
    excess = y[view, row, column] - median

    def seen(other: int) -> np.ndarray:
        frame = y[other]
        left, right = ((frame - frame[:, (across + side).clip(0, columns - 1)]) / excess for side in (-4, 4))
        places = (left + right > np.float32(0.6)) & (np.minimum(left, right) > np.float32(0.1))
        places |= (frame - median) / excess > np.float32(0.6)
        # One pixel alone that stays is a hot one. A slow grain shows in those beside it too.
        beside = frame[row, max(column - 1, 0)] + frame[row, min(column + 1, columns - 1)]
        places[row, column] &= rows < 7 or (beside - 2 * median) / excess > np.float32(0.12)
        return np.argwhere(places) - (row, column)

    others = [seen(other) for other in (view - 1, view + 1) if 0 <= other < count]
    moves = [move for move in others[0] if abs(move[0]) <= 2 and abs(move[1]) <= reach] if others else []
    return any(len(others) == 1 or np.all(np.abs(others[1] + move) <= (1, slack), axis=1).any() for move in moves)


def without_hits(y: np.ndarray, chosen: np.ndarray, factor: float, spot_row: int, reach: int, slack: int) -> np.ndarray:
    """Return the `chosen` views, with the median of its column for each spot that the views beside it do not follow.

    A spot departs by `factor` times the middle one of its row's steps. It may move by `reach` columns, and next by
    `slack` more or fewer.
    """
    out = y[chosen]
    for view, own in zip(chosen, out, strict=True):
        spot, median = spots(own, np.float32(factor) * middle_steps(own), spot_row)
        for row, column in np.argwhere(spot):
            near = slice(max(row - 6, 0), row + 7)
            if not _is_followed(y[:, near], view, row - near.start, column, median[row, column], reach, slack):
                own[row, column] = median[row, column]
    return out


def group_means(y: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the mean of the views between each two `ends`."""
    return np.array([y[first:stop].mean(axis=0) for first, stop in itertools.pairwise(ends)])


def unrest(y: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return for each detector pixel how far ``y - offsets`` departs from its neighbours, on average."""
    steadied = (sinogram - own for sinogram, own in zip(y.swapaxes(0, 1), offsets, strict=True))
    return np.array([np.abs(steady - row_median(steady, 5)).mean(axis=0) for steady in steadied])


def without_stripes(y: np.ndarray, offsets: np.ndarray, erratic: np.ndarray) -> np.ndarray:
    """Take each detector pixel's offset from it, and interpolate those that are `erratic`."""
    y -= offsets
    interpolate_rows(y, np.broadcast_to(erratic, y.shape))
    return y


def binned(y: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """Average blocks of pixels, of any type and also in a sinogram. Rows and columns that fill no block are dropped."""
    for axis, factor in zip(range(y.ndim - 1, 0, -1), factors[::-1], strict=False):
        kept = y.take(np.arange(y.shape[axis] // factor * factor), axis) if y.shape[axis] % factor else y
        y = kept.reshape(*y.shape[:axis], -1, factor, *y.shape[axis + 1 :]).mean(axis=axis + 1)
    return y


def polynomial(y: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return ``factors[0] y + factors[1] y² + ...``."""
    return np.polyval(factors[::-1], y) * y


def widened(y: np.ndarray, fade: np.ndarray) -> np.ndarray:
    """Continue each row on both sides, by its edge's value times `fade`."""
    return np.concatenate([y[..., :1] * fade[::-1], y, y[..., -1:] * fade], axis=-1)


def moved(y: np.ndarray, moves: np.ndarray, top: int) -> np.ndarray:
    """Sample each view by cubic convolution, further down and further right. Its edges continue.

    A view's six `moves` give those two distances, each as ``a + b * row + c * column``. The first row is `top`.
    """
    row, column = np.indices(y.shape[1:], np.float32)
    out = np.zeros(y.shape, np.float32)
    for frame, m, total in zip(y, moves, out, strict=True):
        down, right = (a + b * (row + top) + c * column for a, b, c in (m[:3], m[3:]))
        (rows, downs), (columns, rights) = (
            cubic_taps(at, n)
            for at, n in zip((row.astype(float) + down, column.astype(float) + right), frame.shape, strict=True)
        )
        for index, weight in zip(rows, downs, strict=True):
            total += weight * (frame[index, columns] * rights).sum(axis=0)
    return out
