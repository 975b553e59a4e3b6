"""The transpose for one slice, pixel by pixel: a tile of the image gathers the rays that touch it.

A view's rays lie in a row with `PAD` zeros at each end, and are already multiplied by their lengths.
"""

from typing import Any, NamedTuple

import numpy as np

from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.interpolation import BITS, ONE, fixed, locate
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.scratch import aligned, clear
from tomogpu.backends.cpu.steps import updated
from tomogpu.backends.cpu.tails import store_some
from tomogpu.backends.cpu.vector import (
    WINDOW,
    add_product,
    fma,
    lane_numbers,
    larger,
    leading,
    load,
    load_bytes,
    pick_pairs,
    splat,
    store,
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


Moved = tuple[Any, int, Any, int, tuple[float, ...]]
"""A tile that SART moves: its address and stride, those of its mask (a stride of 0 for none), and SART's numbers."""


@inline
def move(moved: Moved, tile: Tile, j: int, i: int, values: Any, weights: Any) -> None:
    """Take SART's step in a vector of a tile's pixels."""
    image, stride, free, free_stride, numbers = moved
    x = updated(load(image, j * stride + i), values, weights, numbers)
    if free_stride:
        x *= load_bytes(free, (tile.top + j) * free_stride + tile.left + i)
    store(image, j * stride + i, leading(x, tile.places - i))


@inline
def take(sums: Any, moved: Moved | None, tile: Tile, j: int, i: int, values: Any, weights: Any) -> None:
    """Add a vector to two tiles of sums. The only view of a subset needs none: its pixels are `moved` at once."""
    if moved is not None:
        move(moved, tile, j, i, values, weights)
    else:
        add_product(sums, j * WIDE + i, values, 1)
        add_product(sums, (TALL + j) * WIDE + i, weights, 1)


@inline
def add_parallel(
    rows: np.ndarray, at: int, terms: np.ndarray, tile: Tile, sums: np.ndarray, length: float, moved: Moved | None
) -> None:
    """Add the row that starts `at`. With the rays' `length`, also `take` the weights alone.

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
            if moved is None:
                continue
            lead = TALL * ONE  # the padding holds nothing, and the bounds still hold
        inside = PAD + TALL <= start < padded - PAD - TALL - LANES - 1
        for j in range(tile.lines):
            base, index, fraction = locate(lead, positions)
            low, high = pick_pairs(rows, at + base, index)
            near, far = larger(1 - fraction * rise, 0), larger(fma(fraction, rise, rest), 0)
            if length:
                weights = near + far
                if not inside:
                    ones = pick_pairs(rows, (len(rows) - 1) * padded + base, index)
                    weights = fma(near, ones[0], far * ones[1])
                take(sums, moved, tile, j, i, fma(near, low, far * high), weights * length)
            else:
                store(sums, j * WIDE + i, fma(near, low, fma(far, high, load(sums, j * WIDE + i))))
            lead += down
            positions += down


@inline
def write_tile(sums: np.ndarray, tile: Tile, out: np.ndarray) -> None:
    """Write a tile's sums to an image."""
    for j in range(tile.lines):
        for i in range(0, tile.places, LANES):
            store_some(out, (tile.top + j) * out.shape[1] + tile.left + i, load(sums, j * WIDE + i), tile.places - i)


@kernel
def _adjoint(rows: np.ndarray, terms: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    (ny, nx), sums = out.shape, aligned(1, TALL, WIDE)
    for number in range(first, stop):
        tile = tile_of(number, ny, nx)
        clear(sums)
        for view in range(len(rows)):
            add_parallel(rows, view * rows.shape[1], terms[view], tile, sums, 0.0, None)
        write_tile(sums, tile, out)


def parallel_adjoint(y: np.ndarray, lengths: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """Back-project a sinogram to an image."""
    rows = layout.borrowed(len(y), y.shape[1] + 2 * PAD)
    np.multiply(y, lengths, out=rows[:, PAD:-PAD])
    spread(_adjoint, tiles_in(out.shape), out.size * len(y) / 2, rows, terms, out)
