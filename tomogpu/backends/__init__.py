"""Arrays, projection pairs and fused kernels: on NumPy, the CPU and CUDA."""

from tomogpu.backends.base import Array, Backend, Scalar
from tomogpu.backends.selection import NAMES, select

__all__ = ["NAMES", "Array", "Backend", "Scalar", "select"]
