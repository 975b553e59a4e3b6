"""Flats, darks and the logarithm, with repair of the pixels that have no valid value."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tomogpu.common import checks


def projections(name: str, value: Any, finite: bool = True) -> np.ndarray:
    """Return a float32 copy of ``(view, column)`` or ``(view, row, column)``."""
    array = np.asarray(value)
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif":
        raise ValueError(
            f"{name} must be real (view, column) or (view, row, column), not {array.shape} of {array.dtype}"
        )
    if finite and not np.isfinite(array).all():
        first = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
        raise ValueError(f"{name} holds NaN or infinity, first at {first}; normalize and minus_log repair them")
    return np.array(array, np.float32, order="C")


def mean_frame(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Average over the frames in which each pixel is finite; NaN where it never is."""
    total: Any = np.float64(0)
    count: Any = 0
    for frame in frames:
        finite = np.isfinite(frame)
        total, count = total + np.where(finite, frame, 0), count + finite
    with np.errstate(invalid="ignore"):
        return np.asarray(total / count, np.float32)


def transmission(counts: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | None) -> np.ndarray:
    """Return ``(counts - dark) / (flat - dark)``, with NaN where the flat is no brighter than the dark."""
    result = counts.astype(np.float32)
    floor = np.float32(0) if dark is None else dark
    if dark is not None:
        result -= dark
    if flat is not None:
        beam = flat - floor
        result /= np.where(beam > 0, beam, np.float32(np.nan))
    return result


def negative_log(values: np.ndarray) -> np.ndarray:
    """Take ``-log`` in place. Values that are not above zero become NaN or infinite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.negative(np.log(values, out=values), out=values)


def interpolate_rows(y: np.ndarray, bad: np.ndarray) -> None:
    """Fill the `bad` pixels from the others of their row, if it has any."""
    columns = np.arange(y.shape[-1])
    for line in zip(*np.nonzero(bad.any(axis=-1) & ~bad.all(axis=-1)), strict=True):
        y[line][bad[line]] = np.interp(columns[bad[line]], columns[~bad[line]], y[line][~bad[line]])


class BlankError(ValueError):
    """Most pixels have no value."""


def check_valid(y: np.ndarray) -> None:
    """Refuse data that are mostly NaN or infinite."""
    if (count := np.count_nonzero(~np.isfinite(y))) > y.size / 2:
        raise BlankError(
            f"{count} of {y.size} pixels have no valid value. If the data are already logged, pass --no-log "
            "(log=False); otherwise check that the flats and darks are not swapped"
        )


def fill_gaps(y: np.ndarray) -> None:
    """Replace what is not finite by interpolation along its row; or else by the nearest row, or the nearest view."""
    if y.ndim == 1:
        interpolate_rows(y[None], ~np.isfinite(y[None]))
        return
    valid = np.isfinite(y).reshape(len(y), -1)
    alive = np.flatnonzero(valid.any(axis=1))
    for k in alive[~valid[alive].all(axis=1)]:
        fill_gaps(y[k])
    for lost in np.flatnonzero(~valid.any(axis=1)):
        y[lost] = y[alive[np.abs(alive - lost).argmin()]]


def _repaired(y: np.ndarray) -> np.ndarray:
    check_valid(y)
    report_repairs(int(np.count_nonzero(~np.isfinite(y))), y.size)
    fill_gaps(y)
    return y


def report_repairs(count: int, pixels: int) -> None:
    """Warn of repaired pixels, if there were any."""
    if count:
        checks.warn(
            f"repaired {count} of {pixels} pixels from their neighbours: they were NaN, infinite or no brighter "
            "than the dark field, or had no flat field"
        )


def normalize(counts: Any, flats: Any, darks: Any = None) -> np.ndarray:
    """Return the transmission ``(counts - dark) / (flat - dark)``.

    `counts` is ``(view, column)`` or ``(view, row, column)``, and the result has no unit.
    `flats` and `darks` are each a number, one frame, or several frames to average. Pixels that get no
    value are interpolated along their row, and counted in a warning.
    """
    counts = projections("counts", counts, finite=False)

    def frame(name: str, frames: Any) -> np.ndarray:
        frames = np.asarray(frames)
        if frames.shape[frames.ndim == counts.ndim :] not in ((), counts.shape[1:]):
            raise ValueError(f"{name} has shape {frames.shape}, but a projection has {counts.shape[1:]}")
        return mean_frame(frames if frames.ndim == counts.ndim else frames[None])

    return _repaired(transmission(counts, frame("flats", flats), None if darks is None else frame("darks", darks)))


def minus_log(transmission: Any) -> np.ndarray:
    """Return line integrals, ``-log(transmission)``, as ``(view, column)`` or ``(view, row, column)``.

    Pixels at zero or below are interpolated, with a warning.
    """
    return _repaired(negative_log(projections("transmission", transmission, finite=False)))


def correct_hardening(y: Any, coefficients: Sequence[float]) -> np.ndarray:
    """Return ``c[0] y + c[1] y² + ...`` of line integrals, ``(view, column)`` or ``(view, row, column)``.

    ``[1, 0.1]`` is a mild correction of cupping.
    """
    factors = checks.frozen_array("coefficients", coefficients)
    if factors.ndim != 1 or not factors.any():
        raise ValueError(
            f"coefficients must list the factors on y, y² and so on, such as [1, 0.1], not {coefficients!r}"
        )
    return np.polyval(np.r_[factors[::-1], 0].astype(np.float32), projections("y", y))
