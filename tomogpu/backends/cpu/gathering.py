"""The transpose for one slice, pixel by pixel: a tile of the image gathers the rays that touch it.

A view's rays lie in a row with `PAD` zeros at each end, and are already multiplied by their lengths.
"""

from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.comparisons import if_below
from tomogpu.backends.cpu.interpolation import BITS, ONE, fixed, locate
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.vector import (
    WINDOW,
    add_product,
    clip,
    end_lanes,
    fma,
    gather_pairs,
    lane_numbers,
    larger,
    load,
    magnitude,
    peek,
    pick,
    pick_pairs,
    poke,
    smaller,
    splat,
    store,
    to_floats,
    truncate,
)
from tomogpu.common.threads import spread
from tomogpu.geometry.rays import Rays

TALL, WIDE = 32, 64
PAD = 2 * TALL + WINDOW + 4


def parallel_terms(rays: Rays) -> np.ndarray | None:
    """Return each view's padded column at a pixel, as ``(per line, per place, at 0)``, and its rays' spacing.

    That is None unless the rays are parallel and a pixel or more apart, so that at most two touch each.
    """
    if not rays.poses.parallel:
        return None
    terms = rays.poses.to_pixels()[:, 0, 1:] + (0, 0, PAD)
    across = np.abs(np.where(rays.tracks.along_x[:, 0], terms[:, 0], terms[:, 1]))
    return np.c_[terms, 1 / across] if np.abs(terms[:, :2]).max() <= 1 + 0.4 / ONE else None


class Tile(NamedTuple):
    """Its first line and place in the image, and how many of each it has."""

    top: int
    left: int
    lines: int
    places: int


@inline
def tile_of(number: int, ny: int, nx: int) -> Tile:
    """Return a tile of an image; they are numbered line by line."""
    row, place = divmod(number, -(-nx // WIDE))
    return Tile(row * TALL, place * WIDE, min(TALL, ny - row * TALL), min(WIDE, nx - place * WIDE))


def tiles_in(shape: tuple[int, ...]) -> int:
    """Return how many tiles an image has."""
    return -(-shape[-2] // TALL) * -(-shape[-1] // WIDE)


@inline
def add_parallel(rows: np.ndarray, at: int, terms: np.ndarray, tile: Tile, sums: np.ndarray, length: float) -> None:
    """Add the row that starts `at`. With the rays' `length`, also add the weights alone to the second half of `sums`.

    Those come from the last row of `rows`, which holds ones.
    """
    down, along, padded = fixed(terms[0]), fixed(terms[1]), rows.shape[1]
    corner = fixed(terms[0] * tile.top + terms[1] * tile.left + terms[2])
    rise, rest = splat(terms[3] / ONE), splat(1 - terms[3])
    for i in range(0, tile.places, LANES):
        lead, positions = (
            corner + along * i + min(along, 0) * (LANES - 1),
            lane_numbers() * along + (corner + along * i),
        )
        start = lead >> BITS
        if not TALL <= start < padded - TALL - WINDOW - 1:
            continue
        inside = PAD + TALL <= start < padded - PAD - TALL - LANES - 1
        for j in range(i, tile.lines * WIDE, WIDE):
            base, index, fraction = locate(lead, positions)
            low, high = pick_pairs(rows, at + base, index)
            near, far = larger(1 - fraction * rise, 0), larger(fma(fraction, rise, rest), 0)
            store(sums, j, fma(near, low, fma(far, high, load(sums, j))))
            if length and inside:
                add_product(sums, TALL * WIDE + j, near + far, length)
            elif length:
                low, high = pick_pairs(rows, (len(rows) - 1) * padded + base, index)
                add_product(sums, TALL * WIDE + j, fma(near, low, far * high), length)
            lead += down
            positions += down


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
def _near(rows: np.ndarray, at: int, places: Any, span: int) -> Any:
    """Return ``rows[at + places]``, of which none is beyond `span`."""
    if span < WINDOW:
        return pick(rows, at, places)
    if span < 2 * WINDOW:
        return if_below(to_floats(places), WINDOW, pick(rows, at, places), pick(rows, at + WINDOW, places))
    return gather_pairs(rows, at, places)[0]


@inline
def add_divergent(rows: np.ndarray, m: np.ndarray, tile: Tile, sums: np.ndarray) -> None:
    """The same for any flat detector, whose matrix `m` gives the padded column.

    The three `rows` have each ray's value, its length, and the pixels across its main axis for a column, over w.
    """
    padded, reach = rows.shape[1], _reach(m, tile)
    taps, w0 = int(min(2 * reach + 1, padded)), m[2, 1] * tile.top + m[2, 2] * tile.left + m[2, 3]
    # Counted from the column of the tile's corner, float32 holds the columns well.
    u0 = (m[0, 1] * tile.top + m[0, 2] * tile.left + m[0, 3]) / w0
    origin = int(min(max(u0, 0), padded))
    uy, ux, wy, wx = m[0, 1] - origin * m[2, 1], m[0, 2] - origin * m[2, 2], m[2, 1], m[2, 2]
    for i in range(0, tile.places, LANES):
        x = smaller(to_floats(lane_numbers() + i), tile.places - 1)
        us, ws, y = fma(x, ux, (u0 - origin) * w0), fma(x, wx, w0), splat(0)
        for at in range(i, tile.lines * WIDE, WIDE):
            U, W, y = fma(y, uy, us), fma(y, wy, ws), y + 1
            first = truncate(clip(U / W + (origin + 1 - reach), 0, padded - taps))
            (a, b), away = end_lanes(first), U - to_floats(first - origin) * W
            values, weights, base = load(sums, at), load(sums, TALL * WIDE + at), min(a, b)
            places, span = first - base, abs(a - b)
            for k in range(base, base + taps):
                value, length = _near(rows, k, places, span), _near(rows, padded + k, places, span)
                spacing = _near(rows, 2 * padded + k, places, span)
                weight, away = larger(1 - magnitude(away) * spacing, 0), away - W
                values, weights = fma(weight, value, values), fma(weight, length, weights)
            store(sums, at, values)
            store(sums, TALL * WIDE + at, weights)


@kernel
def _adjoint(rows: np.ndarray, terms: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    (ny, nx), sums = out.shape, aligned(1, TALL, WIDE)
    for number in range(first, stop):
        tile = tile_of(number, ny, nx)
        clear(sums)
        for view in range(len(rows)):
            add_parallel(rows, view * rows.shape[1], terms[view], tile, sums, 0.0)
        for j in range(tile.lines):
            for i in range(tile.places):
                poke(out, (tile.top + j) * nx + tile.left + i, peek(sums, j * WIDE + i))


def parallel_adjoint(y: np.ndarray, lengths: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """Back-project a sinogram to an image."""
    rows = layout.borrowed(len(y), y.shape[1] + 2 * PAD)
    np.multiply(y, lengths, out=rows[:, PAD:-PAD])
    spread(_adjoint, tiles_in(out.shape), out.size * len(y) / 2, rows, terms, out)
