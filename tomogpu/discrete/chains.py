"""Drawing images that all fit a scan. Each chain alternates a data step, added noise and a smoothed threshold."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tomogpu.backends import Array
from tomogpu.discrete.anneal import Estimate
from tomogpu.discrete.data_step import Copies, DataStep
from tomogpu.discrete.levels import midpoints
from tomogpu.discrete.pyramid import Tier

# A data step takes so many iterations, and the last one more. It trusts an image to this share of a gap.
_ITERATIONS, _LAST_ITERATIONS, _TRUST = 2, 6, 0.6
# The least noise that a ray is taken to have, in voxels; and the heat at the end, in gaps between levels.
_LEAST_NOISE, _COLD = 0.3, 0.15
# The share of its earlier data steps that a chain with memory repeats, and the share of each new one that it adds.
_KEPT, _GAINED = 0.9, 0.5
# So many voxels go through the kernels at once.
_BATCH = 2**19


class Schedule(NamedTuple):
    """How chains are cooled. From a `heat` over about 2 they forget their start, and need `memory` to settle."""

    chains: int
    steps: int
    heat: float
    memory: bool


class Chains:
    """Images on one tier, with the levels and the response of an estimate, from which they start."""

    def __init__(self, tier: Tier, estimate: Estimate, schedule: Schedule, random: np.random.Generator) -> None:
        system, self._backend, self._random = tier.system, tier.system.A.backend, random
        self._schedule, self._levels, xp = schedule, estimate.levels, self._backend.xp
        self._count = math.gcd(schedule.chains, 1 << int(math.log2(max(_BATCH / estimate.x.size, 1))))
        self._A = A = Copies(system.A, self._count)  # type: ignore[arg-type]
        paths, gap = estimate.response.paths(system), np.diff(estimate.levels).mean()
        left = system.size(paths - system.A.forward(estimate.x)) / math.sqrt(paths.size)
        size = max(math.prod(A.x_shape), math.prod(A.y_shape))
        self._noise = self._backend.asarray(random.standard_normal(size + size // 4 + 1, np.float32))
        weights = None if system.weights is None else A.projections(system.weights)
        self._scatter = np.float32(left) / (1 if weights is None else xp.sqrt(weights + (weights == 0)))
        self._y, self._start = A.projections(paths), A.volumes(estimate.x)
        self._free = None if tier.free is None else A.volumes(tier.free)
        self._known = 0 if tier.body is None else A.volumes(tier.held(xp.zeros_like(estimate.x), estimate.levels))
        noise = max(left / gap, _LEAST_NOISE * min(system.A.voxel_size[1:]))
        self._step = DataStep(A, weights, self._free, (noise / _TRUST) ** 2)

    def _drawn(self, shape: tuple[int, ...]) -> Array:
        """Return normal noise: a stretch of a store, as drawing it anew would take longer than all else."""
        first = int(self._random.integers(len(self._noise) - math.prod(shape)))
        return self._noise[first : first + math.prod(shape)].reshape(shape)

    def _blurred(self, x: Array, radius: float) -> Array:
        x = self._backend.blur(x, (0, radius, radius))
        return self._backend.blur(x.reshape(self._count, -1, x[0].size), (0, radius, 0)).reshape(x.shape)

    def _thresholded(self, x: Array, heat: float) -> Array:
        """Return the image that is expected under noise of this `heat`, if boundaries are short."""
        xp, levels, axes = self._backend.xp, self._levels, 2 + (len(x) > self._count)
        radius = max(heat, 0.5) ** (1 / axes) * (1.1 if axes == 2 else 0.8)
        steep = 0.375 / (heat**2 / (4 * np.pi * radius**2) ** (axes / 2) + 0.03)
        out = xp.full(x.shape, np.float32(levels[0]))
        noise = self._drawn(x.shape) * np.float32(heat)
        for k, (middle, gap) in enumerate(zip(midpoints(levels), np.diff(levels), strict=True)):
            across = (x - np.float32(middle)) * np.float32(1 / gap)
            if len(levels) > 2:  # a step across several levels would line each edge with those in between
                xp.clip(across, -0.5 if k else -np.inf, 0.5 if k < len(levels) - 2 else np.inf, out=across)
            across += noise
            self._backend.combine(out, 1.0, gap / 2, 1 + xp.tanh(self._blurred(across, radius) * np.float32(steep)))
        return out if self._free is None else out * self._free + self._known

    def __iter__(self) -> Iterator[Array]:
        """Cool the chains, each with noise of its own on the data, and yield their images."""
        schedule = self._schedule
        for _ in range(schedule.chains // self._count):
            x, y, memory = self._start, self._y + self._drawn(self._A.y_shape) * self._scatter, np.float32(0)
            self._step.forget()
            for heat in np.geomspace(schedule.heat, _COLD, schedule.steps):
                change = self._step(x, y, _ITERATIONS)
                x = self._thresholded(x + change + memory, heat)
                if schedule.memory:
                    memory = np.float32(_KEPT) * memory + np.float32(_GAINED) * change
            yield from (x + self._step(x, y, _LAST_ITERATIONS)).reshape(self._count, -1, *x.shape[1:])
