"""ART's sweep over one view. Each ray's update depends on the last, so it is one scalar loop."""

import math

import numpy as np

from tomogpu.backends.cpu.interpolation import within
from tomogpu.backends.cpu.jit import inline, kernel

# The first and the last of `iterative.art`'s three weightings.
LINEAR, BINARY = 0, 2


@inline
def _add_ray(
    ray: np.ndarray,
    axis: int,
    shape: tuple[int, ...],
    sides: np.ndarray,
    model: int,
    factor: float,
    voxels: np.ndarray,
    weights: np.ndarray,
    count: int,
) -> int:
    """Append a ray's voxels and weights. `ray` is a point and a direction; its main `axis` is given."""
    strides = (shape[1] * shape[2], shape[2], 1)
    a, b = (1, 2) if axis == 0 else (3 - axis, 0)
    da, db = ray[3 + a] / ray[3 + axis], ray[3 + b] / ray[3 + axis]
    a0, b0 = ray[a] - da * ray[axis], ray[b] - db * ray[axis]
    length = factor * math.sqrt(sides[axis] ** 2 + (da * sides[a]) ** 2 + (db * sides[b]) ** 2)
    j0, j1 = within(a0, da, -1, shape[a], 0, shape[axis])
    j0, j1 = within(b0, db, -1, shape[b], j0, j1)
    first, chord = count, 0.0
    for j in range(j0, j1):
        i, k = math.floor(a0 + da * j), math.floor(b0 + db * j)
        p, q = a0 + da * j - i, b0 + db * j - k
        if model != LINEAR:
            # Within one plane of pixels the ray moves across by |da|: this much of it is in the far pixel.
            p = min(max((p - 0.5) / max(abs(da), 1e-6) + 0.5, 0.0), 1.0)
        for di in range(2):
            for dk in range(2):
                weight = (p if di else 1 - p) * (q if dk else 1 - q)
                if weight > 1e-7 and 0 <= i + di < shape[a] and 0 <= k + dk < shape[b]:
                    voxels[count] = j * strides[axis] + (i + di) * strides[a] + (k + dk) * strides[b]
                    weights[count] = weight * length
                    chord += weight * length
                    count += 1
    if model == BINARY:
        for n in range(first, count):
            weights[n] = chord / (count - first)
    return count


@kernel
def sweep(
    x: np.ndarray,
    free: np.ndarray,
    y: np.ndarray,
    rates: np.ndarray,
    order: np.ndarray,
    rays: np.ndarray,
    axes: np.ndarray,
    mix: tuple[np.ndarray, np.ndarray],
    sides: np.ndarray,
    model: int,
    bounds: tuple[float, float],
    row: np.ndarray,
) -> None:
    """Project `x` onto each pixel's equation in turn. A pixel is the mean of the rays that `mix` names.

    `row` is a volume of zeros, in which those rays' weights are merged; it is zero again afterwards.
    """
    columns, flat = y.shape[1], x.ravel()
    per_column = rays.shape[1] // columns
    voxels = np.empty(4 * max(x.shape[0], x.shape[1], x.shape[2]) * per_column * len(mix[0]), np.int64)
    weights = np.empty(len(voxels))
    # A ray that barely clips the grid would turn its noise into a huge update.
    least = 1e-4 * sides.min() ** 2
    for pixel in order:
        r, c = divmod(pixel, columns)
        count = 0
        for tap in range(len(mix[0])):
            for k in range(c * per_column, (c + 1) * per_column):
                cast, factor = mix[0][tap, r], mix[1][tap, r] / per_column
                if factor > 0:
                    count = _add_ray(
                        rays[cast, k], axes[cast, k], x.shape, sides, model, factor, voxels, weights, count
                    )
        misfit, norm = np.float64(y[r, c]), 0.0
        for n in range(count):
            misfit -= weights[n] * flat[voxels[n]]
            row[voxels[n]] += weights[n] if not len(free) or free[voxels[n]] else 0
        for n in range(count):
            norm += weights[n] * row[voxels[n]]
        step = rates[r, c] * misfit / max(norm, least)
        for voxel in voxels[:count]:
            if row[voxel]:
                flat[voxel] = min(max(flat[voxel] + step * row[voxel], bounds[0]), bounds[1])
                row[voxel] = 0
