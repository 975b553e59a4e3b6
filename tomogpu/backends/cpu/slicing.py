"""The Fourier model on four slices at a time. Its transpose is `Inversion`, whose stages run here in reverse."""

from typing import Any

import numpy as np

from tomogpu.backends.cpu.fourier import (
    FLOATS,
    SLICES,
    conjugate,
    factor_at,
    fetch,
    fused,
    pair,
    plus_turned,
    put,
    same,
    times,
    transform,
)
from tomogpu.backends.cpu.inversion import BAND, MOST_TAPS, ROWS, RUN, Inversion, Run, Shape, across_weights, weigh
from tomogpu.backends.cpu.jit import inline, kernel
from tomogpu.backends.cpu.layout import frozen
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import peek, peek_int, poke, prefetch
from tomogpu.backends.gridding import Spokes
from tomogpu.common.threads import spread

# How many views ahead the samples' place is asked for.
_AHEAD = 4


@kernel
def _along_x(x: np.ndarray, z: int, constants: tuple[Any, ...], mixed: np.ndarray, first: int, stop: int) -> None:
    """Transform pairs of the image's rows, as the real and the imaginary part of one line."""
    (table, radices, places), shift, gain = constants
    slices, ny, nx = x.shape
    period = len(table) // 2
    line = aligned(1, period, FLOATS)
    for row in range(first * ROWS, min(stop * ROWS, ny), 2):
        for start in range(0, nx, RUN):
            for lane in range(FLOATS):
                at = (min(z + lane // 2, slices - 1) * ny + min(row + lane % 2, ny - 1)) * nx
                for k in range(start, min(start + RUN, nx)):
                    poke(line, FLOATS * k + lane, peek(x, at + k) * peek(gain, k))
        for k in range(nx, period):
            put(line, k, same(0))
        transform(line, table, radices)
        block = mixed[row // ROWS]
        for cell in range(len(block)):
            k = cell - (len(block) - period // 2) // 2
            ahead = fetch(line, peek_int(places, k if k >= 0 else period + k))
            behind = conjugate(fetch(line, peek_int(places, period - k if k > 0 else -k)))
            factor = factor_at(shift, cell)
            put(block, cell * ROWS + row % ROWS, times(ahead + behind, factor))
            put(block, cell * ROWS + row % ROWS + 1, times(plus_turned(same(0), -1, ahead - behind), factor))


@inline
def _samples_before(line: int, down: float, count: int) -> int:
    """Return how many of a spoke's samples lie before a line. Neighbouring bands agree on it, whatever the rounding."""
    if line == 0:
        return 0
    return count if down * count <= line else min(int(np.ceil(line / down)), count)


@inline
def _read(
    band: np.ndarray, steps: np.ndarray, counts: np.ndarray, top: int, samples: np.ndarray, run: Run, shape: Shape
) -> None:
    """Interpolate the samples that lie within a band's height from `top`. The band has the lines from `top` on."""
    wide = band.shape[1]
    weights, cells = run
    taps = len(shape[0])
    for view in range(len(samples)):
        ahead = view + _AHEAD
        if ahead < len(samples):
            k0 = _samples_before(top, steps[ahead, 0], counts[ahead])
            for k in range(k0, min(counts[ahead], k0 + BAND), 2):
                prefetch(samples, (ahead * samples.shape[1] + k) * FLOATS)
        down = steps[view, 0]
        across = steps[view, 1]
        stop = _samples_before(top + BAND, down, counts[view])
        for k in range(_samples_before(top, down, counts[view]), stop, RUN):
            weigh(k * down + (1 - top), k * across + wide // 2, down, across, min(RUN, stop - k), wide, run, shape)
            for n in range(min(RUN, stop - k)):
                at = peek_int(cells, n)
                along = across_weights(weights, taps, n)
                total = same(0)
                for i in range(taps):
                    share = fetch(band, at + i * wide) * along[0]
                    for j in range(1, taps):
                        share = fused(fetch(band, at + i * wide + j), along[j], share)
                    total = fused(share, same(peek(weights, i * RUN + n)), total)
                put(samples, view * samples.shape[1] + k + n, total)


@kernel
def _along_y(
    mixed: np.ndarray, constants: tuple[Any, ...], samples: np.ndarray, band: np.ndarray, first: int, stop: int
) -> None:
    steps, counts, (table, radices, places), shift, gain, shape = constants
    taps = len(shape[0])
    wide = len(shift) // 2
    period = len(table) // 2
    tall = mixed.shape[1]
    line = aligned(1, period, FLOATS)
    run = aligned(1, 2 * MOST_TAPS, RUN), np.empty(RUN, np.int32)
    for top in range(first * BAND, stop * BAND, BAND):
        kept = 0 if top == first * BAND else taps  # the last lines of the band before
        for k in range(kept * wide):
            put(band, k, fetch(band, BAND * wide + k))
        for i in range(kept, min(BAND + taps, tall - top)):
            for row in range(len(gain) // 2):
                at = (row // ROWS * tall + top + i) * ROWS + row % ROWS
                put(line, row, times(fetch(mixed, at), factor_at(gain, row)))
            for row in range(len(gain) // 2, period):
                put(line, row, same(0))
            transform(line, table, radices)
            for k in range(wide):
                value = fetch(line, peek_int(places, k if k < period else k - period))
                put(band, i * wide + k, times(value, factor_at(shift, k)))
        _read(band, steps, counts, top, samples, run, shape)
    band[:] = 0


@inline
def _conjugate_term(samples: np.ndarray, view: int, k: int, count: int, sign: Any, terms: np.ndarray) -> Any:
    if k >= count:
        return same(0)
    return times(fetch(samples, view * samples.shape[1] + k) * sign, factor_at(terms, k))


@kernel
def _views(
    samples: np.ndarray, counts: np.ndarray, constants: tuple[Any, ...], out: np.ndarray, z: int, first: int, stop: int
) -> None:
    """Transform pairs of views, as the real and the imaginary part of one line."""
    _, _, _, (table, radices, places), terms, mirror = constants
    views, slices, columns = out.shape
    length = len(table) // 2
    line = aligned(1, length, FLOATS)
    run = aligned(1, RUN, FLOATS)
    for view in range(2 * first, 2 * stop, 2):
        other = min(view + 1, views - 1)
        terms_a, terms_b = terms[view % len(terms)], terms[other % len(terms)]
        sign_a, sign_b = pair(0.5, 0.5 * mirror[view]), pair(0.5, 0.5 * mirror[other])
        for k in range(length // 2 + 1):
            a = _conjugate_term(samples, view, k, counts[view], sign_a, terms_a)
            b = _conjugate_term(samples, other, k, counts[other], sign_b, terms_b)
            ahead = plus_turned(conjugate(a), 1, conjugate(b))
            if 0 < k < length // 2:
                put(line, k, ahead)
                put(line, length - k, plus_turned(a, 1, b))
            else:
                put(line, k, ahead + plus_turned(a, 1, b))
        transform(line, table, radices)
        for start in range(0, columns, RUN):
            count = min(RUN, columns - start)
            for k in range(count):
                put(run, k, fetch(line, peek_int(places, start + k)))
            for lane in range(2 * min(SLICES, slices - z)):
                to = ((other if lane % 2 else view) * slices + z + lane // 2) * columns + start
                for k in range(count):
                    poke(out, to + k, peek(run, FLOATS * k + lane))


class SlicingPair:
    """See `FourierPair`."""

    def __init__(self, spokes: Spokes, columns: int) -> None:
        self._stages = Inversion(spokes, np.ones((1, columns), np.float32))

    def _bands(self, mixed: np.ndarray, samples: np.ndarray, first: int, stop: int) -> None:
        with self._stages.band() as band:
            _along_y(mixed, self._stages.along_y, samples, band, first, stop)

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        """See `Pair`."""
        stages = self._stages
        with stages.arrays() as (samples, mixed):
            work = 20 * samples.size
            for z in range(0, len(x), SLICES):
                spread(_along_x, len(mixed), work, frozen(x), z, stages.along_x, mixed)
                spread(self._bands, -(-mixed.shape[1] // BAND), 3 * work, mixed, samples)
                spread(_views, -(-len(out) // 2), work, samples, stages.along_y[1], stages.along_views, out, z)

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        """See `Pair`."""
        for z in range(0, len(out), SLICES):
            self._stages.invert(y, out, z)
