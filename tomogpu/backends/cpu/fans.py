"""The transpose for one slice and any flat detector, pixel by pixel, in the tiles of `gathering`.

It also gives the sums of the weights, which SART needs. For the transpose alone, adding rays one by one is as quick.
A view has three padded rows: each ray's value times its length; the pixels across its main axis for a column, over w;
and its length.
"""

from typing import Any

import numpy as np

from tomogpu.backends.cpu.comparisons import if_below
from tomogpu.backends.cpu.gathering import PAD, TALL, WIDE, Moved, Tile, take
from tomogpu.backends.cpu.jit import LANES, inline
from tomogpu.backends.cpu.vector import (
    WINDOW,
    address,
    clip,
    count_positive,
    fma,
    gather_pairs,
    lane_numbers,
    larger,
    magnitude,
    peek_int,
    pick,
    smaller,
    splat,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.geometry.rays import Rays

# Room for the rounding of float32, in columns.
_SLACK = 0.01


def matrices_of(rays: Rays) -> np.ndarray:
    """Return the views' matrices, for the padded columns."""
    return np.array([[1, 0, PAD], [0, 1, 0], [0, 0, 1]]) @ rays.poses.to_pixels()


@inline
def _reach(m: np.ndarray, tile: Tile) -> float:
    """Return the most columns between a pixel of a tile and a ray that touches it."""
    nearest, most = np.inf, 0.0
    for corner in range(4):
        j, i = tile.top + (tile.lines - 1) * (corner // 2), tile.left + (tile.places - 1) * (corner % 2)
        w = m[2, 1] * j + m[2, 2] * i + m[2, 3]
        u = (m[0, 1] * j + m[0, 2] * i + m[0, 3]) / w
        nearest, most = min(nearest, w), max(most, abs(m[0, 1] - u * m[2, 1]), abs(m[0, 2] - u * m[2, 2]))
    return most / (nearest - max(abs(m[2, 1]), abs(m[2, 2])))


@inline
def _near(rows: Any, places: Any, tap: int, windows: int) -> Any:
    """Return ``rows[places + tap]``. The places lie within so many windows, if those are one or two."""
    if windows == 1:
        return pick(rows, 0, places + tap) if WINDOW > LANES else pick(rows, tap, places)
    if windows == 2:
        return if_below(to_floats(places), WINDOW, pick(rows, tap, places), pick(rows, tap + WINDOW, places))
    return gather_pairs(rows, tap, places)[0]


@inline
def _add_lines(
    rows: np.ndarray, seen: tuple[Any, ...], tile: Tile, sums: np.ndarray, moved: Moved | None, taps: int, windows: int
) -> None:
    """Add a view to a vector of pixels in each line of a tile."""
    (i, us, ws, uy, wy, origin, shift), padded, y = seen, rows.shape[1], splat(0)
    for j in range(tile.lines):
        U, W, y, base = fma(y, uy, us), fma(y, wy, ws), y + 1, peek_int(sums, 2 * TALL * WIDE + j)
        first = truncate(clip(U / W + shift, 0, padded - taps))
        away, places = U - to_floats(first - origin) * W, first - base
        values, weights, own = splat(0), splat(0), address(rows, base)
        spacing, length = address(own, padded), address(own, 2 * padded)
        for tap in range(taps):
            weight, away = larger(1 - magnitude(away) * _near(spacing, places, tap, windows), 0), away - W
            values = fma(weight, _near(own, places, tap, windows), values)
            weights = fma(weight, _near(length, places, tap, windows), weights)
        take(sums, moved, tile, j, i, values, weights)


@inline
def add_divergent(rows: np.ndarray, m: np.ndarray, tile: Tile, sums: np.ndarray, moved: Moved | None) -> None:
    """`take` a view and its weights, with three tiles of `sums`. `m` gives the padded column."""
    padded, reach = rows.shape[1], _reach(m, tile)
    taps, w0 = int(min(2 * reach + 1, padded)), m[2, 1] * tile.top + m[2, 2] * tile.left + m[2, 3]
    # Counted from the column of the tile's corner, float32 holds the columns well.
    u0 = (m[0, 1] * tile.top + m[0, 2] * tile.left + m[0, 3]) / w0
    origin = int(min(max(u0, 0), padded))
    uy, ux, wy, wx = m[0, 1] - origin * m[2, 1], m[0, 2] - origin * m[2, 2], m[2, 1], m[2, 2]
    u0, shift = (u0 - origin) * w0, origin + 1 - reach
    for i in range(0, tile.places, LANES):
        # The third tile takes the first column that each line's vector may need.
        last, widest = min(i + LANES, tile.places) - 1, splat(0)
        for j in range(0, TALL, LANES):
            y = smaller(to_floats(lane_numbers() + j), tile.lines - 1)
            left = fma(y, uy, u0 + i * ux) / fma(y, wy, w0 + i * wx)
            right = fma(y, uy, u0 + last * ux) / fma(y, wy, w0 + last * wx)
            base = truncate(clip(smaller(left, right) + (shift - _SLACK), 0, padded - taps))
            store_ints(sums, 2 * TALL * WIDE + j, base)
            widest = larger(widest, clip(larger(left, right) + (shift + _SLACK), 0, padded - taps) - to_floats(base))
        x, room = smaller(to_floats(lane_numbers() + i), last), WINDOW - _SLACK - (taps if WINDOW > LANES else 0)
        seen = i, fma(x, ux, u0), fma(x, wx, w0), splat(uy), splat(wy), origin, splat(shift)
        windows = 3 if count_positive(widest - (2 * WINDOW - _SLACK)) else 2 if count_positive(widest - room) else 1
        if windows == 1 and taps == 2:  # constant numbers let the loops unroll
            _add_lines(rows, seen, tile, sums, moved, 2, 1)
        elif windows == 1 and taps == 3:
            _add_lines(rows, seen, tile, sums, moved, 3, 1)
        else:
            _add_lines(rows, seen, tile, sums, moved, taps, windows)
