"""The corrections of ``preprocess.reference``, on the device."""

from typing import Any

import cupy
import numpy as np

from tomogpu.backends.base import Array
from tomogpu.backends.cuda.launch import THREADS, launch_blocks, launch_each
from tomogpu.backends.transfers import STORED_TYPES


def _per_pixel(name: str, shape: tuple[int, ...], *arguments: Any) -> None:
    """Launch a thread for each pixel, with the lines along the grid's x."""
    threads = min(THREADS, -(-shape[-1] // 32) * 32)
    launch_blocks(name, (int(np.prod(shape[:-1])), -(-shape[-1] // threads)), (threads,), *arguments)


def _filled(name: str, shape: tuple[int, ...], *arguments: Any) -> Array:
    """Return what a kernel makes whose last parameters are its result, and the rows and columns of that."""
    _per_pixel(name, shape, *arguments, out := cupy.empty(shape, np.float32), *shape[-2:])
    return out


def line_integrals(counts: Array, fields: Any, out: Array | None = None) -> Array:
    """See the reference. Using `out` would save nothing, as `mend` makes a copy."""
    stored = counts.view(np.uint8), STORED_TYPES.index(counts.dtype)
    flats = fields.flats, 0 if fields.flats is None else len(fields.flats)
    rest = fields.dark, fields.places, fields.shift, fields.open_beam, bool(fields.log), *fields.lit
    return _filled("line_integrals", counts.shape, *stored, fields.first_mark, *flats, *rest)


def mend(y: Array, counts: Array) -> Array:
    """See the reference."""
    return _filled("mend", y.shape, cupy.ascontiguousarray(y), None, None, counts)


def without_stripes(y: Array, offsets: Array, erratic: Array) -> Array:
    """See the reference."""
    return _filled("mend", y.shape, cupy.ascontiguousarray(y), offsets, erratic.view(np.uint8), None)


def without_hits(y: Array, chosen: Array, factor: float, spot_row: int, reach: int, slack: int) -> Array:
    """See the reference."""
    y, steps = cupy.ascontiguousarray(y), cupy.empty((len(chosen), y.shape[1]), np.float32)
    launch_blocks("middle_step", (steps.size,), (64,), y, chosen, steps, *y.shape[1:])
    return _filled("hits", (len(chosen), *y.shape[1:]), y, len(y), chosen, steps, factor, spot_row, reach, slack)


def group_means(y: Array, ends: Array) -> Array:
    """See the reference."""
    return _filled("group_means", (len(ends) - 1, *y.shape[1:]), cupy.ascontiguousarray(y), ends)


def unrest(y: Array, offsets: Array) -> Array:
    """See the reference."""
    _per_pixel("unrest", offsets.shape, cupy.ascontiguousarray(y), offsets, out := cupy.empty_like(offsets), *y.shape)
    return out


def binned(y: Array, factors: tuple[int, int]) -> Array:
    """See the reference."""
    shape = len(y), y.shape[1] // factors[0], y.shape[2] // factors[1]
    return _filled("binned", shape, cupy.ascontiguousarray(y), *y.shape[1:], *factors)


def polynomial(y: Array, factors: Array) -> Array:
    """See the reference."""
    launch_each("polynomial", y.size, y := cupy.ascontiguousarray(y), factors, len(factors), y.size)
    return y


def widened(y: Array, fade: Array) -> Array:
    """See the reference."""
    out = cupy.empty((*y.shape[:2], y.shape[2] + 2 * len(fade)), np.float32)
    _per_pixel("widened", out.shape, cupy.ascontiguousarray(y), fade, len(fade), out, out.shape[2])
    return out


def moved(y: Array, moves: Array, top: int) -> Array:
    """See the reference."""
    return _filled("moved", y.shape, cupy.ascontiguousarray(y), moves, top)
