"""Tomographic reconstruction on CUDA and the CPU.

The public interface is the names listed here. Every other module is internal.
"""

from tomogpu import simulate
from tomogpu._version import __version__
from tomogpu.analytic.fbp import fbp
from tomogpu.discrete.dart import dart
from tomogpu.discrete.scene import Segmentation
from tomogpu.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam
from tomogpu.io.load import load
from tomogpu.io.scan import Scan
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.sart import sart
from tomogpu.iterative.sirt import sirt
from tomogpu.pipeline.reconstruct import reconstruct
from tomogpu.projector import Projector

__all__ = [
    "ConeBeam",
    "FanBeam",
    "Grid",
    "ParallelBeam",
    "Projector",
    "Scan",
    "Segmentation",
    "VectorBeam",
    "__version__",
    "cgls",
    "dart",
    "fbp",
    "load",
    "reconstruct",
    "sart",
    "simulate",
    "sirt",
]
