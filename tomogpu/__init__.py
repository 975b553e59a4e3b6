"""Tomographic reconstruction on CUDA and the CPU.

The public interface is the names listed here. Every other module is internal.
"""

from tomogpu import metrics, preprocess, simulate
from tomogpu._version import __version__
from tomogpu.analytic.dfi import dfi
from tomogpu.analytic.fbp import fbp
from tomogpu.discrete.bart import bart
from tomogpu.discrete.dart import dart
from tomogpu.discrete.scene import Segmentation
from tomogpu.discrete.sdart import sdart
from tomogpu.discrete.segment import segment
from tomogpu.discrete.tvmin_dart import tvmin_dart
from tomogpu.geometry import ConeBeam, FanBeam, Geometry, Grid, ParallelBeam, VectorBeam
from tomogpu.io.load import load
from tomogpu.io.scan import Scan
from tomogpu.iterative.art import art
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.sart import sart
from tomogpu.iterative.sirt import landweber, sirt
from tomogpu.iterative.tsvd import tsvd
from tomogpu.iterative.tv import tv
from tomogpu.pipeline.live import LiveReconstruction
from tomogpu.pipeline.reconstruct import reconstruct
from tomogpu.projector import Projector

__all__ = [
    "ConeBeam",
    "FanBeam",
    "Geometry",
    "Grid",
    "LiveReconstruction",
    "ParallelBeam",
    "Projector",
    "Scan",
    "Segmentation",
    "VectorBeam",
    "__version__",
    "art",
    "bart",
    "cgls",
    "dart",
    "dfi",
    "fbp",
    "landweber",
    "load",
    "metrics",
    "preprocess",
    "reconstruct",
    "sart",
    "sdart",
    "segment",
    "simulate",
    "sirt",
    "tsvd",
    "tv",
    "tvmin_dart",
]
