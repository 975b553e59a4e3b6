"""Flats, darks and the logarithm, with repair of the pixels that have no valid value."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.backends import Array
from tomogpu.common import checks
from tomogpu.common.messages import warn
from tomogpu.preprocess import marks
from tomogpu.preprocess.placement import Views, kernels_of, on_host, views_of
from tomogpu.preprocess.reference import Fields, interpolate_rows


def mean_frame(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Average over the frames in which each pixel is finite; NaN where it never is."""
    total: np.ndarray | np.float64 = np.float64(0)
    count: np.ndarray | int = 0
    for frame in frames:
        finite = frame.dtype.kind != "f" or np.isfinite(frame)
        total = total + np.where(finite, frame, 0)
        count = count + finite
    with np.errstate(invalid="ignore"):
        return np.asarray(total / count, np.float32)


class BlankError(ValueError):
    """Most pixels have no value."""


def check_valid(count: int, pixels: int) -> None:
    """Refuse data of which most pixels have no value."""
    if count > pixels / 2:
        raise BlankError(
            f"{count} of {pixels} pixels have no valid value. If the data are already logged, pass --no-log "
            "(log=False); otherwise check that the flats and darks are not swapped"
        )


def fill_gaps(y: np.ndarray) -> None:
    """Replace what is not finite by interpolation along its row; or else along its column, or between views."""
    for axis in reversed(range(y.ndim)):
        lines = np.moveaxis(y, axis, -1)
        interpolate_rows(lines, ~np.isfinite(lines))


def converted(views: Views, flats: Array | None, dark: Array | None, log: bool) -> tuple[Array, int]:
    """Return the views after the references and perhaps the logarithm, and how many pixels were repaired."""
    backend = views.backend
    kernels = kernels_of(backend)
    shape = views.values.shape
    first = marks.first_mark(backend.to_host(views.values[len(views.values) // 2]))
    y = kernels.line_integrals(views.values, Fields(flats, dark, None, None, 1.0, log, (0, shape[2]), first))
    counts = backend.xp.zeros(shape[:2], np.int32)
    y = kernels.mend(y, counts)
    counts = backend.to_host(counts)
    check_valid(int(counts.sum()), y.size)
    if counts.max() == shape[2]:  # a whole row is lost, which is rare
        fill_gaps(y := backend.to_host(y))
    return backend.asarray(y), int(counts.sum())


def _reported(views: Views, flats: Array | None, dark: Array | None, log: bool) -> Array:
    y, repaired = converted(views, flats, dark, log)
    report_repairs(repaired, y.size)
    return views.result(y)


def mean_reference(name: str, given: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return ``(row, column)`` of a number, a frame of this `shape`, or several."""
    frames = np.asarray(on_host(name, given))
    stack = frames if frames.ndim == len(shape) + 1 else frames[None]
    if stack.shape[1:] not in ((), shape) or not len(stack):
        raise ValueError(f"{name} has shape {frames.shape}, but a projection has {shape}")
    mean = mean_frame(map(marks.without_marks, stack) if stack.shape[1:] else stack)
    return np.broadcast_to(mean, (1, *shape)[-2:])


def report_repairs(count: int, pixels: int) -> None:
    """Warn of repaired pixels, if there were any."""
    if count:
        warn(
            "pixels-repaired",
            "flats",
            f"repaired {count} of {pixels} pixels from their neighbours: they were NaN, infinite, no brighter "
            "than the dark field or marked by the detector as a gap or a fault, or had no flat field",
        )


def normalize(counts: ArrayLike, flats: ArrayLike, darks: ArrayLike | None = None) -> Array:
    """Return the transmission ``(counts - dark) / (flat - dark)``.

    `counts` is ``(view, column)`` or ``(view, row, column)``, and the result has no unit. It is one frame,
    ``(row, column)``, if `flats` holds frames of that shape.
    `flats` and `darks` are each a number, one frame, or several frames to average. Pixels that get no
    value, or that a photon counter marks with 2³² - 1 or the like, are interpolated, and counted in a warning.
    """
    views = views_of("counts", counts, stored=True)
    shape = views.shape
    is_frame = len(shape) == 2 and tuple(np.shape(flats))[-2:] == shape
    if is_frame:
        views = views._replace(values=views.values.reshape(1, *shape), shape=(1, *shape))

    def frame(name: str, given: ArrayLike) -> Array:
        return views.backend.asarray(mean_reference(name, given, views.shape[1:]))

    result = _reported(views, frame("flats", flats)[None], None if darks is None else frame("darks", darks), log=False)
    return result[0] if is_frame else result


def minus_log(transmission: ArrayLike) -> Array:
    """Return line integrals, ``-log(transmission)``, as ``(view, column)`` or ``(view, row, column)``.

    Pixels at zero or below are interpolated, with a warning.
    """
    return _reported(views_of("transmission", transmission, stored=True), None, None, log=True)


def hardening_factors(coefficients: Sequence[float]) -> np.ndarray:
    """Return a caller's coefficients, checked."""
    factors = checks.frozen_array("coefficients", coefficients)
    if factors.ndim != 1 or not factors.any():
        raise ValueError(
            f"coefficients must list the factors on y, y² and so on, such as [1, 0.1], not {coefficients!r}"
        )
    return factors


def correct_hardening(y: ArrayLike, coefficients: Sequence[float]) -> Array:
    """Return ``c[0] y + c[1] y² + ...`` of line integrals, ``(view, column)`` or ``(view, row, column)``.

    ``[1, 0.1]`` is a mild correction of cupping.
    """
    factors = hardening_factors(coefficients)
    views = views_of("y", y)
    return views.result(kernels_of(views.backend).polynomial(views.values, views.backend.asarray(factors)))
