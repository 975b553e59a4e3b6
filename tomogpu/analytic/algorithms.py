"""Which algorithm back-projects a scan."""

from tomogpu.analytic.gridded import check_parallel
from tomogpu.analytic.straighten import course_of
from tomogpu.backends.merging import Merging
from tomogpu.common import checks
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.path import path_of

ALGORITHMS = ("auto", "direct", "fourier", "tiled")
# From this width and so many views on, gridding is clearly the faster on a CPU: for a stack, and for an image.
_LARGE_STACK = 512, 400
_LARGE_IMAGE = 1024, 600
# Finer voxels, in pixels, show detail beyond the detector's frequencies, of which the direct sum has a little.
_FINEST_VOXEL = 0.95
# Tiles are clearly the faster from this width and so many rows on, if each view that they keep stands for so many.
_TILED_WIDTH, _TILED_ROWS, _TILED_SAVING = 256, 16, 2.9


def _suits_fourier(geometry: Geometry, grid: Grid) -> bool:
    """The slices that are wanted do not count, so that one slice comes out as it does in the whole volume."""
    poses = poses_of(geometry)
    if not (poses.parallel and poses.planar):
        return False
    width, views = _LARGE_STACK if poses.rows >= 4 else _LARGE_IMAGE
    coarse = min(grid.voxel_size[-2:]) >= _FINEST_VOXEL * poses.pixel_at_axis()[1]
    return coarse and min(grid.shape[-2:]) >= max(width, poses.columns / 2) and poses.shape[0] >= views


def _suits_tiles(geometry: Geometry, grid: Grid) -> bool:
    poses = poses_of(geometry)
    if min(grid.shape[-2:]) < _TILED_WIDTH or poses.rows < _TILED_ROWS:
        return False
    if (path := path_of(poses)).miss or not path.frame.is_upright:
        return False
    matrices = course_of(path).matrices(grid)
    return Merging(matrices, grid.shape[-2:], 0 if poses.planar else poses.rows).saving >= _TILED_SAVING


def resolved(algorithm: str, geometry: Geometry, grid: Grid, backend: str) -> str:
    """Return the algorithm that is asked for, if it suits the beam; for ``"auto"``, the fastest that is as good."""
    if checks.choice("algorithm", algorithm, ALGORITHMS) == "fourier":
        check_parallel(geometry, "the Fourier algorithm", "use the direct one")
    if algorithm != "auto":
        return algorithm
    if backend != "cpu":  # on an H100, tiles are slower, and the Fourier algorithm gains little
        return "direct"
    if _suits_fourier(geometry, grid):
        return "fourier"
    return "tiled" if _suits_tiles(geometry, grid) else "direct"
