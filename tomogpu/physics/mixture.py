"""From an image to the share of each material in each voxel."""

from collections.abc import Iterator

import numpy as np

from tomogpu.backends import Array, Backend
from tomogpu.physics.estimate import Estimate
from tomogpu.physics.response import summed


def midpoints(levels: np.ndarray) -> np.ndarray:
    """Return the thresholds halfway between the levels."""
    return (levels[1:] + levels[:-1]) / 2


def _around(backend: Backend, marked: Array) -> Array:
    """Return the share of each voxel's block of 3 by 3 by 3 that is marked."""
    share = marked.astype(np.float32)
    for axis in range(3):
        if share.shape[axis] > 1:
            share = backend.convolve(share, np.full(3, 1 / 3), axis)
    return share


class Mixture:
    """Only a voxel at a boundary is mixed: of its lightest and its densest neighbour.

    Free shares would meet any scan, and so hide wrong labels.
    """

    def __init__(self, backend: Backend, x: Array, levels: np.ndarray, labels: Array | None = None) -> None:
        """The `labels` default to those of the nearest levels."""
        if labels is None:
            labels = backend.classify(x, midpoints(levels).astype(np.float32))
        xp = self._xp = backend.xp
        self.low = xp.zeros_like(labels)
        self.high = xp.zeros_like(labels)
        for label in range(len(levels) - 1):
            denser = _around(backend, labels > label)
            self.low += denser > 0.99
            self.high += denser > 0.01
        bottom, top = (xp.take(backend.asarray(levels), own) for own in (self.low, self.high))
        across = (x - (bottom + top) / 2) / (top - bottom + (self.low == self.high))
        self.part = xp.clip(across + 0.5, 0, 1)
        """The share of the denser one."""

    def share(self, label: int) -> Array:
        """Return one material's share of each voxel."""
        return (self.low == label) * (1 - self.part) + (self.high == label) * self.part

    def evenness(self) -> Array:
        """Return how evenly each voxel is mixed: 1 at half and half, and 0 for a single material."""
        return (self.low != self.high) * (1 - abs(2 * self.part - 1))

    def labels(self) -> Array:
        """Return the material that fills most of each voxel."""
        return self._xp.where(self.part > 0.5, self.high, self.low)


def shares_above(backend: Backend, x: Array, levels: np.ndarray, sharpness: float) -> list[Array]:
    """Return, for each gap between levels, how far each voxel is across it: from 0 to 1, steeper if sharp."""
    return [
        backend.xp.clip((x - np.float32(middle)) * np.float32(sharpness / gap) + np.float32(0.5), 0, 1)
        for middle, gap in zip(midpoints(levels), np.diff(levels), strict=True)
    ]


def _shown_levels(backend: Backend, x: Array, levels: np.ndarray) -> np.ndarray:
    """Return, for each level, the nearest value that the inside of its material reaches."""
    xp = backend.xp
    labels = backend.classify(x, midpoints(levels).astype(np.float32))
    shown = np.minimum(levels, float(x.max()))
    for label in np.flatnonzero(levels):
        inside = _around(backend, labels == label) > 0.99
        least = float(xp.where(inside, x, np.float32(np.inf)).min())
        if np.isfinite(least):
            shown[label] = np.clip(levels[label], least, float((x * inside).max()))
    return shown if np.all(np.diff(shown) > 0) else levels


def undimmed(backend: Backend, x: Array, levels: np.ndarray) -> Array:
    """Return an image in which the inside of each material reaches its level.

    TV dims a small inclusion. Cut at its true level it would shrink, be fitted a denser one, and so on to nothing.
    """
    shown = _shown_levels(backend, x, levels)
    return x + summed(np.diff(levels - shown), shares_above(backend, x, shown, 1))


def contents(backend: Backend, estimate: Estimate, sharpness: float | None) -> Iterator[tuple[Array, np.ndarray]]:
    """Yield an image of each of the response's materials, and how much of that material each label holds.

    Without a `sharpness` they are those of the `Mixture`. With one, grey voxels stay mixed wherever they are, as
    befits an image that the views leave open.
    """
    x, levels = estimate.x, estimate.levels
    count = len(levels)
    if sharpness is None:
        share = Mixture(backend, x, levels).share
    else:
        above = [1, *shares_above(backend, x, levels, sharpness), 0]

        def share(label: int) -> Array:
            return above[label] - above[label + 1]

    if estimate.lumped:
        yield sum(float(level) * share(label) for label, level in enumerate(levels) if level), levels
    else:
        yield from ((share(label), np.eye(count)[label]) for label in range(count - len(estimate.response.thin), count))
