"""Which algorithm back-projects a scan."""

from tomogpu.analytic.gridded import check_parallel
from tomogpu.common import checks
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.beams import poses_of

ALGORITHMS = ("auto", "direct", "fourier")
# From this width and so many views on, gridding is clearly the faster on a CPU: for a stack, and for an image.
_LARGE_STACK = 512, 400
_LARGE_IMAGE = 1024, 600
# Finer voxels, in pixels, show detail beyond the detector's frequencies, of which the direct sum has a little.
_FINEST_VOXEL = 0.95


def _suits_fourier(geometry: Geometry, grid: Grid) -> bool:
    """The slices that are wanted do not count, so that one slice comes out as it does in the whole volume."""
    poses = poses_of(geometry)
    if not (poses.parallel and poses.planar):
        return False
    width, views = _LARGE_STACK if poses.rows >= 4 else _LARGE_IMAGE
    coarse = min(grid.voxel_size[-2:]) >= _FINEST_VOXEL * poses.pixel_at_origin()[1]
    return coarse and min(grid.shape[-2:]) >= max(width, poses.columns / 2) and poses.shape[0] >= views


def resolved(algorithm: str, geometry: Geometry, grid: Grid, backend: str) -> str:
    """Return the algorithm that is asked for, if it suits the beam; for ``"auto"``, the fastest that is as good."""
    if checks.choice("algorithm", algorithm, ALGORITHMS) == "fourier":
        check_parallel(geometry, "the Fourier algorithm", "use the direct one")
    if algorithm != "auto":
        return algorithm
    # Nobody has timed them on a GPU.
    return "fourier" if backend == "cpu" and _suits_fourier(geometry, grid) else "direct"
