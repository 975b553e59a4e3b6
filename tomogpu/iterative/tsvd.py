"""Truncated singular value decomposition, for small problems."""

import math
from typing import Any

import numpy as np

from tomogpu.common import checks, messages
from tomogpu.iterative.system import Problem
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import needs
from tomogpu.operators.protocol import Operator

_MAX_VOXELS, _MAX_ENTRIES = 2**13, 2**28


@needs(2, 2, any_operator=True, any_model=True)
def tsvd(
    A: Operator, y: Any, rank: int | None = None, *, rcond: float = 0.01, mask: Any = None, progress: bool = False
) -> Any:
    """Solve ``A x = y`` within the largest singular values of the dense matrix.

    The limits are 8,192 voxels (90 x 90) and 2²⁸ matrix entries. The decomposition runs on the CPU.

    Parameters
    ----------
    A, y, mask, progress
        As for `sirt`.
    rank
        How many singular values to keep. It takes the place of `rcond`.
    rcond
        Keep the singular values above this share of the largest. Those below 1e-6 are rounding
        error, and never kept.

    Returns
    -------
    array
        Attenuation per unit of length, float32, ``(y, x)`` or ``(z, y, x)``.
    """
    rcond = checks.between("rcond", rcond, 0, 1)
    rank = None if rank is None else checks.count("rank", rank)
    problem, backend = Problem(A, y, mask=mask), binding_of(A).backend
    system = problem.system
    voxels, rays = system.x.size, system.y.size
    if voxels > _MAX_VOXELS or voxels * rays > _MAX_ENTRIES:
        raise ValueError(
            f"tsvd is limited to {_MAX_VOXELS} voxels and {_MAX_ENTRIES} matrix entries, but this problem has "
            f"{voxels} and {voxels * rays}; cgls, stopped early, gives a similar image"
        )
    columns = backend.xp.empty((voxels, *system.y.shape), np.float32)
    with messages.bar("TSVD", voxels, "voxel", progress) as advance:
        for voxel in range(voxels):
            system.x.fill(0)
            system.x.ravel()[voxel : voxel + 1].fill(1)
            system.A.forward(system.x, columns[voxel])
            advance(1)

    # In float64, the normal equations resolve every singular value that float32 weights define.
    transposed, data = backend.to_host(columns).reshape(voxels, rays), backend.to_host(system.y).ravel()
    gram, moments = np.zeros((voxels, voxels)), np.zeros(voxels)
    for part in np.array_split(np.arange(rays), math.ceil(rays / 4096)):
        block = transposed[:, part].astype(np.float64)
        gram += block @ block.T
        moments += block @ data[part]
    squares, vectors = np.linalg.eigh(gram)
    keep = squares > squares.max(initial=0) * max(rcond if rank is None else 0, 1e-6) ** 2
    keep[: max(voxels - (rank or voxels), 0)] = False
    x = vectors[:, keep] @ (moments @ vectors[:, keep] / squares[keep])
    return problem.image(backend.asarray(x.reshape(system.x.shape)))
