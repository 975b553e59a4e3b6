"""Beams, grids, and the per-view vectors that every backend works from."""

from tomogpu.geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam
from tomogpu.geometry.grid import Grid
from tomogpu.geometry.vectors import VectorBeam

__all__ = ["ConeBeam", "FanBeam", "Geometry", "Grid", "ParallelBeam", "VectorBeam"]
