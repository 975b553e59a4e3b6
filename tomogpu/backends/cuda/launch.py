"""The one way to launch a kernel.

CuPy checks nothing: it passes a Python float as a double whatever the kernel expects, ignores
strides, and turns an empty grid into one block. Each of those would give a silently wrong image.
"""

import functools
import math
import numbers
import operator
from collections.abc import Callable
from typing import Any, NoReturn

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
_NULL, _current_device = np.uint64(0), cupy.cuda.runtime.getDevice
_USED: set[str] = set()
Launch = Callable[[], None]


@functools.cache
def _module(file: str) -> Any:
    return cupy.RawModule(code=sources.source(file), options=sources.OPTIONS)


def _complain(kernel: str, parameter: sources.Parameter, value: Any, device: int) -> NoReturn:
    """Say why a value does not suit its parameter."""
    dtype, what = _TYPES[parameter.type], f"{parameter.name} of the kernel {kernel}"
    if not parameter.pointer:
        if isinstance(value, numbers.Integral):
            raise ValueError(f"{what} is {value}, which does not fit the type {parameter.type}")
        raise TypeError(f"{what} must be a number of type {parameter.type}, not {type(value).__name__}")
    if not isinstance(value, cupy.ndarray) or value.dtype != dtype:
        given = f"{type(value).__module__}.{type(value).__name__} of {getattr(value, 'dtype', None)}"
        raise TypeError(f"{what} must be a CuPy array of {dtype.__name__}, not {given}")
    if value.data.device_id != device:
        raise ValueError(f"{what} is on device {value.data.device_id}, but the current device is {device}")
    raise ValueError(f"{what} must be contiguous and aligned")


def _converter(kernel: str, parameter: sources.Parameter, device: int) -> Callable[[Any], Any]:
    """Return what checks an argument, and gives it as the kernel expects it. All that can be is settled here."""
    kind, complain = _TYPES[parameter.type], functools.partial(_complain, kernel, parameter, device=device)
    dtype, ndarray = np.dtype(kind), cupy.ndarray
    alignment = _ALIGNMENT.get(parameter.type, dtype.itemsize)

    def pointer(value: Any) -> Any:
        if value is None:
            return _NULL
        if not (isinstance(value, ndarray) and value.dtype == dtype and value.flags.c_contiguous):
            complain(value)
        if (data := value.data).ptr % alignment or (data.device_id != device and value.size):
            complain(value)
        return value

    def number(value: Any) -> Any:
        if dtype.kind == "f":
            return kind(value) if isinstance(value, numbers.Real) else complain(value)
        fits = isinstance(value, numbers.Integral) and np.iinfo(kind).min <= int(value) <= np.iinfo(kind).max
        return kind(value) if fits else complain(value)

    # Sizes recur from launch to launch, and looking one up is quicker than making NumPy's scalar.
    return pointer if parameter.pointer else functools.lru_cache(256, typed=True)(number)


@functools.cache
def _kernel(name: str, device: int) -> tuple[Any, list[Callable[[Any], Any]]]:
    file, parameters = sources.kernels()[name]
    _USED.add(name)
    return _module(file).get_function(name).kernel, [_converter(name, each, device) for each in parameters]


@functools.lru_cache(1024)
def _runs(name: str, grid: tuple[int, ...], block: tuple[int, ...]) -> bool:
    if not 0 < math.prod(block) <= THREADS or any(n > limit for n, limit in zip(grid, _MAX_GRID, strict=False)):
        raise ValueError(
            f"the kernel {name} cannot run {grid} blocks of {block} threads: the limits are {_MAX_GRID} "
            f"blocks of {THREADS} threads"
        )
    return min(grid) > 0


def prepared(name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> Launch:
    """Check a launch once. Return what runs it, on the device that is current now and the stream that is then."""
    kernel, converters = _kernel(name, _current_device())
    if len(arguments) != len(converters):
        raise TypeError(f"the kernel {name} takes {len(converters)} arguments, not {len(arguments)}")
    values = tuple(map(operator.call, converters, arguments))
    return functools.partial(kernel, grid, block, values) if _runs(name, grid, block) else lambda: None


def never_used() -> list[str]:
    """Return the kernels that this process has not asked for."""
    return sorted(set(sources.kernels()) - _USED)


def covering(threads: tuple[int, ...], block: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the grid and the block that have at least `threads` along each axis."""
    return tuple(-(-n // size) for n, size in zip(threads, block, strict=True)), block


def launch_blocks(name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> None:
    """Run a kernel on a grid of blocks, on the current device and stream. An empty grid runs nothing."""
    prepared(name, grid, block, *arguments)()


def launch(name: str, threads: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> None:
    """Run a kernel with at least `threads` along each axis."""
    prepared(name, *covering(threads, block), *arguments)()


def launch_each(name: str, size: int, *arguments: Any) -> None:
    """Run a kernel with one thread per element."""
    prepared(name, (-(-size // THREADS),), (THREADS,), *arguments)()
