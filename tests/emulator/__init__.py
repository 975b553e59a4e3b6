"""A CUDA device made of host memory, on which the real CuPy runs without a GPU.

CuPy reaches CUDA through the function tables of ``cuda.bindings``. `device` replaces their entries.
The real NVRTC still compiles every kernel, ours and CuPy's, to PTX; `ptx` and `instructions` turn that
into C, and `native` compiles and runs it. Anything that is not implemented raises.

Launches run their threads forwards and backwards in turn, and fail on conflicting writes. With ``streams.defer`` set,
non-blocking streams do their work only when it is awaited. ``TOMOGPU_EMULATOR_POOL=1`` keeps CuPy's own memory pool
and accelerators. It cannot show speed, the final machine code, or cuFFT, which SciPy stands in for.
"""

import ctypes
import functools
import importlib.util
import sys


def has_gpu():
    try:
        driver, count = (ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"), ctypes.c_int())
    except OSError:
        return False
    return driver.cuInit(0) == 0 and driver.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0


@functools.cache
def start():
    """Return the emulated device; or None, and leave CuPy alone, if there is a real GPU or no CuPy."""
    if importlib.util.find_spec("cupy") is None or has_gpu():
        return None
    from tests.emulator.device import Device

    return Device()
