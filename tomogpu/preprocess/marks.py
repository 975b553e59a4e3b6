"""The numbers with which a photon counter marks its gaps and its bad pixels."""

import numpy as np

# So many numbers at the top of a type, or below 0, are marks. In float32, those of 32 bits all read 2**32.
_MARKS = 3
# Saturated pixels come with others above this share of the top, and marks with no more than a few stray hits.
_NEAR_TOP = 0.99
_STRAYS = 1e-4
# No detector has more gaps than this share of its pixels.
_MOST = 0.4


def _single(counts: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return counts.astype(np.float32)


def _lie_as_marks_do(marks: np.ndarray) -> bool:
    """Marks belong to the detector, and stay in their places. Clipped hits come and go.

    Beside a sharp edge, saturated air may have no value near it either. But it reaches the side of most rows, and
    there it moves with the object, or lies broad on both sides of a round one.
    """
    often = marks.mean(axis=0) > 0.25 if marks.ndim == 3 else marks
    if marks.any() and not often.any():
        return False
    if max(marks[..., 0].mean(), marks[..., -1].mean()) <= 0.5:
        return True
    moves = np.mean(marks != often) > _STRAYS
    inner = min(max(marks.shape[-1] // 25, 3), marks.shape[-1] - 1)
    return not (moves or min(marks[..., inner].mean(), marks[..., -1 - inner].mean()) > 0.5)


def first_mark(counts: np.ndarray) -> float:
    """Return from which value on the counts of these frames are marks, in float32; infinity if none can be."""
    kind = counts.dtype.kind
    if kind in "ui" and counts.dtype.itemsize == 4:
        return float(np.float32(np.iinfo(counts.dtype).max))
    if counts.dtype.itemsize >= 4:  # they may have been converted, unless they are in a unit that reaches as high
        values = _single(counts)
        return np.inf if np.mean((values > 2**30) & (values != 2**32) & (values < np.inf)) > _STRAYS else 2.0**32
    if kind != "u":
        return np.inf
    first = np.iinfo(counts.dtype).max + 1 - _MARKS
    marks = counts >= first
    if np.mean(counts > _NEAR_TOP * first) - marks.mean() > _STRAYS or marks.mean() > _MOST:
        return np.inf
    return float(first) if _lie_as_marks_do(marks) else np.inf


def without_marks(counts: np.ndarray, first: float | None = None) -> np.ndarray:
    """Return frames with NaN for their marks; or, if they have none, the same array.

    Negative whole numbers are marks too, unless they are as varied as noise about 0.
    """
    values = _single(counts)
    marks = (values >= (first_mark(counts) if first is None else first)) & (values < np.inf)
    negative = values[values < 0]
    if (
        len(negative) <= _MOST * values.size
        and len(np.unique(negative)) <= _MARKS
        and np.all(negative == negative.round())
    ):
        marks |= values < 0
    if not marks.any():
        return counts
    values[marks] = np.nan
    return values
