"""The object's shadow on the detector: how far it reaches, and whether it goes on beyond the edges."""

from typing import NamedTuple

import numpy as np

from tomogpu.iterative.noise import noise_level

# As shares of the usual reading through the object. An edge sees matter if it always reads the first; or the second,
# with readings that fall towards it; or if it changes by the third as the object turns. Uneven air does none of that.
_HIGH = 0.5
_LOW = 0.1
_PASSING = 0.2
# Readings fall if they lose this share over so much of the detector's width.
_FALL = 0.03
_RIM = 0.04
# The shares at which a column surely sees the object, and at which it may.
_SURE = 0.1
_FAINT = 0.025
# The deviations by which the lowest twentieth of normal noise lies below its mean.
_LOWEST = 1.65


class Shadow(NamedTuple):
    """Each pair is for the left and the right side."""

    columns: tuple[int, int]
    """The outermost that surely see the object."""
    spans: np.ndarray
    """``(view, 2)``: the outermost that may. They are NaN in a view that sees nothing."""
    cut: tuple[bool, bool]
    """Whether it goes on beyond the edge."""
    edges: tuple[float, float]
    """What the edge reads at most, as a share of the usual reading."""
    lost: tuple[float, float]
    """What it reads of the object in the mean of all views, as such a share."""

    def reach(self, center: float) -> float:
        """Return how many columns from the centre there may be matter."""
        return float(np.nanmax(np.abs(self.spans - center))) + 0.5


class Glance(NamedTuple):
    """A few whole stored `views`, in short."""

    views: np.ndarray = np.empty(0, int)
    row_means: np.ndarray = np.empty((0, 0))
    """``(view, row)``"""
    bands: np.ndarray = np.empty((0, 0, 0))
    """``(band, view, column)``: the means of the rows about some `rows`."""
    rows: np.ndarray = np.empty(0, int)


class Outline(NamedTuple):
    """The `shadow` of all rows in a few stored `views`, and the `row` in which it is widest."""

    shadow: Shadow
    views: np.ndarray
    row: int


def usual_reading(y: np.ndarray) -> float:
    """Return the reading of a typical ray through the object, however little of the detector that fills."""
    y = y.clip(0)
    return float(np.median((y**2).sum(axis=1) / np.maximum(y.sum(axis=1), 1e-30)))


def _outermost(seen: np.ndarray) -> np.ndarray:
    ends = np.c_[seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)]
    return np.where(seen.any(axis=1, keepdims=True), ends, np.nan)


def shadow_of(sinogram: np.ndarray, usual: float = 0.0) -> Shadow | None:
    """Return the shadow in ``(view, column)``; None if it has none. Other rows may tell a larger `usual` reading."""
    from scipy.ndimage import uniform_filter1d

    count = sinogram.shape[1]
    if count < 8:
        return None
    width = count // 128 * 2 + 3
    y = uniform_filter1d(sinogram.astype(float), width, axis=1, mode="nearest")
    noise = noise_level(sinogram, 0) / np.sqrt(width)
    usual = max(usual_reading(y), usual)
    if usual <= 3 * noise:
        return None
    low, high = np.quantile(y, [0.05, 0.95], axis=0, method="nearest")
    rim = max(round(_RIM * count), 2)
    cut, lost = [], []
    for edge, inner in ((0, rim), (-1, -1 - rim)):
        falls = np.median(y[:, inner] - y[:, edge]) > _FALL * usual
        steady = np.median(sinogram[:, edge]) > (_LOW if falls else _HIGH) * usual
        cut.append(bool(steady or high[edge] - low[edge] > _PASSING * usual + 6 * noise))
        lost.append(cut[-1] * (y[:, edge].mean() - (0 if steady else low[edge] + 3 * noise)) / usual)
    air = np.linspace(0 if cut[0] else low[0], 0 if cut[1] else low[-1], count)
    first, last = _outermost(high[None] - air > _SURE * usual + 5 * noise)[0]
    if np.isnan(first):
        return None
    # The lowest readings of air lie below its level by their noise.
    spans = _outermost(y - air > _FAINT * usual + (5 + _LOWEST) * noise)
    edges = high[[0, -1]] / usual
    return Shadow((int(first), int(last)), spans, (cut[0], cut[1]), (edges[0], edges[1]), (lost[0], lost[1]))


def outline_of(bands: np.ndarray, rows: np.ndarray, views: np.ndarray) -> Outline | None:
    """Return the outline in ``(band, view, column)``, whose bands lie about these `rows`."""
    usual = max(map(usual_reading, bands))
    found = {k: shadow for k, band in enumerate(bands) if (shadow := shadow_of(band, usual))}
    middle = len(bands) // 2
    wide = [k for k, shadow in found.items() if any(shadow.cut)]
    # A stage or a collimator in the end rows is not what the scan is about.
    if middle not in wide and 3 * len(wide) < len(found):
        found = {k: shadow for k, shadow in found.items() if k not in wide}
    if not found:
        return None
    columns, spans, cut, edges, lost = map(np.array, zip(*found.values(), strict=True))
    shadow = Shadow(
        (int(columns.min()), int(columns.max())),
        np.c_[np.fmin.reduce(spans[..., 0]), np.fmax.reduce(spans[..., 1])],
        (bool(cut[:, 0].any()), bool(cut[:, 1].any())),
        (edges[:, 0].max(), edges[:, 1].max()),
        (np.quantile(lost[:, 0], 0.7), np.quantile(lost[:, 1], 0.7)),
    )
    widest = max(found, key=lambda k: sum(found[k].edges) * (1 + 0.2 * (k == middle)))
    return Outline(shadow, views, int(rows[widest]))
