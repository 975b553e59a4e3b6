"""A step of total variation, in one pass over the memory, in whatever order the axes lie there.

A voxel's field is renewed from the voxels ahead of it, which have not moved yet. Then it moves by the field behind
it, which is new. A task owns a slab of planes, and is given its two rims: the new field across the plane behind it,
and the old voxels of the plane ahead.
"""

from typing import Any

import numpy as np

from tomogpu.backends.base import Step, Variation
from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.comparisons import if_below
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.tails import delayed, load_some, load_some_bytes, store_some
from tomogpu.backends.cpu.vector import address, clip, fma, leading, root, splat
from tomogpu.common.machine import thread_count
from tomogpu.common.threads import spread

_Array = tuple[np.ndarray, int, int]
"""Its memory, and the floats from one plane to the next, and from one line to the next."""
# A slab of fewer voxels does not repay a thread.
_LEAST = 2**18
_ALL = np.empty(0, np.uint8)


@inline
def _line(array: _Array, plane: int, line: int) -> Any:
    return address(array[0], plane * array[1] + line * array[2])


@inline
def _shrunk(a: Any, b: Any, c: Any, limit: float, isotropic: bool) -> tuple[Any, Any, Any]:
    if not isotropic:
        return clip(a, -limit, limit), clip(b, -limit, limit), clip(c, -limit, limit)
    length = root(a * a + b * b + c * c)
    share = if_below(limit, length, limit / length, 1)
    return a * share, b * share, c * share


@kernel
def _slabs(
    arrays: tuple[_Array, ...],
    free: np.ndarray,
    edges: np.ndarray,
    rims: np.ndarray,
    numbers: np.ndarray,
    isotropic: bool,
    moves: bool,
    first: int,
    stop: int,
) -> None:
    """Take the step; or, unless it `moves`, only note the rims between each slab and the next."""
    volume, outers, middles, inners, pushes, pulls, changes = arrays
    (_, _, lines, places), steps, scales = rims.shape, numbers[:3], numbers[3:6]
    limit, lead, pace, low, high = numbers[6], numbers[7], numbers[8], numbers[9], numbers[10]
    for slab in range(first, stop):
        begin, last = edges[slab], edges[slab + 1] - 1
        for p in range(begin if moves else last, last + 1):
            for j in range(lines):
                rim, size = (2 * slab * lines + j) * places, lines * places
                x, beside = _line(volume, p, j), _line(volume, p, min(j + 1, lines - 1))
                ahead = address(rims, rim + size) if moves and p == last else _line(volume, p + 1, j)
                behind = address(rims, rim) if p == begin else _line(outers, p - 1, j)
                outer, middle, inner = _line(outers, p, j), _line(middles, p, j), _line(inners, p, j)
                push, pull, change = _line(pushes, p, j), _line(pulls, p, j), _line(changes, p, j)
                before = splat(0)
                for i in range(0, places, LANES):
                    n = places - i
                    value, following = load_some(x, i, n), load_some(ahead, i, n)
                    a = fma(following - value, steps[0], load_some(outer, i, n))
                    b = fma(load_some(beside, i, n) - value, steps[1], load_some(middle, i, n if lines > 1 else 0))
                    c = fma(leading(load_some(x, i + 1, n - 1) - value, n - 1), steps[2], load_some(inner, i, n))
                    a, b, c = _shrunk(a, b, c, limit, isotropic)
                    if not moves:
                        store_some(rims, rim + size + i, following, n)
                        store_some(rims, rim + 2 * size + i, a, n)
                        continue
                    divergence = (c - delayed(before, c)) * scales[2]
                    if lines > 1:
                        divergence += (b - load_some(middle, i - middles[2], n if j else 0)) * scales[1]
                        store_some(middle, i, b, n)
                    divergence += (a - load_some(behind, i, n)) * scales[0]
                    changed = load_some(change, i, n)
                    pulled, before = load_some(pull, i, n) + changed, c
                    moved = fma(fma(changed, lead, pulled) + 2 * divergence - load_some(push, i, n), pace, value)
                    moved = if_below(moved, low, low, if_below(high, moved, high, moved))
                    if len(free):
                        moved = if_below(0, load_some_bytes(free, (p * lines + j) * places + i, n), moved, value)
                    store_some(x, i, moved, n)
                    store_some(outer, i, a, n)
                    store_some(inner, i, c, n)
                    store_some(push, i, divergence, n)
                    store_some(pull, i, pulled, n)


def _described(array: np.ndarray) -> _Array:
    assert array.shape[2] == 1 or array.strides[2] == 4, "all arrays must have their axes in the same order"
    return layout.flat(array), array.strides[0] // 4, array.strides[1] // 4


def _given(x: np.ndarray, field: np.ndarray, forces: Any, settings: Variation, order: list[int]) -> tuple[Any, ...]:
    """Return the arrays and the numbers, with the axes in this order. A single slice has no field along z."""
    components = [field[max(axis - 3, -len(field))] for axis in order]
    arrays = tuple(_described(array.transpose(order)) for array in (x, *components, *forces))
    numbers = [*settings.steps[order], *settings.scales[order], settings.limit, *settings.numbers]
    return arrays, np.array(numbers, np.float32)


def rims_between(x: np.ndarray, field: np.ndarray, settings: Variation) -> np.ndarray:
    """Given two neighbouring slices, return the rim ahead of the first, and that behind the second."""
    (arrays, numbers), rims = _given(x, field, (x, x, x), settings, [0, 1, 2]), layout.zeros(2, 2, *x.shape[1:])
    _slabs(arrays, _ALL, np.arange(3), rims, numbers, settings.isotropic, False, 0, 1)
    return np.stack([rims[0, 1], rims[1, 0]])


def step(
    x: np.ndarray,
    field: np.ndarray,
    forces: tuple[np.ndarray, ...],
    settings: Variation,
    free: np.ndarray | None,
    behind: np.ndarray | None = None,
    ahead: np.ndarray | None = None,
) -> Step:
    """See `Backend.tv_step`. Where `x` is a slab of a larger volume, it has a rim `behind` or `ahead`."""
    order = [1, 0, 2] if len(field) == 2 else [1, 2, 0] if isinstance(x, layout.Laid) else [0, 1, 2]
    (arrays, numbers), (planes, *shape) = _given(x, field, forces, settings, order), x.transpose(order).shape
    count = max(min(thread_count(), planes // 8, x.size // _LEAST), 1)
    edges, rims = np.arange(count + 1) * planes // count, layout.zeros(count, 2, *shape)
    rims[0, 0], last = 0 if behind is None else behind, x.transpose(order)[-1] if ahead is None else ahead
    allowed = _ALL if free is None else free.transpose(order).ravel().view(np.uint8)
    given = arrays, allowed, edges, rims, numbers, settings.isotropic

    def take() -> None:
        rims[-1, 1] = last
        if count > 1:
            spread(_slabs, count - 1, 4 * rims.size, *given, False)
        spread(_slabs, count, 4 * x.size, *given, True)

    return take
