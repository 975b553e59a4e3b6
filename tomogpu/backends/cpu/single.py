"""The matched pair for one slice. A vector holds both pixels of several consecutive crossings of one ray.

Positions are fixed-point numbers with 32 bits after the point, so stepping them is exact. Their
upper half is a pixel's address, and their lower half, in the vector, gives its weight.
"""

import math

import numpy as np

from tomogpu._machine import thread_count
from tomogpu.backends.cpu import layout
from tomogpu.backends.cpu.jit import LANES, inline, kernel
from tomogpu.backends.cpu.packets import within
from tomogpu.backends.cpu.threads import spread
from tomogpu.backends.cpu.vector import fma, lane_numbers, load_walk, splat, store_walk, to_floats, total
from tomogpu.geometry.rays import Tracks

_STEPS = LANES // 2
# Rays are followed in whole vectors, up to that many pixels beyond the image.
_PAD = _STEPS + 2
_STRIP = 128
_RUNS = 8
_RAYS = 32
_ONE = 2**32
_WALK = np.dtype([("start", "i8"), ("step", "i8"), ("first", "i4"), ("stop", "i4")])


def _stride(size: int) -> int:
    """Return a padded line's length: an odd number of cache lines, so that lines share no cache set."""
    return (-(-(size + 2 * _PAD) // 16) | 1) * 16


@kernel
def _plan(
    runs: np.ndarray,
    start: np.ndarray,
    slope: np.ndarray,
    shape: tuple[int, int],
    walks: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Note each ray's start and slope in fixed point, and the planes in which it meets the image."""
    for r in range(first, stop):
        view, axis = runs[r, 0], runs[r, 3]
        for k in range(runs[r, 1], runs[r, 2]):
            j0, j1 = within(start[view, k], slope[view, k], -1, shape[1 - axis], 0, shape[axis])
            walk = walks[view, k]
            walk.first, walk.stop = j0 // _STEPS * _STEPS, j1 if j0 < j1 else 0
            walk.start = math.floor((start[view, k] + _PAD) * _ONE + 0.5) if j0 < j1 else 0
            walk.step = math.floor(slope[view, k] * _ONE + 0.5)


@inline
def _trace(strip: np.ndarray, position: int, step: int, planes: int, value: float, adjoint: bool) -> float:
    """Sum a ray's crossings of some planes or, in the adjoint, add `value` to them."""
    # Even lanes count the fraction downwards. Less one half, each fits a signed integer.
    numbers = lane_numbers()
    flip = (numbers & 1) - 1
    fractions = ((numbers >> 1) * step + (position + _ONE // 2)) ^ flip
    advance = ((numbers * 0 + _STEPS * step) ^ flip) - flip
    scale, half = splat(value / _ONE), splat(value / 2)
    means, rests = splat(0), splat(0)
    for _ in range(0, planes, _STEPS):
        pixels = load_walk(strip, position, step)
        if adjoint:
            store_walk(strip, position, step, fma(to_floats(fractions), scale, half) + pixels)
        else:
            means += pixels
            rests = fma(to_floats(fractions), pixels, rests)
        fractions += advance
        position += _STEPS * step
    return total(fma(rests, scale, means * half))


@inline
def _cross_strip(
    image: np.ndarray,
    j0: int,
    j1: int,
    runs: np.ndarray,
    walks: np.ndarray,
    length: np.ndarray,
    y: np.ndarray,
    adjoint: bool,
) -> None:
    """Take runs across the planes ``j0:j1``. Neighbouring rays of neighbouring views go together."""
    strip, line = image[j0:], image.shape[1] * _ONE
    for block in range(0, len(runs), _RUNS):
        for group in range(0, y.shape[1], _RAYS):
            for r in range(block, min(block + _RUNS, len(runs))):
                view = np.uint64(runs[r, 0])
                for column in range(max(group, runs[r, 1]), min(group + _RAYS, runs[r, 2])):
                    k = np.uint64(column)
                    walk = walks[view, k]
                    first, stop = max(walk.first, j0), min(walk.stop, j1)
                    if first < stop:
                        position, step = (walk.start + walk.step * first + line * (first - j0), walk.step + line)
                        if adjoint:
                            _trace(strip, position, step, stop - first, y[view, k] * length[view, k], True)
                        else:
                            y[view, k] += _trace(strip, position, step, stop - first, length[view, k], False)


@kernel
def _sweep(
    images: tuple[np.ndarray, np.ndarray],
    y: np.ndarray,
    runs: tuple[np.ndarray, np.ndarray],
    walks: np.ndarray,
    length: np.ndarray,
    adjoint_strip: int,
    first: int,
    stop: int,
) -> None:
    """Project or, given its strips' height, back-project. A task owns some runs, or some strips.

    Tasks count through the image for rays along y, then through its transpose for rays along x.
    """
    for axis in range(2):
        image = images[axis]
        if adjoint_strip:
            tasks = -(-len(image) // adjoint_strip)
            for j0 in range(max(first, 0) * adjoint_strip, min(stop, tasks) * adjoint_strip, adjoint_strip):
                _cross_strip(image, j0, j0 + adjoint_strip, runs[axis], walks, length, y, True)
        else:
            tasks = len(runs[axis])
            for j0 in range(0, len(image), _STRIP):
                _cross_strip(image, j0, j0 + _STRIP, runs[axis][max(first, 0) : max(stop, 0)], walks, length, y, False)
        first, stop = first - tasks, stop - tasks


class SlicePair:
    """Projects one image at a time."""

    def __init__(self, tracks: Tracks, shape: tuple[int, ...]) -> None:
        self._tracks, self._shape = tracks, shape
        self._walks = np.empty(tracks.start.shape, _WALK)
        spread(
            _plan, len(tracks.runs), 20 * self._walks.size, tracks.runs, tracks.start, tracks.slope, shape, self._walks
        )

    def _images(self) -> tuple[tuple[np.ndarray, ...], list[np.ndarray]]:
        """Return a padded image and its transpose, each empty if no ray needs it, and their insides."""
        sizes = (self._shape, self._shape[::-1])
        images = tuple(
            layout.zeros(-(-planes // _STEPS) * _STEPS if len(runs) else 0, _stride(size))
            for (planes, size), runs in zip(sizes, self._tracks.runs_by_axis, strict=True)
        )
        return images, [image[:planes, _PAD : _PAD + size] for image, (planes, size) in zip(images, sizes, strict=True)]

    def _run(self, images: tuple[np.ndarray, ...], y: np.ndarray, tasks: int, adjoint_strip: int) -> None:
        tracks, work = self._tracks, math.prod(self._shape) * len(y)
        spread(_sweep, tasks, work, images, y, tracks.runs_by_axis, self._walks, tracks.length, adjoint_strip)

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        """Project an image to a sinogram."""
        images, (by_rows, by_columns) = self._images()
        if len(by_rows):
            by_rows[...] = x
        if len(by_columns):
            layout.transpose(x[None], by_columns[None])
        y = np.zeros(out.shape, np.float32)
        self._run(images, y, len(self._tracks.runs), 0)
        out[...] = y

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        """Back-project a sinogram to an image."""
        images, (by_rows, by_columns) = self._images()
        strip = min(max(sum(map(len, images)) // (32 * thread_count()), 2) * 16, _STRIP)
        self._run(images, np.array(y, order="C"), sum(-(-len(image) // strip) for image in images), strip)
        if not len(by_columns):
            out[...] = by_rows
            return
        layout.transpose(by_columns[None], out[None])
        if len(by_rows):
            out += by_rows
