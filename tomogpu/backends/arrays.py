"""The border between a caller's arrays and a backend's: coercion, checks, and the way back."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from tomogpu.backends.base import Array, Backend

_DLPACK_CUDA = (2, 13)  # device memory, and managed memory


def on_device(value: Any) -> bool:
    """Say whether `value` is an array in GPU memory."""
    if isinstance(value, np.ndarray):
        return False
    if hasattr(value, "__dlpack_device__"):
        return value.__dlpack_device__()[0] in _DLPACK_CUDA
    return hasattr(value, "__cuda_array_interface__")


def in_parts(value: Any) -> bool:
    """Say whether `value` is an array that lies in blocks, and may be too large to gather."""
    return hasattr(value, "parts") and hasattr(value, "edges")


def as_array(backend: Backend, name: str, value: Any) -> Any:
    """Return `value` as an array of real numbers, where it lies and without a copy."""
    if in_parts(value):
        return value
    if on_device(value):
        if backend.xp is np:
            raise TypeError(
                f"{name} is in GPU memory, but the backend is {backend.name!r}; "
                'pass backend="cuda", or copy the array to the host'
            )
        foreign = hasattr(value, "__dlpack__") and not isinstance(value, backend.xp.ndarray)
        array = backend.xp.from_dlpack(value) if foreign else value
        array = array if isinstance(array, backend.xp.ndarray) else backend.xp.asarray(array)
    elif np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array; fill it, and give those values a weight of 0")
    else:
        array = np.asarray(value)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must be an array of real numbers, not {type(value).__name__} of {array.dtype}")
    return array


def check_finite(backend: Backend, name: str, array: Array, axes: str) -> None:
    """Raise an error that says where `array`, already the backend's, holds NaN or infinity."""
    if math.isfinite(backend.dot(array, array)):
        return
    bad = ~np.isfinite(backend.to_host(array))
    first = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
    raise ValueError(
        f"{name} holds {np.count_nonzero(bad)} values that are NaN or infinite in float32, the first at "
        f"{axes} = {first}"
        + "; repair them first (the log of a zero count is a common cause)"
        * (not name.startswith("what "))
    )


def hand_back(backend: Backend, *given: Any) -> None:
    """Wait for the device if an array is another library's, whose streams know nothing of CuPy's."""
    if any(on_device(array) and not isinstance(array, backend.xp.ndarray) for array in given):
        backend.xp.cuda.get_current_stream().synchronize()


def like(backend: Backend, result: Array, given: Any) -> Any:
    """Return `result` where the caller's array `given` lies: on the device or on the host."""
    hand_back(backend, given)
    return result if on_device(given) or in_parts(given) else backend.to_host(result)


class UserFunction:
    """A user's function of a backend's array. If it refuses a GPU array, as SciPy's do, it gets NumPy copies."""

    def __init__(self, name: str, function: Any, backend: Backend) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}")
        self._name, self._function, self._backend = name, function, backend
        self._takes_gpu_arrays: bool | None = None

    def __call__(self, array: Array, *more: Any) -> Any:
        if self._takes_gpu_arrays or not on_device(array):
            return self._function(array, *more)
        if self._takes_gpu_arrays is None:
            self._takes_gpu_arrays = False
            with suppress(TypeError):
                # It may change its argument before it fails.
                result, self._takes_gpu_arrays = self._function(array.copy(), *more), True
                return result
        return self._function(self._backend.to_host(array), *more)

    def keeping_shape(self, array: Array, *more: Any) -> Array:
        """Call it, and return its result as a finite array of the backend, of the same shape."""
        result = as_array(self._backend, f"what {self._name} returns", self(array, *more))
        if result.shape != array.shape:
            raise ValueError(f"{self._name} must return the shape that it is given, {array.shape}, not {result.shape}")
        result = self._backend.asarray(result)
        check_finite(self._backend, f"what {self._name} returns", result, "index")
        return result if result is array else result.copy()  # the function may use its buffer again
