"""SciPy in place of cuFFT, which is machine code and cannot be translated."""

import ctypes

import numpy as np
import scipy.fft


def _host_view(array):
    """Emulated device memory is host memory, so this is no transfer."""
    memory = (ctypes.c_char * array.nbytes).from_address(array.data.ptr)
    return np.frombuffer(memory, array.dtype).reshape(array.shape)


def substitute(cupy):
    def on_device(transform):
        def run(array, *arguments, **keywords):
            if array.dtype not in (np.float32, np.complex64):
                raise TypeError(f"an FFT of {array.dtype} would be slow on most GPUs")
            array = cupy.ascontiguousarray(array)
            result = transform(_host_view(array), *arguments, **keywords)
            out = cupy.empty(result.shape, result.dtype)
            _host_view(out)[...] = result
            return out

        return run

    for name in ("fft", "ifft", "rfft", "irfft"):
        setattr(cupy.fft, name, on_device(getattr(scipy.fft, name)))
