"""Whether a result is right. Each check returns the relative error, or raises an AssertionError."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import Problem
from benchmarks.truth import Truth


class Limits(NamedTuple):
    error: float
    """Of the root mean square."""
    gain: float
    """Of the factor that fits best, which no noise or moiré explains."""


CLOSE = Limits(0.04, 0.015)
UNCONVERGED = Limits(0.5, 0.4)
"""For a few passes of an iterative method."""
STREAKED = Limits(np.inf, 0.015)
"""For FBP from few views."""


def on_host(array: Any) -> np.ndarray:
    return array.get() if hasattr(array, "get") else np.asarray(array)


def compared(found: Any, expected: Any, limits: Limits, what: str = "the truth") -> float:
    found, expected = (on_host(each).astype(float).ravel() for each in (found, expected))
    assert np.isfinite(found).all(), "the result holds NaN or infinity"
    error = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    gain = float(found @ expected / (expected @ expected))
    assert error <= limits.error, f"the result is {error:.2%} off {what}"
    assert abs(gain - 1) <= limits.gain, f"the result is {gain:.4f} times {what}"
    return error


def _eased(limits: Limits, problem: Problem) -> Limits:
    """Few voxels hold the blobs less well."""
    return Limits(*(limit * max(1, 64 / problem.size) ** 2 for limit in limits)) if limits == CLOSE else limits


def _check_shape(result: Any, shape: tuple[int, ...]) -> None:
    assert result.shape == shape, f"the result has the shape {result.shape}, not {shape}"


def _some(count: int) -> slice:
    return slice(None, None, count // 32 | 1)


def projections(problem: Problem, truth: Truth, y: Any) -> float:
    _check_shape(y, truth.projections.shape)
    views = _some(len(y))
    return compared(y[views], truth.projections[views], _eased(CLOSE, problem))


def adjoint(problem: Problem, truth: Truth, x: Any) -> float:
    _check_shape(x, problem.grid.shape)
    index, expected = truth.adjoint_at_probes()
    return compared(x[index], expected, _eased(CLOSE, problem))


def volume(problem: Problem, truth: Truth, x: Any, limits: Limits = CLOSE, blocks: int = 1) -> float:
    """Compare some slices within the field of view. Against noise, take the means of `blocks` of pixels each way."""
    _check_shape(x, problem.grid.shape)
    size = problem.size // blocks
    seen = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < 0.45 * size

    def means(image: Any) -> np.ndarray:
        return on_host(image)[: size * blocks, : size * blocks].reshape(size, blocks, size, -1).mean(axis=(1, 3))[seen]

    slices = range(problem.slices)[:: problem.slices // 8 | 1]
    found = [means(x[z] if len(x.shape) == 3 else x) for z in slices]
    return compared(found, [means(truth.slice_at(z)) for z in slices], _eased(limits, problem))
