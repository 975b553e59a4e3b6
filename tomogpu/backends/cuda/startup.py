"""Starting the ``cuda`` backend, or saying why it cannot run. This module itself loads no CuPy."""

import importlib.util

from tomogpu.backends.base import Backend

_INSTALL = (
    "install tomogpu with the extra [cuda12], which every current driver runs ([cuda13] needs a driver for CUDA 13, "
    "and cannot compile for a V100, a GTX 10xx or any other GPU below compute capability 7.5)"
)


def cupy_is_installed() -> bool:
    """Say whether there is a CuPy to import."""
    try:
        return importlib.util.find_spec("cupy") is not None
    except (ImportError, ValueError):
        return False


def start() -> Backend:
    """Return the backend, having run a kernel and an FFT; or raise an error that says what is missing."""
    if not cupy_is_installed():
        raise RuntimeError(f"the cuda backend cannot run: CuPy is not installed; {_INSTALL}")
    cause, remedy = "CuPy cannot be imported", f"remove all other CuPy packages, and {_INSTALL}"
    try:
        import cupy

        cause, remedy = "there is no usable GPU", "install or update NVIDIA's driver, and check nvidia-smi"
        if not cupy.cuda.runtime.getDeviceCount():
            raise RuntimeError("the driver lists no device")
        cause, remedy = "a kernel or an FFT failed", f"CuPy needs NVRTC and cuFFT, so {_INSTALL}"
        from tomogpu.backends.cuda.backend import CudaBackend

        backend = CudaBackend()
        row = backend.fft.irfft(backend.fft.rfft(backend.asarray([[1, 2, 3, 4]])))
        if abs(float(backend.dot(row, row)) - 30) > 1e-3:
            raise RuntimeError("its result is wrong")
    except MemoryError as error:
        raise RuntimeError(f"the cuda backend cannot run: the GPU's memory is full ({error})") from error
    except Exception as error:  # CuPy, its loader and the driver each raise their own kinds
        detail = " ".join(str(error).split())[:400]
        raise RuntimeError(f"the cuda backend cannot run: {cause} ({detail}); {remedy}") from error
    return backend
