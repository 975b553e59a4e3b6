"""The materials' levels: as the caller gives them, and fitted to the projections."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.common import checks

MAX_LEVELS = 255
MAX_ESTIMATED = 8


def parse(levels: Any) -> tuple[int, np.ndarray | None]:
    """Return the number of materials and, if they are given, their values, sorted."""
    if isinstance(levels, int | np.integer):
        if not 2 <= levels <= MAX_ESTIMATED:
            raise ValueError(f"a count of levels must be 2 to {MAX_ESTIMATED}, the background included, not {levels}")
        return int(levels), None
    values = checks.frozen_array("levels", levels)
    if values.ndim != 1 or not 2 <= len(values) <= MAX_LEVELS:
        raise ValueError(
            f"levels must be a count, or list 2 to {MAX_LEVELS} values, the background's included, "
            f"such as [0, 1], not {levels!r}"
        )
    values = np.sort(values).astype(np.float32)
    if np.any(np.diff(values) == 0):
        raise ValueError(f"levels must differ from one another, not {levels!r}")
    return len(values), values


def least_squares(
    backend: Backend, columns: Sequence[Array], y: Array, weights: Array | None, prior: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the factors on `columns` that best give `y`, and the weighted norm that is left.

    What the columns cannot decide, such as the level of an absent material, stays at `prior`.
    """
    every = [*columns, y]
    weighted = every if weights is None else [column * weights for column in every]
    gram = np.zeros((len(every),) * 2)
    for i, j in zip(*np.triu_indices(len(every)), strict=True):
        gram[i, j] = gram[j, i] = float(backend.dot(every[i], weighted[j]))
    normal, moments = gram[:-1, :-1], gram[:-1, -1]
    size = np.sqrt(np.diag(normal)) + (np.diag(normal) == 0)
    change = np.linalg.lstsq(normal / np.outer(size, size), (moments - normal @ prior) / size, rcond=1e-9)[0]
    factors = prior + change / size
    return factors, float(np.sqrt(max(gram[-1, -1] - 2 * factors @ moments + factors @ normal @ factors, 0)))


def in_order(levels: np.ndarray) -> bool:
    """Say whether the levels ascend."""
    return bool(np.all(np.diff(levels.astype(np.float32)) > 0))
