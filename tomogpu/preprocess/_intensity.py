"""Flats, darks and the logarithm, with repair of the pixels that have no valid value."""

import numpy as np

from tomogpu import _checks


def _mean_frame(frames: np.ndarray) -> np.ndarray:
    """Average over the frames in which each pixel is finite; NaN where it never is."""
    finite = np.isfinite(frames)
    with np.errstate(invalid="ignore"):
        return (np.where(finite, frames, 0).sum(axis=0, dtype=np.float64) / finite.sum(axis=0)).astype(np.float32)


def transmission(counts: np.ndarray, flats: np.ndarray | None, darks: np.ndarray | None) -> np.ndarray:
    """Return ``(counts - dark) / (flat - dark)``, with NaN where the flat is no brighter than the dark."""
    result = counts.astype(np.float32)
    dark = np.float32(0) if darks is None else _mean_frame(darks)
    result -= dark
    if flats is not None:
        beam = _mean_frame(flats) - dark
        result /= np.where(beam > 0, beam, np.float32(np.nan))
    return result


def negative_log(values: np.ndarray) -> np.ndarray:
    """Take ``-log`` in place. Values that are not above zero become NaN or infinite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.negative(np.log(values, out=values), out=values)


def repair(y: np.ndarray) -> None:
    """Replace what is not finite by interpolation along the detector's row, and warn with the count.

    A row with no valid value is taken from the nearest view that has one.
    """
    bad = ~np.isfinite(y)
    count = np.count_nonzero(bad)
    if not count:
        return
    if count > y.size / 2:
        raise ValueError(
            f"{count} of {y.size} pixels have no valid value. If the data are already logged, pass --no-log "
            "(log=False); otherwise check that the flats and darks are not swapped"
        )
    columns, empty = np.arange(y.shape[-1]), bad.all(axis=-1)
    for line in zip(*np.nonzero(bad.any(axis=-1) & ~empty), strict=True):
        y[line][bad[line]] = np.interp(columns[bad[line]], columns[~bad[line]], y[line][~bad[line]])
    for view, *row in zip(*np.nonzero(empty), strict=True):
        valid = np.flatnonzero(~empty[(slice(None), *row)])
        if valid.size:
            y[(view, *row)] = y[(valid[np.abs(valid - view).argmin()], *row)]
    dead = np.atleast_1d(empty.all(axis=0))
    for lost in np.flatnonzero(dead):
        alive = np.flatnonzero(~dead)
        y[:, lost] = y[:, alive[np.abs(alive - lost).argmin()]]
    _checks.warn(
        f"repaired {count} of {y.size} pixels from their neighbours: they were NaN, infinite or no brighter "
        "than the dark field, or had no flat field"
    )
