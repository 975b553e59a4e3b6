"""Direct Fourier inversion of a stack, four slices at a time: they share every weight and every butterfly.

The grid is never whole: a band of its lines is gathered and transformed while it is in the caches.
"""

from contextlib import AbstractContextManager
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
from tomogpu.backends.cpu.interpolation import within
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.layout import frozen, zeros
from tomogpu.backends.cpu.scratch import aligned
from tomogpu.backends.cpu.vector import (
    fma,
    lane_numbers,
    larger,
    peek,
    peek_int,
    poke,
    prefetch,
    store,
    store_ints,
    to_floats,
    truncate,
)
from tomogpu.backends.gridding import Spokes
from tomogpu.common.threads import borrowed, spread

# The lines of the grid in a band, and the rows of the image whose spectra lie together.
BAND, ROWS = 32, 8
# The columns or samples that are taken at a time, and how many views ahead the samples are asked for.
RUN, _AHEAD = 64, 4
MOST_TAPS = 6
Run = tuple[np.ndarray, np.ndarray]
"""The weights of some samples, and their first cells."""
Shape = tuple[tuple[float, ...], tuple[float, ...]]
"""A `Spreading`: the distance of each cell that it reaches, and its factors. A tuple's length is compiled in."""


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
        for start in range(0, columns, RUN):
            for lane in range(FLOATS):
                row = ((other if lane % 2 else view) * slices + min(z + lane // 2, slices - 1)) * columns
                for k in range(start, min(start + RUN, columns)):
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
def _weight(distance: Any, factors: tuple[float, ...]) -> Any:
    """Return a `Spreading` for a vector of distances, in units of its reach."""
    t = larger(1 - distance * distance, 0)
    value = t * factors[-1]
    for power in range(len(factors) - 2, -1, -1):
        value = (value + factors[power]) * t
    return value


@inline
def weigh(a: float, b: float, down: float, across: float, count: int, wide: int, run: Run, shape: Shape) -> None:
    """Note the first cell and the weights of each sample from ``(a, b)`` on. `a` counts to its first line."""
    weights, cells = run
    offsets, factors = shape
    taps = len(offsets)
    lead = int(RUN * max(-across, 0)) + 1  # it keeps the places positive
    for n in range(0, count, LANES):
        k = to_floats(lane_numbers()) + n
        at_a, at_b = fma(k, down, a - int(a)), fma(k, across, b - int(b) + lead)
        lines, places = truncate(at_a), truncate(at_b)
        store_ints(cells, n, lines * wide + places + (int(a) * wide + int(b) + 1 - taps // 2 - lead))
        for i in range(taps):
            store(weights, i * RUN + n, _weight(fma(at_a - to_floats(lines), 2 / taps, offsets[i]), factors))
            store(weights, (taps + i) * RUN + n, _weight(fma(at_b - to_floats(places), 2 / taps, offsets[i]), factors))


@inline
def across_weights(weights: np.ndarray, taps: int, n: int) -> tuple[Any, ...]:
    """Return a sample's weights along a line, to be kept in registers. Those beyond its `taps` mean nothing."""
    at = taps * RUN + n
    first = same(peek(weights, at)), same(peek(weights, at + RUN)), same(peek(weights, at + 2 * RUN))
    at += 3 * RUN
    return (*first, same(peek(weights, at)), same(peek(weights, at + RUN)), same(peek(weights, at + 2 * RUN)))


@inline
def _gather(
    samples: np.ndarray, steps: np.ndarray, counts: np.ndarray, top: int, band: np.ndarray, run: Run, shape: Shape
) -> None:
    """Spread the samples onto the lines from `top` on. In `band`, a kernel's width of lines lies before those."""
    wide = band.shape[1]
    weights, cells = run
    taps = len(shape[0])
    for view in range(len(samples)):
        ahead = view + _AHEAD
        if ahead < len(samples):
            k0, k1 = within(float(taps - top), steps[ahead, 0], 0, BAND + taps - 1.001, 0, counts[ahead])
            for k in range(k0, min(k1, k0 + 2 * BAND), 2):
                prefetch(samples, (ahead * samples.shape[1] + k) * FLOATS)
        down, across = steps[view, 0], steps[view, 1]
        k0, k1 = within(float(taps - top), down, 0, BAND + taps - 1.001, 0, counts[view])
        for k in range(k0, k1, RUN):
            # The weights' long chain of steps would stall the sums, so a run of them is made beforehand.
            count = min(RUN, k1 - k)
            weigh(k * down + (taps + 1 - top), k * across + wide // 2, down, across, count, wide, run, shape)
            for n in range(count):
                value, at = fetch(samples, view * samples.shape[1] + k + n), peek_int(cells, n)
                along = across_weights(weights, taps, n)
                for i in range(taps):
                    share = value * same(peek(weights, i * RUN + n))
                    for j in range(taps):
                        put(band, at + i * wide + j, fused(share, along[j], fetch(band, at + i * wide + j)))


@kernel
def _along_y(
    samples: np.ndarray, constants: tuple[Any, ...], mixed: np.ndarray, band: np.ndarray, first: int, stop: int
) -> None:
    steps, counts, (table, radices, places), shift, gain, shape = constants
    taps = len(shape[0])
    wide, period, tall = len(shift) // 2, len(table) // 2, mixed.shape[1]
    line, run = aligned(1, period, FLOATS), (aligned(1, 2 * MOST_TAPS, RUN), np.empty(RUN, np.int32))
    for top in range(first * BAND, stop * BAND, BAND):
        _gather(samples, steps, counts, top, band, run, shape)
        for i in range(min(BAND, tall - top)):
            at = (i + taps) * wide
            for k in range(period):
                put(line, k, times(fetch(band, at + k), factor_at(shift, k)))
                put(band, at + k, same(0))
            for k in range(period, wide):
                put(line, k - period, fetch(line, k - period) + times(fetch(band, at + k), factor_at(shift, k)))
                put(band, at + k, same(0))
            transform(line, table, radices)
            for row in range(len(gain) // 2):
                to = (row // ROWS * tall + top + i) * ROWS + row % ROWS
                put(mixed, to, times(fetch(line, peek_int(places, row)), factor_at(gain, row)))
        band[:taps], band[taps + min(BAND, tall - top) :] = 0, 0


@inline
def _folded(block: np.ndarray, shift: np.ndarray, reach: int, row: int, k: int) -> Any:
    """Return a row's frequency `k`, with what spilled past either end of the half spectrum."""
    last = len(block) - 2 * reach - 1
    value = times(fetch(block, (k + reach) * ROWS + row), factor_at(shift, k + reach))
    if k <= reach or k >= last - reach:
        mirrored = reach + (-k if k <= reach else 2 * last - k)
        value = value + conjugate(times(fetch(block, mirrored * ROWS + row), factor_at(shift, mirrored)))
    return value


@kernel
def _along_x(
    mixed: np.ndarray, constants: tuple[Any, ...], out: np.ndarray, z: int, adds: bool, first: int, stop: int
) -> None:
    """Transform pairs of the image's rows, as the real and the imaginary part of one line."""
    (table, radices, places), shift, gain = constants
    (slices, ny, nx), period = out.shape, len(table) // 2
    reach = (mixed.shape[1] - period // 2) // 2
    line, run = aligned(1, period + 1, FLOATS), aligned(1, RUN, FLOATS)
    for row in range(first * ROWS, min(stop * ROWS, ny), 2):
        block, other = mixed[row // ROWS], min(row + 1, ny - 1)  # behind the last row lies what an earlier call left
        for k in range(period // 2 + 1):
            a, b = _folded(block, shift, reach, row % ROWS, k), _folded(block, shift, reach, other % ROWS, k)
            put(line, k, plus_turned(a, 1, b))
            put(line, period - k, plus_turned(conjugate(a), 1, conjugate(b)))
        transform(line, table, radices)
        for start in range(0, nx, RUN):
            for k in range(start, min(start + RUN, nx)):
                put(run, k - start, fetch(line, peek_int(places, k)) * same(peek(gain, k)))
            for lane in range(2 * min(SLICES, slices - z)):
                to = ((z + lane // 2) * ny + row + lane % 2) * nx + start
                count = min(RUN, nx - start) if row + lane % 2 < ny else 0
                if adds:
                    for k in range(count):
                        poke(out, to + k, peek(out, to + k) + peek(run, FLOATS * k + lane))
                else:
                    for k in range(count):
                        poke(out, to + k, peek(run, FLOATS * k + lane))


class Inversion:
    """The constants of the three stages, and the two arrays between them.

    A row is multiplied by its `weights`, set at `lead` within its padded length, and continued by the factors `fade`.
    Its spectrum is then multiplied by `spectrum`.
    """

    def __init__(
        self,
        spokes: Spokes,
        weights: np.ndarray,
        lead: int = 0,
        fade: np.ndarray | None = None,
        spectrum: np.ndarray | None = None,
    ) -> None:
        x, y = spokes.x, spokes.y
        terms = floats_of(spokes.terms if spectrum is None else spokes.terms * spectrum)
        fade = np.empty(0, np.float32) if fade is None else fade
        self.along_views = weights, fade, lead, tables(spokes.length), terms, spokes.mirror.astype(np.float32)
        reach = spokes.kernel.reach
        offsets = np.arange(reach - 1, -reach - 1, -1) / reach
        shape = tuple(map(np.float32, offsets)), tuple(map(np.float32, spokes.kernel.factors))
        self.along_y = (
            spokes.steps,
            spokes.counts,
            tables(y.period),
            floats_of(y.shift),
            floats_of(y.gain / y.period),
            shape,
        )
        self.along_x = tables(x.period), floats_of(x.shift), (x.gain / x.period).astype(np.float32)
        self._samples_shape = len(spokes.steps), int(spokes.counts.max()), FLOATS
        self._mixed_shape = -(-len(y.gain) // ROWS), x.cells, ROWS * FLOATS
        self._band_shape = BAND + 4 * reach, y.cells, FLOATS
        self._spare_arrays: list[tuple[np.ndarray, np.ndarray]] = []
        self._spare_bands: list[np.ndarray] = []

    def arrays(self) -> AbstractContextManager[tuple[np.ndarray, np.ndarray]]:
        """Lend the samples, and the images that are transformed along x alone."""
        return borrowed(self._spare_arrays, lambda: (zeros(*self._samples_shape), zeros(*self._mixed_shape)))

    def band(self) -> AbstractContextManager[np.ndarray]:
        """Lend some lines of the grid. They are 0, and must be left so."""
        return borrowed(self._spare_bands, lambda: zeros(*self._band_shape))

    def _bands(self, samples: np.ndarray, mixed: np.ndarray, first: int, stop: int) -> None:
        with self.band() as band:
            _along_y(samples, self.along_y, mixed, band, first, stop)

    def invert(self, y: np.ndarray, out: np.ndarray, z: int, adds: bool = False) -> None:
        """Reconstruct four rows of `y`, from `z` on, into or onto those slices of `out`. Both are contiguous."""
        with self.arrays() as (samples, mixed):
            work = 20 * samples.size
            spread(_spectra, -(-len(y) // 2), work, frozen(y), z, self.along_views, samples)
            spread(self._bands, -(-mixed.shape[1] // BAND), 3 * work, samples, mixed)
            spread(_along_x, len(mixed), work, mixed, self.along_x, out, z, adds)


def filtering(spokes: Spokes, padding: Any) -> Inversion:
    """Return the inversion of rows that are weighted and filtered. See ``analytic.plan.Padding``."""
    weights = np.array(np.broadcast_to(padding.weights[:, 0], (len(padding.weights), padding.columns)), order="C")
    return Inversion(spokes, weights, padding.lead, padding.fade, padding.spectrum)
