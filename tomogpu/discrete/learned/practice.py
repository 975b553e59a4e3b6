"""Simulated scans of known parts, with the faults of measured ones, for a prior to learn from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from tomogpu.discrete.data_step import Copies
from tomogpu.discrete.learned.loop import Loop, Rays
from tomogpu.discrete.learned.shapes import Random, field, log_uniform
from tomogpu.discrete.learned.tensors import torch

FINER = 2
"""Parts are drawn and projected on so many voxels to one of the frame's, so that its own model is never exact."""
# The most by which the logarithm of a ray's variance grows from air to the densest ray.
_GROWTH = 2.0
# The spread of what measured scans add, in voxels: to each column, to each view, and as a smooth background.
_COLUMNS, _VIEWS, _BACKGROUND = 0.04, 0.03, 0.08
# The spread of the error in the density, as a share, and of that in an inner level, as a share of a gap.
_DENSITY, _INNER = 0.006, 0.03
# The spread of the logarithm of each gap between levels, at the start of a loop that must find them.
_OPEN_GAPS = 0.2
# An outline's solid rim, and the spread of its error, in the frame's voxels.
_RIM, _OUTLINE_ERROR = 1.2, 0.12


class Part(NamedTuple):
    """Labels that are `FINER` than a frame, their levels, and whether the outline is given away."""

    labels: np.ndarray
    levels: np.ndarray
    outlined: bool


class Lesson(NamedTuple):
    """A loop, and the true share of each label in each voxel of its images."""

    loop: Loop
    truth: torch.Tensor
    fits_levels: bool


def _coarse(images: np.ndarray) -> Any:
    return np.mean([images[..., j::FINER, k::FINER] for j, k in np.ndindex(FINER, FINER)], axis=0, dtype=np.float32)


def _hints(random: Random, labels: np.ndarray) -> np.ndarray:
    """Return what a fitted outline says. Often it is vague where no ray grazes it, which is at the top and bottom."""
    body, width = scipy.ndimage.binary_fill_holes(labels), len(labels)
    depth = scipy.ndimage.distance_transform_edt(body) - scipy.ndimage.distance_transform_edt(~body)
    depth = (depth - 0.5 * np.sign(depth)) / FINER + _OUTLINE_ERROR * field(random, width, 1)
    unseen = np.linspace(-1, 1, width)[:, None] ** 2 * (log_uniform(random, 0.3, 8) if random.random() < 0.3 else 0)
    depth += 0.3 * unseen * field(random, width, 1)
    known = (depth < -unseen) | ((depth < _RIM) & (unseen < 3))
    return _coarse(known * np.clip(2 * FINER * depth, -1, 1))


class Practice:
    """Makes lessons of `parts`, at a noise between the two in `noise`. In a share of them, the levels are `open`."""

    def __init__(self, rays: Rays, parts: Callable[[Random], Part], noise: tuple[float, float], open: float) -> None:
        self._rays, self._parts, self._noise, self._open = rays, parts, noise, open
        self._fine = Copies(rays.frame.projection(FINER), rays.A.count)

    def _measured(self, random: Random, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return exact paths as a scan gives them, with their weights and noise."""
        views, count, columns = paths.shape

        def each(spread: float, *shape: int) -> np.ndarray:
            """Some scans have none of a fault, and some have much."""
            return spread * random.uniform(0, 2, (count, 1)) * random.normal(size=shape or (count, 1))

        paths = paths + random.uniform(0, 0.06, (count, 1)) * scipy.ndimage.correlate1d(paths, [1, -2, 1], axis=2)
        depth, across = paths / paths.max(axis=(0, 2), keepdims=True).clip(1), np.linspace(-1, 1, columns)
        weights = np.exp(-random.uniform(0, _GROWTH, (count, 1)) * depth)
        weights /= weights.mean(axis=(0, 2), keepdims=True)
        noise = log_uniform(random, *self._noise)
        paths = paths * (1 + each(_DENSITY) + each(_DENSITY) * (depth - 0.7) + each(_DENSITY / 12, views, count, 1))
        paths += each(_COLUMNS, count, columns) + each(_VIEWS, views, count, 1) + each(_BACKGROUND) * (across + each(1))
        paths += noise * random.uniform(0.8, 1.25, (count, 1)) * random.normal(size=paths.shape) / np.sqrt(weights)
        return paths, weights, noise

    def lesson(self, random: Random) -> Lesson:
        """Return some parts, scanned."""
        backend, parts = self._fine.backend, [self._parts(random) for _ in range(self._fine.count)]
        labels, levels = np.array([part.labels for part in parts]), np.array([part.levels for part in parts])
        labels *= np.kron(self._rays.frame.disc, np.ones((FINER, FINER), bool))
        exact = backend.to_host(self._fine.forward(backend.asarray(np.array([*map(np.take, levels, labels)]))))
        truth = np.stack([_coarse(labels == k) for k in range(levels.shape[1])], axis=1)
        hints = [_hints(random, part.labels) if part.outlined else 0 * truth[0, 0] for part in parts]
        levels[:, 1:-1] += _INNER * np.diff(levels).min() * random.normal(size=levels[:, 1:-1].shape)
        if fits_levels := levels.shape[1] > 2 and random.random() < self._open:
            levels[:, 1:] = np.cumsum(np.diff(levels) * np.exp(random.normal(0, _OPEN_GAPS, levels[:, 1:].shape)), 1)
        loop = Loop(self._rays, *self._measured(random, exact), np.array(hints), levels)
        return Lesson(loop, self._rays.device.tensor(truth), fits_levels)
