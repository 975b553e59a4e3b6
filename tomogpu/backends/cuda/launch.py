"""The one way to launch a kernel.

CuPy checks nothing: it passes a Python float as a double whatever the kernel expects, ignores
strides, and turns an empty grid into one block. Each of those would give a silently wrong image.
"""

import functools
import math
import numbers
from typing import Any

import cupy
import numpy as np

from tomogpu.backends.cuda import sources

_TYPES: dict[str, Any] = {
    "float": np.float32,
    "float2": np.float32,
    "float4": np.float32,
    "double": np.float64,
    "int": np.int32,
    "unsigned": np.uint32,
    "i64": np.int64,
    "u8": np.uint8,
}
_ALIGNMENT = {"float2": 8, "float4": 16}
_MAX_GRID = (2**31 - 1, 65535, 65535)
THREADS = 256
"""The most threads in a block. Every kernel is compiled for this bound."""


@functools.cache
def _module(file: str) -> Any:
    return cupy.RawModule(code=sources.source(file), options=sources.OPTIONS)


@functools.cache
def _kernel(name: str, device: int) -> Any:
    return _module(sources.kernels()[name][0]).get_function(name)


def _checked(kernel: str, parameter: sources.Parameter, value: Any, device: int) -> Any:
    """Return `value` as the kernel expects it."""
    dtype, what = _TYPES[parameter.type], f"{parameter.name} of the kernel {kernel}"
    if not parameter.pointer:
        whole = issubclass(dtype, np.integer)
        if not isinstance(value, numbers.Integral if whole else numbers.Real):
            raise TypeError(f"{what} must be a number of type {parameter.type}, not {type(value).__name__}")
        if whole and not np.iinfo(dtype).min <= int(value) <= np.iinfo(dtype).max:  # type: ignore[call-overload]
            raise ValueError(f"{what} is {value}, which does not fit the type {parameter.type}")
        return dtype(value)
    if value is None:
        return np.uint64(0)
    if not isinstance(value, cupy.ndarray) or value.dtype != dtype:
        given = f"{type(value).__module__}.{type(value).__name__} of {getattr(value, 'dtype', None)}"
        raise TypeError(f"{what} must be a CuPy array of {dtype.__name__}, not {given}")
    if not value.flags.c_contiguous or value.data.ptr % _ALIGNMENT.get(parameter.type, value.itemsize):
        raise ValueError(f"{what} must be contiguous and aligned")
    if value.size and value.data.device_id != device:
        raise ValueError(f"{what} is on device {value.data.device_id}, but the current device is {device}")
    return value


def launch(name: str, threads: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> None:
    """Run a kernel on the current device and stream, with at least `threads` along each axis."""
    launch_blocks(name, tuple(-(-n // size) for n, size in zip(threads, block, strict=True)), block, *arguments)


def launch_blocks(name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> None:
    """Run a kernel on a grid of blocks. An empty grid runs nothing."""
    parameters, device = sources.kernels()[name][1], cupy.cuda.runtime.getDevice()
    if len(arguments) != len(parameters):
        raise TypeError(f"the kernel {name} takes {len(parameters)} arguments, not {len(arguments)}")
    values = tuple(_checked(name, *pair, device) for pair in zip(parameters, arguments, strict=True))
    if not 0 < math.prod(block) <= THREADS or any(n > limit for n, limit in zip(grid, _MAX_GRID, strict=False)):
        raise ValueError(
            f"the kernel {name} cannot run {grid} blocks of {block} threads: the limits are {_MAX_GRID} "
            f"blocks of {THREADS} threads"
        )
    if min(grid) > 0:
        _kernel(name, device)(grid, block, values)


def launch_each(name: str, size: int, *arguments: Any) -> None:
    """Run a kernel with one thread per element."""
    launch(name, (size,), (THREADS,), *arguments)
