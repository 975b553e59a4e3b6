"""Measures of a reconstruction's quality. Each takes NumPy or CuPy arrays, and returns a float."""

import numpy as np
from numpy.typing import ArrayLike

from tomogpu.common import checks
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import Projector, checked

__all__ = ["l1", "linf", "mcc", "misclassified", "projection_error", "relative_error", "rmse", "ssim"]


def _pair(x: ArrayLike, truth: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a = checks.frozen_array("x", x)
    b = checks.frozen_array("truth", truth)
    if a.shape != b.shape or not a.size:
        raise ValueError(f"x and truth must have the same shape and not be empty, but are {a.shape} and {b.shape}")
    return a, b


def rmse(x: ArrayLike, truth: ArrayLike) -> float:
    """Return the root of the mean squared difference, in the images' unit."""
    from skimage.metrics import mean_squared_error

    return float(np.sqrt(mean_squared_error(*_pair(x, truth))))


def relative_error(x: ArrayLike, truth: ArrayLike) -> float:
    """Return ``‖x - truth‖ / ‖truth‖``."""
    from skimage.metrics import normalized_root_mse

    a, b = _pair(x, truth)
    if not b.any():
        raise ValueError("truth is all zero, so no error is relative to it; use rmse")
    return float(normalized_root_mse(b, a))


def l1(x: ArrayLike, truth: ArrayLike) -> float:
    """Return the sum of the absolute differences, in the images' unit."""
    return float(np.abs(np.subtract(*_pair(x, truth))).sum())


def linf(x: ArrayLike, truth: ArrayLike) -> float:
    """Return the largest absolute difference, in the images' unit."""
    return float(np.abs(np.subtract(*_pair(x, truth))).max())


def ssim(x: ArrayLike, truth: ArrayLike) -> float:
    """Return the structural similarity, at most 1, over the range of `truth`.

    It uses the Gaussian window of Wang and others (2004), which needs 11 samples along each axis. For a
    thinner stack it is the mean over the slices.
    """
    from skimage.metrics import structural_similarity

    a, b = map(np.squeeze, _pair(x, truth))
    if min(a.shape[-2:], default=0) < 11 or not np.ptp(b):
        raise ValueError(f"ssim needs 11 samples along each axis and a truth that varies, but it is {b.shape}")
    return float(
        structural_similarity(
            a,
            b,
            data_range=np.ptp(b),
            gaussian_weights=True,
            use_sample_covariance=False,
            channel_axis=0 if a.ndim == 3 and len(a) < 11 else None,
        )
    )


def projection_error(A: Projector, x: ArrayLike, y: ArrayLike) -> float:
    """Return the root of the mean of ``(A x - y)²``, in the unit of the line integrals `y`.

    `x` has the projector's `volume_shape`, and `y` its `projection_shape`.
    """
    return rmse(checked(A).forward(x), binding_of(A).projections("y", y).reshape(A.projection_shape))


def _labels(x: ArrayLike, truth: ArrayLike) -> tuple[np.ndarray, np.ndarray, int]:
    """Number the classes of `truth`, and give each value of `x` the nearest one."""
    a, b = _pair(x, truth)
    classes, known = np.unique(b, return_inverse=True)
    if len(classes) > 255:
        raise ValueError(f"truth must hold a few labels or levels, but has {len(classes)} different values")
    labels = np.all(a == np.round(a)) and np.array_equal(classes, np.arange(len(classes)))
    if labels or len(classes) == 1:  # then a value that the truth lacks is wrong
        classes = np.union1d(classes, a)
        known = np.searchsorted(classes, b)
    return np.searchsorted((classes[1:] + classes[:-1]) / 2, a).ravel(), known.ravel(), len(classes)


def misclassified(x: ArrayLike, truth: ArrayLike) -> float:
    """Return the share, from 0 to 1, of voxels in the wrong class.

    A value of `x` counts as the nearest level in `truth`. But if `x` holds whole numbers and `truth`
    holds 0, 1, 2 and so on, both are labels, and must be equal.
    """
    found, known, _ = _labels(x, truth)
    return float(np.mean(found != known))


def mcc(x: ArrayLike, truth: ArrayLike) -> float:
    """Return Matthews' correlation, from -1 to 1, for any number of classes; 0 if either has only one.

    The arrays are taken as by `misclassified`.
    """
    found, known, classes = _labels(x, truth)
    p, t = (np.bincount(labels, minlength=classes) / labels.size for labels in (found, known))
    spread = (1 - p @ p) * (1 - t @ t)
    return float((np.mean(found == known) - p @ t) / np.sqrt(spread)) if spread > 0 else 0.0
