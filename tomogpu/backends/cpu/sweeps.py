"""Choosing the kernels for SART's passes."""

from functools import partial
from typing import Any

import numpy as np

from tomogpu.backends.base import Pair, Voxels
from tomogpu.backends.cpu.list_sweeps import ListSweeps
from tomogpu.backends.cpu.masked import MaskedPair
from tomogpu.backends.cpu.planar import PlanarPair
from tomogpu.backends.cpu.slice_sweeps import SliceSweeps
from tomogpu.backends.cpu.upright import UprightPair
from tomogpu.backends.cpu.upright_sweeps import UprightSweeps
from tomogpu.backends.sweeps import Embedded, Sweeper, Sweeps

# The most views in a subset. More repay the layout of plain projections, which are quicker for each view.
_PARALLEL, _DIVERGENT, _UPRIGHT = 24, 4, 6


def sweeper_for(pair: Pair, part: tuple[Voxels, Pair] | None, sweeps: Sweeps) -> Sweeper | None:
    """See ``backends.sweeps``."""
    if part and isinstance(part[1], MaskedPair) and (listed := part[1].whole_list):
        return ListSweeps(part[1], listed, sweeps)
    kind: Any
    if isinstance(pair, UprightPair):
        kind, most = UprightSweeps, _UPRIGHT
    elif isinstance(pair, PlanarPair) and not pair.rays.poses.bend and sweeps.largest <= _PARALLEL:
        kind, most = SliceSweeps, _PARALLEL if pair.single.terms is not None else _DIVERGENT
    else:
        return None
    if sweeps.largest > most:
        return None
    return Embedded(np, part[0], partial(kind, pair, sweeps)) if part else kind(pair, sweeps)
