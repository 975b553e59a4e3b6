"""Phantoms and their exact projections."""

from tomogpu.simulate.ellipsoids import Ellipsoid, project_exactly, rasterize

__all__ = ["Ellipsoid", "project_exactly", "rasterize"]
