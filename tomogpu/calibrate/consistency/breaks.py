"""Breaks between neighbouring views. Half a turn of a wide object contradicts itself in no other way."""

import numpy as np

from tomogpu.calibrate.consistency.sketch import Sketch
from tomogpu.calibrate.consistency.verdict import Verdict, inconsistent, jumped, off_center, stalled
from tomogpu.iterative.noise import noise_level

# A step is a break if it stands out from nine in ten by this factor, in the square.
_ABRUPT = 15
# Nine in ten steps of noise alone lie within the first factor of their median, and a break beyond the second.
_SCATTER, _ABOVE_NOISE = 1.4, 4
# It matters if it is this share of the usual reading, or a shift of so many pixels that leaves only this share of it.
_LARGE = 0.03
_PIXELS = 1.5
_LEFT = 0.35
# The two ends of a half turn may differ by this share of the usual reading.
_OPEN = 0.012
# A stall matters from this angle on. The views beside it change by so many times as much as those in it, in the square.
_STALL = np.deg2rad(3)
_MOVING = 5


def _smooth(y: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(y, max(y.shape[-1] / 96, 1), mode="nearest")


def _smoothed_noise(sketch: Sketch) -> float:
    """Return the variance of the noise that `_smooth` leaves."""
    count = sketch.y.shape[1]
    return noise_level(sketch.y, 0) ** 2 * float(np.sum(_smooth(np.eye(1, count, count // 2)) ** 2))


def _steps(y: np.ndarray) -> np.ndarray:
    """Return for each four views in a row how unlike the middle step is to those beside it."""
    return (np.diff(y, 3, axis=0) / 2).var(axis=-1)


def _shift(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """Return by how many columns two views lie to the right of the two `before` them, and the step that this leaves."""
    columns = np.arange(count := before.shape[1])
    inner = slice(count // 8, count - count // 8)

    def step(shift: float) -> float:
        moved = [np.interp(columns + shift, columns, view) for view in after]
        return float(_steps(np.r_[before, moved][:, inner])[0])

    best = min(np.arange(-(count // 8), count // 8 + 1.0), key=step)
    best = min(best + np.linspace(-0.6, 0.6, 13), key=step)
    return float(best), step(best) / (step(0) or 1)


def _across_the_seam(sketch: Sketch, y: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the last two views of a parallel half turn, and the mirror images of the first two."""
    turned = np.abs(sketch.angles - sketch.angles[0])
    last = int(np.argmin(np.abs(turned - (np.pi - step))))
    reach = int(min(sketch.center, y.shape[1] - 1 - sketch.center))
    if sketch.bend or abs(turned[last] - (np.pi - step)) > 0.1 * step or reach < 12 or turned[-1] > 1.2 * np.pi:
        return None
    across, columns = np.arange(-reach, reach + 1), np.arange(y.shape[1])
    before, after = (
        np.array([np.interp(sketch.center + side * across, columns, view) for view in views])
        for side, views in ((1, y[last - 1 : last + 1]), (-1, y[:2]))
    )
    return before, after


def _usual_steps(sketch: Sketch, usual: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the smoothed views, their steps where the angles are even, and the size from which a step is a break."""
    turns = np.abs(np.diff(sketch.angles))
    even = np.abs(turns - np.median(turns)) < 0.2 * np.median(turns)
    even = np.lib.stride_tricks.sliding_window_view(even, 3).all(axis=1)
    y = _smooth(sketch.y)
    steps = _steps(y) * even
    return y, steps, _ABRUPT * np.quantile(steps, 0.9) + (1e-3 * usual) ** 2 if even.mean() > 0.8 else np.inf


def most_abrupt(sketch: Sketch) -> int:
    """Return the stored view that follows the most abrupt step."""
    return int(sketch.views[_usual_steps(sketch, 0)[1].argmax() + 2, 0])


def broken(sketch: Sketch, usual: float) -> Verdict | None:
    """Return what the most abrupt step between views means, if it stands out. `usual` is the usual reading."""
    y, steps, limit = _usual_steps(sketch, usual)
    # Noise makes all steps alike, so a break need not stand as far above that part of them. A step has five variances.
    floor = min(5 * _smoothed_noise(sketch), np.median(steps))
    limit = max(limit - _ABRUPT * _SCATTER * floor, 0) + _ABOVE_NOISE * floor
    if steps.max() <= limit:
        return None
    after = int(steps.argmax()) + 2
    shift, left = _shift(y[after - 2 : after], y[after : after + 2])
    if left < _LEFT and abs(shift) * sketch.scale > _PIXELS:
        return jumped(sketch.views[after, 0])
    if steps.max() < max(2 * limit, (_LARGE * usual) ** 2):
        return None
    near = sketch.views[2:-1][steps > max(limit, steps.max() / 2)]
    return inconsistent(np.unique([np.arange(first - 1, first + 1) for first in near[:, 0]]))


def standing(sketch: Sketch, is_cut: bool) -> Verdict | None:
    """Return where the views stop changing but for their noise, and start again, both at once."""
    from scipy.ndimage import median_filter

    y = _smooth(median_filter(sketch.y, (1, 3)))  # stray hits would pass for motion
    noise = 2 * _smoothed_noise(sketch)
    step = np.median(np.abs(np.diff(sketch.angles)))
    for lag in (1, 3):
        changes = (y[lag:] - y[:-lag]).var(axis=1)
        usual = np.median(changes)
        still = changes < min(usual / 2.5, 3 * noise + 0.001 * usual)
        for first, stop in np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2):
            last = stop + lag - 1
            angle = sketch.angles[last] - sketch.angles[first]
            beside = changes[max(first - lag - 2, 0) : max(first - lag + 1, 0)], changes[last : last + 3]
            moving = min(np.median(part) if len(part) else 0 for part in beside)
            within = np.median(changes[first:stop])
            is_still = moving > max(_MOVING * within, 0.15 * usual)
            is_long = stop - first >= 4 + lag and abs(angle) > max(_STALL, 0.7 * (last - first) * step)
            # A plate that fills the view shows its turning only in its thickness, and over the whole run.
            run = y[first : last + 1] - (0 if is_cut else y[first : last + 1].mean(axis=1, keepdims=True))
            is_still &= run.var(axis=0).mean() < 0.7 * noise + 0.001 * usual
            is_even = np.abs(np.diff(sketch.angles[max(first - 3, 0) : last + 4])).max() < 1.5 * step
            if is_still and is_long and is_even and moving > 1e-8 * y.var():
                caught_up = changes[max(last - lag + 1, 0) : last + 1].max() > 4 * moving
                return stalled(sketch.views[first, 1] + 1, sketch.views[last, 1], 0 if caught_up else angle)
    return None


def unclosed(sketch: Sketch, usual: float) -> Verdict | None:
    """Return what it means if half a turn does not end in the mirror image of its start."""
    y, _, limit = _usual_steps(sketch, usual)
    seam = _across_the_seam(sketch, y, float(np.median(np.abs(np.diff(sketch.angles)))))
    if seam is None or _steps(np.concatenate(seam))[0] < limit / 3:
        return None
    shift, left = _shift(*seam)
    if left < _LEFT and abs(shift) * sketch.scale > _PIXELS:
        return off_center(-shift / 2 * sketch.scale)
    # Stripes and uneven air have no mirror image either, but they stand in all views.
    across = np.arange(count := seam[0].shape[1]) - count // 2
    still = np.median(y, axis=0)
    stripes = np.interp(sketch.center + across, np.arange(len(still)), still - _smooth(_smooth(still)))
    turning = np.diff(seam[0], axis=0)[0] + np.diff(seam[1], axis=0)[0]  # a view too many or too few does no harm
    terms = np.c_[stripes - stripes[::-1], np.gradient(seam[0][1]), turning, np.vander(across / count, 4)]
    gap = np.diff(np.concatenate(seam), 3, axis=0)[0] / 2
    if np.var(gap - terms @ np.linalg.lstsq(terms, gap)[0]) < max(limit / 2, (_OPEN * usual) ** 2):
        return None
    text = (
        "the scan is inconsistent: half a turn does not end in the mirror image of its start; check the range of "
        "--angles, and then --center. Else the beam fans out (--source-axis), or the sample moved (--align)"
    )
    return Verdict("scan-inconsistent", "angles", text)
