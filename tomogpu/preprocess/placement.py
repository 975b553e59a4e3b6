"""Where a correction runs: a caller's array stays on the GPU or on the host, and gets that backend's kernels."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tomogpu import backends
from tomogpu.backends import Array, Backend, arrays
from tomogpu.backends.transfers import travelling_type
from tomogpu.preprocess import reference


def kernels_of(backend: Backend) -> ModuleType:
    """Return a module with the functions of `reference`, for this backend's arrays."""
    return backend.tuned("corrections") or reference


def on_host(name: str, value: ArrayLike) -> ArrayLike:
    """Return a copy on the host of a GPU array, and anything else as it is."""
    return arrays.as_array(backends.select("cuda"), name, value).get() if arrays.on_device(value) else value


class Views(NamedTuple):
    """A caller's ``(view, column)`` or ``(view, row, column)``, as the kernels take it."""

    backend: Backend
    values: Array
    given: ArrayLike
    shape: tuple[int, ...]

    def result(self, y: Array) -> Array:
        """Return corrected values with the caller's axes, where the caller's array lies."""
        return arrays.like(self.backend, y if len(self.shape) == 3 else y[:, 0], self.given)


def views_of(name: str, given: ArrayLike, stored: bool = False) -> Views:
    """Return a float32 copy that is checked for NaN; or, for reading alone, the values in their `stored` type."""
    backend = backends.select("cuda" if arrays.on_device(given) else "cpu")
    array = arrays.as_array(backend, name, given) if arrays.on_device(given) else np.asarray(given)
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif":
        raise ValueError(
            f"{name} must be real (view, column) or (view, row, column), not {array.shape} of {array.dtype}"
        )
    values = backend.asarray(array, travelling_type(array.dtype)) if stored else array.astype(np.float32, order="C")
    if not stored and not np.isfinite(float(backend.dot(values, values))):
        first = tuple(map(int, np.argwhere(~np.isfinite(backend.to_host(values)))[0]))
        raise ValueError(f"{name} holds NaN or infinity, first at {first}; normalize and minus_log repair them")
    return Views(backend, values.reshape(len(values), -1, values.shape[-1]), given, array.shape)
