"""Tomographic reconstruction on CUDA and the CPU.

The public interface is the names listed here. Every other module is internal.
"""

from tomogpu import metrics, preprocess, simulate
from tomogpu.analytic.dfi import dfi
from tomogpu.analytic.fbp import fbp
from tomogpu.common.events import Event
from tomogpu.common.version import __version__
from tomogpu.discrete.bart import bart
from tomogpu.discrete.dart import dart
from tomogpu.discrete.sdart import sdart
from tomogpu.discrete.segment import segment
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.discrete.tvmin_dart import tvmin_dart
from tomogpu.geometry import ConeBeam, FanBeam, Geometry, Grid, ParallelBeam, VectorBeam
from tomogpu.io.load import load
from tomogpu.io.scan import Scan
from tomogpu.iterative.art import art
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.fista import fista
from tomogpu.iterative.mlem import mlem
from tomogpu.iterative.sart import sart
from tomogpu.iterative.sirt import landweber, sirt
from tomogpu.iterative.tsvd import tsvd
from tomogpu.iterative.tv import tv
from tomogpu.operators.projector import Projector
from tomogpu.operators.protocol import Operator
from tomogpu.run.calibration import calibrate
from tomogpu.run.live import LiveReconstruction
from tomogpu.run.reconstruct import reconstruct

__all__ = [
    "ConeBeam",
    "Event",
    "FanBeam",
    "Geometry",
    "Grid",
    "LiveReconstruction",
    "Operator",
    "ParallelBeam",
    "Projector",
    "Scan",
    "Segmentation",
    "VectorBeam",
    "__version__",
    "art",
    "bart",
    "calibrate",
    "cgls",
    "dart",
    "dfi",
    "fbp",
    "fista",
    "landweber",
    "load",
    "metrics",
    "mlem",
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
