"""Direct Fourier inversion of a stack, four slices at a time: they share every weight and every butterfly.

The grid is never whole: a band of its lines is gathered and transformed while it is in the caches.
"""

from typing import Any

import numpy as np

from tomogpu.backends.cpu.fourier import (
    FLOATS,
    SLICES,
    conjugate,
    factor_at,
    fetch,
    floats_of,
    fused,
    pair,
    plus_turned,
    put,
    same,
    tables,
    times,
    transform,
)
from tomogpu.backends.cpu.gridding import bump
from tomogpu.backends.cpu.interpolation import within
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.layout import aligned, frozen, zeros
from tomogpu.backends.cpu.vector import (
    fma,
    lane_numbers,
    peek,
    peek_int,
    poke,
    prefetch,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.common.threads import borrowed, spread

# The lines of the grid in a band, and the rows of the image whose spectra lie together.
_BAND, _ROWS = 32, 8
# The columns or samples that are taken at a time, and how many views ahead the samples are asked for.
_RUN, _AHEAD = 64, 4


@inline
def _pad(line: np.ndarray, start: int, stop: int, length: int, fade: np.ndarray) -> None:
    for k in range(start):
        put(line, k, same(0))
    for k in range(stop, length):
        put(line, k, same(0))
    for k in range(len(fade)):
        put(line, start - 1 - k, fetch(line, start) * same(fade[k]))
        put(line, stop + k, fetch(line, stop - 1) * same(fade[k]))


@kernel
def _spectra(y: np.ndarray, z: int, constants: tuple[Any, ...], samples: np.ndarray, first: int, stop: int) -> None:
    """Transform pairs of views, as the real and the imaginary part of one line."""
    weights, fade, lead, (table, radices, places), terms, mirror = constants
    (views, slices, columns), length, count = y.shape, len(table) // 2, samples.shape[1]
    line = aligned(1, length, FLOATS)
    for view in range(2 * first, 2 * stop, 2):
        other = min(view + 1, views - 1)
        factors = view % len(weights) * columns, other % len(weights) * columns
        for start in range(0, columns, _RUN):
            for lane in range(FLOATS):
                row = ((other if lane % 2 else view) * slices + min(z + lane // 2, slices - 1)) * columns
                for k in range(start, min(start + _RUN, columns)):
                    poke(line, FLOATS * (lead + k) + lane, peek(y, row + k) * peek(weights, factors[lane % 2] + k))
        _pad(line, lead, lead + columns, length, fade)
        transform(line, table, radices)
        terms_a, terms_b = terms[view % len(terms)], terms[other % len(terms)]
        sign_a, sign_b = pair(0.5, 0.5 * mirror[view]), pair(0.5, 0.5 * mirror[other])
        for k in range(count):
            ahead, behind = (
                fetch(line, peek_int(places, length - k if k else 0)),
                conjugate(fetch(line, peek_int(places, k))),
            )
            b = plus_turned(same(0), -1, ahead - behind)
            put(samples, other * count + k, times(b, factor_at(terms_b, k)) * sign_b)
            put(samples, view * count + k, times(ahead + behind, factor_at(terms_a, k)) * sign_a)


@inline
def _weigh(
    a: float, b: float, down: float, across: float, count: int, wide: int, run: tuple[np.ndarray, np.ndarray]
) -> None:
    """Note the first cell of each sample from ``(a, b)`` on, and its four weights along either axis."""
    (weights, cells), lead = run, int(_RUN * max(-across, 0)) + 1  # it keeps the places positive
    for n in range(0, count, LANES):
        k = to_floats(lane_numbers()) + n
        at_a, at_b = fma(k, down, a - int(a)), fma(k, across, b - int(b) + lead)
        lines, places = truncate(at_a), truncate(at_b)
        store_ints(cells, n, lines * wide + places + (int(a) * wide + int(b) - 1 - lead))
        for i in range(4):
            store(weights, i * _RUN + n, bump(at_a - to_floats(lines) - (i - 1)))
            store(weights, (4 + i) * _RUN + n, bump(at_b - to_floats(places) - (i - 1)))


@inline
def _gather(
    samples: np.ndarray,
    steps: np.ndarray,
    counts: np.ndarray,
    top: int,
    band: np.ndarray,
    run: tuple[np.ndarray, np.ndarray],
) -> None:
    """Spread the samples onto the lines from `top` on, which start at the fourth of `band`."""
    wide, (weights, cells) = band.shape[1], run
    for view in range(len(samples)):
        ahead = view + _AHEAD
        if ahead < len(samples):
            k0, k1 = within(2.0 - top, steps[ahead, 0], -2, _BAND + 0.999, 0, counts[ahead])
            for k in range(k0, min(k1, k0 + 2 * _BAND), 2):
                prefetch(samples, (ahead * samples.shape[1] + k) * FLOATS)
        down, across = steps[view, 0], steps[view, 1]
        k0, k1 = within(2.0 - top, down, -2, _BAND + 0.999, 0, counts[view])
        for k in range(k0, k1, _RUN):
            # The weights' long chain of steps would stall the sums, so a run of them is made beforehand.
            _weigh(k * down + (4 - top), k * across + wide // 2, down, across, min(_RUN, k1 - k), wide, run)
            for n in range(min(_RUN, k1 - k)):
                value, at = fetch(samples, view * samples.shape[1] + k + n), peek_int(cells, n)
                near, far = same(peek(weights, 4 * _RUN + n)), same(peek(weights, 7 * _RUN + n))
                along = near, same(peek(weights, 5 * _RUN + n)), same(peek(weights, 6 * _RUN + n)), far
                for i in range(4):
                    share = value * same(peek(weights, i * _RUN + n))
                    for j in range(4):
                        put(band, at + i * wide + j, fused(share, along[j], fetch(band, at + i * wide + j)))


@kernel
def _along_y(
    samples: np.ndarray, constants: tuple[Any, ...], mixed: np.ndarray, band: np.ndarray, first: int, stop: int
) -> None:
    steps, counts, (table, radices, places), shift, gain = constants
    wide, period, tall = len(shift) // 2, len(table) // 2, mixed.shape[1]
    line, run = aligned(1, period, FLOATS), (aligned(1, 8, _RUN), np.empty(_RUN, np.int32))
    for top in range(first * _BAND, stop * _BAND, _BAND):
        _gather(samples, steps, counts, top, band, run)
        for i in range(min(_BAND, tall - top)):
            at = (i + 3) * wide
            for k in range(period):
                put(line, k, times(fetch(band, at + k), factor_at(shift, k)))
                put(band, at + k, same(0))
            for k in range(period, wide):
                put(line, k - period, fetch(line, k - period) + times(fetch(band, at + k), factor_at(shift, k)))
                put(band, at + k, same(0))
            transform(line, table, radices)
            for row in range(len(gain) // 2):
                to = (row // _ROWS * tall + top + i) * _ROWS + row % _ROWS
                put(mixed, to, times(fetch(line, peek_int(places, row)), factor_at(gain, row)))
        band[:3], band[3 + min(_BAND, tall - top) :] = 0, 0


@inline
def _folded(block: np.ndarray, shift: np.ndarray, row: int, k: int) -> Any:
    """Return a row's frequency `k`, with what spilled past either end of the half spectrum."""
    last, value = len(block) - 5, times(fetch(block, (k + 2) * _ROWS + row), factor_at(shift, k + 2))
    if k < 3 or k > last - 3:
        mirrored = 2 + (-k if k < 3 else 2 * last - k)
        value = value + conjugate(times(fetch(block, mirrored * _ROWS + row), factor_at(shift, mirrored)))
    return value


@kernel
def _along_x(mixed: np.ndarray, constants: tuple[Any, ...], out: np.ndarray, z: int, first: int, stop: int) -> None:
    """Transform pairs of the image's rows, as the real and the imaginary part of one line."""
    (table, radices, places), shift, gain = constants
    (slices, ny, nx), period = out.shape, len(table) // 2
    line, run = aligned(1, period + 1, FLOATS), aligned(1, _RUN, FLOATS)
    for row in range(first * _ROWS, min(stop * _ROWS, ny), 2):
        block = mixed[row // _ROWS]
        for k in range(period // 2 + 1):
            a, b = _folded(block, shift, row % _ROWS, k), _folded(block, shift, row % _ROWS + 1, k)
            put(line, k, plus_turned(a, 1, b))
            put(line, period - k, plus_turned(conjugate(a), 1, conjugate(b)))
        transform(line, table, radices)
        for start in range(0, nx, _RUN):
            for k in range(start, min(start + _RUN, nx)):
                put(run, k - start, fetch(line, peek_int(places, k)) * same(peek(gain, k)))
            for lane in range(2 * min(SLICES, slices - z)):
                to = ((z + lane // 2) * ny + row + lane % 2) * nx + start
                for k in range(min(_RUN, nx - start) if row + lane % 2 < ny else 0):
                    poke(out, to + k, peek(run, FLOATS * k + lane))


class Inversion:
    """The constants of the three stages, and the two arrays between them."""

    def __init__(self, padding: Any, spokes: Any, y: Any, x: Any) -> None:
        """See ``analytic.plan.Padding``, and `Spokes` and `Axis` in ``analytic.dfi``."""
        weights = np.array(np.broadcast_to(padding.weights[:, 0], (len(padding.weights), padding.columns)), order="C")
        terms, table = floats_of(spokes.terms * padding.spectrum), tables(padding.length)
        self._first = weights, padding.fade, padding.lead, table, terms, spokes.mirror.astype(np.float32)
        self._second = spokes.steps, spokes.counts, tables(y.period), floats_of(y.shift), floats_of(y.gain / y.period)
        self._third = tables(x.period), floats_of(x.shift), (x.gain / x.period).astype(np.float32)
        self._spare_bands: list[np.ndarray] = []
        self._samples = zeros(len(spokes.steps), int(spokes.counts.max()), FLOATS)
        self._mixed = zeros(-(-len(y.gain) // _ROWS), x.cells, _ROWS * FLOATS)

    def _bands(self, first: int, stop: int) -> None:
        with borrowed(self._spare_bands, lambda: zeros(_BAND + 6, len(self._second[3]) // 2, FLOATS)) as band:
            _along_y(self._samples, self._second, self._mixed, band, first, stop)

    def invert(self, y: np.ndarray, out: np.ndarray, z: int) -> None:
        """Reconstruct four rows of `y`, from `z` on, into those slices of `out`. Both are contiguous."""
        samples, mixed, work = self._samples, self._mixed, 20 * self._samples.size
        spread(_spectra, -(-len(y) // 2), work, frozen(y), z, self._first, samples)
        spread(self._bands, -(-mixed.shape[1] // _BAND), 3 * work)
        spread(_along_x, len(mixed), work, mixed, self._third, out, z)
