"""The two fused steps of total variation. A task owns some lines of voxels."""

import numpy as np

from tomogpu.backends.cpu.jit import inline, kernel
from tomogpu.backends.cpu.scratch import aligned, clear

_F = np.float32


@inline
def _add_difference(component: np.ndarray, ahead: np.ndarray, own: np.ndarray, step: float) -> None:
    for i in range(len(ahead)):
        component[i] += step * (ahead[i] - own[i])


@kernel
def dual(
    x: np.ndarray, field: np.ndarray, steps: np.ndarray, limit: float, isotropic: bool, first: int, stop: int
) -> None:
    """See `Backend.tv_dual`."""
    nz, ny, nx = x.shape
    bound, flat = _F(limit), aligned(nx)
    for line in range(first, stop):
        z, y = divmod(line, ny)
        own, a, b, c = x[z, y], field[0, z, y] if nz > 1 else flat, field[-2, z, y], field[-1, z, y]
        _add_difference(a, x[min(z + 1, nz - 1), y], own, steps[0])
        _add_difference(b, x[z, min(y + 1, ny - 1)], own, steps[1])
        _add_difference(c, own[1:], own, steps[2])
        if isotropic:
            for i in range(nx):
                length = np.sqrt(a[i] * a[i] + b[i] * b[i] + c[i] * c[i])
                shrink = bound / length if length > bound else _F(1)
                a[i], b[i], c[i] = a[i] * shrink, b[i] * shrink, c[i] * shrink
        else:
            for component in (a, b, c):
                for i in range(nx):
                    value = component[i] if component[i] < bound else bound
                    component[i] = value if value > -bound else -bound


@kernel
def primal(
    x: np.ndarray,
    field: np.ndarray,
    scales: np.ndarray,
    push: np.ndarray,
    pull: np.ndarray,
    change: np.ndarray,
    numbers: np.ndarray,
    free: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """See `Backend.tv_primal`. `numbers` is (ahead, step, low, high). An empty `free` frees all."""
    nz, ny, nx = x.shape
    ahead, step, low, high = numbers[0], numbers[1], numbers[2], numbers[3]
    divergence, moved, nothing = aligned(nx), aligned(nx), aligned(nx)
    for line in range(first, stop):
        z, y = divmod(line, ny)
        across = field[-1, z, y]
        clear(divergence)
        divergence[0] = scales[2] * across[0]
        _add_difference(divergence[1:], across[1:], across, scales[2])
        _add_difference(divergence, field[-2, z, y], field[-2, z, y - 1] if y else nothing, scales[1])
        if nz > 1:
            _add_difference(divergence, field[0, z, y], field[0, z - 1, y] if z else nothing, scales[0])
        own, pushed, pulled, changed = x[z, y], push[z, y], pull[z, y], change[z, y]
        for i in range(nx):
            pulled[i] += changed[i]
            value = own[i] + step * (pulled[i] + ahead * changed[i] + _F(2) * divergence[i] - pushed[i])
            pushed[i] = divergence[i]
            moved[i] = low if value < low else high if value > high else value
        allowed = free[line * nx : (line + 1) * nx]
        for i in range(nx):
            own[i] = moved[i] if not len(allowed) or allowed[i] else own[i]
