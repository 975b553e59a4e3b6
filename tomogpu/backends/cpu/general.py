"""The matched pair for any pose of a flat detector. The lanes hold consecutive planes of one ray."""

import math

import numpy as np

from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.interpolation import within
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.vector import (
    fma,
    gather_pairs,
    lane_numbers,
    leading,
    scatter_pairs,
    smaller,
    splat,
    to_floats,
    total,
    truncate,
)
from tomogpu.common.threads import spread
from tomogpu.geometry.rays import TIE, Rays, main_axis

_STRIP = 32
# For each main axis, the order of the volume's axes in the kernel's copy of it.
_ORDERS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
_PAD = 2


@inline
def _trace(
    volume: np.ndarray, a: float, da: float, b: float, db: float, j0: int, j1: int, value: float, adjoint: bool
) -> float:
    """Sum the planes ``j0:j1`` at ``(a + da j, b + db j)`` or, in the adjoint, add `value` there."""
    line = volume.shape[2]
    plane = volume.shape[1] * line
    sums = splat(0)
    for j in range(j0, j1, LANES):
        # Lanes past the end repeat the last plane, with no weight.
        steps = smaller(to_floats(lane_numbers()), j1 - 1 - j)
        # Counted from a corner near the ray, the positions are small and positive.
        a0, b0 = math.floor(a + da * j) - LANES, math.floor(b + db * j) - LANES
        p, q = fma(steps, da, a + da * j - a0), fma(steps, db, b + db * j - b0)
        ip, iq = truncate(p), truncate(q)
        p, q = p - to_floats(ip), q - to_floats(iq)
        at, index = j * plane + (a0 + _PAD) * line + b0 + _PAD, truncate(steps) * plane + ip * line + iq
        if adjoint:
            weight = leading(splat(value), j1 - j)
            far = weight * p
            near = weight - far
            scatter_pairs(volume, at, index, (near - near * q, near * q))
            scatter_pairs(volume, at + line, index, (far - far * q, far * q))
        else:
            v00, v01 = gather_pairs(volume, at, index)
            v10, v11 = gather_pairs(volume, at + line, index)
            near, far = fma(q, v01 - v00, v00), fma(q, v11 - v10, v10)
            sums += leading(fma(p, far - near, near), j1 - j)
    return total(sums)


@kernel
def _sweep(
    volume: np.ndarray,
    y: np.ndarray,
    pixels: np.ndarray,
    order: tuple[int, int, int],
    sides: np.ndarray,
    adjoint: bool,
    first: int,
    stop: int,
) -> None:
    """Project the rays whose main axis is ``order[0]``. A task owns views or, in the adjoint, strips."""
    main, across, inner = order
    planes, tall, wide = len(volume), volume.shape[1] - 2 * _PAD, volume.shape[2] - 2 * _PAD
    v0, v1, s0, s1 = (0, len(y), first, stop) if adjoint else (first, stop, 0, -(-planes // _STRIP))
    ray = np.empty(6)
    for strip in range(s0 * _STRIP, s1 * _STRIP, _STRIP):
        for view in range(v0, v1):
            pixel = pixels[view]
            for row in range(y.shape[1]):
                for column in range(y.shape[2]):
                    for i in range(3):
                        ray[i] = pixel[0, i] + row * pixel[1, i] + column * pixel[2, i]
                        ray[3 + i] = pixel[3, i] + row * pixel[4, i] + column * pixel[5, i]
                    dz, dy, dx = abs(ray[3]), abs(ray[4]), abs(ray[5])
                    if main != (0 if dz > TIE * max(dy, dx) else 2 if dx > TIE * dy else 1):
                        continue
                    da, db = ray[3 + across] / ray[3 + main], ray[3 + inner] / ray[3 + main]
                    a, b = ray[across] - da * ray[main], ray[inner] - db * ray[main]
                    j0, j1 = within(a, da, -1, tall, strip, min(strip + _STRIP, planes))
                    j0, j1 = within(b, db, -1, wide, j0, j1)
                    if j0 == j1:
                        continue
                    length = math.sqrt(sides[main] ** 2 + (da * sides[across]) ** 2 + (db * sides[inner]) ** 2)
                    if adjoint:
                        _trace(volume, a, da, b, db, j0, j1, y[view, row, column] * length, True)
                    else:
                        y[view, row, column] += length * _trace(volume, a, da, b, db, j0, j1, 0.0, False)


class GeneralPair:
    """Strongly rolled or tilted detectors, and rays steeper than the voxels' diagonal."""

    def __init__(self, rays: Rays) -> None:
        self._rays = rays
        largest = math.prod(n + 2 * _PAD for n in sorted(rays.shape)[1:])
        if largest * LANES >= 2**31:
            raise ValueError(
                f"with a tilted detector, a plane of the grid {rays.shape} may hold at most "
                f"{2**31 // LANES} voxels; project it in parts"
            )
        views = range(rays.poses.shape[0])
        self._axes = sorted({int(a) for v in views for a in np.unique(main_axis(rays.poses.subset([v]).lines()[1]))})

    def _run(self, x: np.ndarray, y: np.ndarray, adjoint: bool) -> None:
        sides = np.array(self._rays.voxel_size)
        for order in (_ORDERS[axis] for axis in self._axes):
            turned = x.transpose(order)
            volume = layout.zeros(len(turned), *(n + 2 * _PAD for n in turned.shape[1:]))
            inner = volume[:, _PAD:-_PAD, _PAD:-_PAD]
            if not adjoint:
                inner[...] = turned
            tasks = -(-len(volume) // _STRIP) if adjoint else len(y)
            spread(_sweep, tasks, 4 * x.size * len(y), volume, y, self._rays.pixels, order, sides, adjoint)
            if adjoint:
                turned += inner

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        self._run(x, out, adjoint=False)

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        self._run(out, np.require(y, requirements="W"), adjoint=True)
