"""Direct Fourier inversion by gridding."""

from typing import Any

from tomogpu.analytic import filters
from tomogpu.analytic.fbp import fbp
from tomogpu.analytic.gridded import SHARP, check_parallel, gridded
from tomogpu.geometry.beams import poses_of
from tomogpu.geometry.grid import Grid, as_volume
from tomogpu.geometry.path import path_of
from tomogpu.geometry.poses import Poses
from tomogpu.operators.projector import Projector, needs


@needs(1, 2, any_model=True)
def dfi(
    A: Projector, y: Any, filter: filters.Filter = "ram-lak", cutoff: float = 1.0, *, progress: bool = False
) -> Any:
    """Reconstruct a parallel-beam scan by the central slice theorem: the fastest way for large slices.

    The views' spectra are weighted as in `fbp`, spread onto a grid twice as fine as the image needs,
    and transformed back; the spreading kernel is then divided out. A grid that spans less than a third of
    the detector is back-projected by `fbp` instead, as the rest of the object would fold into it.

    Parameters
    ----------
    A
        The projector, of a parallel beam in 2-D or of a `ParallelBeam` stack.
    y, filter, cutoff, progress
        As for `fbp`.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    check_parallel(A.geometry, "dfi", "use fbp")
    if _aliases(poses_of(A.geometry), as_volume(A.grid)):
        return fbp(A, y, filter, cutoff, progress=progress)
    return gridded(A, y, filter, cutoff, SHARP, progress)


def _aliases(poses: Poses, grid: Grid) -> bool:
    """Say whether the detector sees what lies one period away from the grid: 0.2 % of that would fold into it."""
    path = path_of(poses)
    reach = path.extent[0] / 2
    spans = zip(grid.shape[1:], grid.voxel_size[1:], grid.offset[1:] - path.frame.origin[1::-1], strict=True)
    return any(1.5 * size * side < reach + abs(offset) for size, side, offset in spans)
