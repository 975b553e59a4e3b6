"""SciPy in place of cuFFT, which is machine code and cannot be translated."""

import ctypes
import math

import numpy as np
import scipy.fft


def _host_view(address, shape, dtype):
    """Emulated device memory is host memory, so this is no transfer."""
    memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(address)
    return np.frombuffer(memory, dtype).reshape(shape)


def substitute(cupy, streams):
    def on_device(transform):
        def run(array):
            if array.dtype not in (np.float32, np.complex64):
                raise TypeError(f"an FFT of {array.dtype} would be slow on most GPUs")
            array = cupy.ascontiguousarray(array)
            last = transform(np.zeros(array.shape[-1], array.dtype))
            out = cupy.empty((*array.shape[:-1], len(last)), last.dtype)
            source, target = (_host_view(a.data.ptr, a.shape, a.dtype) for a in (array, out))
            streams.add(cupy.cuda.get_current_stream().ptr, lambda: np.copyto(target, transform(source)))
            return out

        return run

    for name in ("fft", "ifft", "rfft", "irfft"):
        setattr(cupy.fft, name, on_device(getattr(scipy.fft, name)))
