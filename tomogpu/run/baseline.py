"""A run with a baseline: opening that, and the method that solves for what differs from it."""

import inspect
import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.backends import Array
from tomogpu.geometry import Grid
from tomogpu.io import volumes
from tomogpu.io.lazy import Adjusted, LevelFrames
from tomogpu.io.load import load
from tomogpu.iterative.baseline import check_fit, registered
from tomogpu.iterative.system import limits
from tomogpu.methods import HALO, METHODS, Method, Options
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import Projector, needs

# The volumes and projection sets that registering holds.
_REGISTERING = 9, 4


def _stored(path: Path, grid: Grid) -> Any:
    """Return a volume's attenuations: by its record, if it is one of ours."""
    if not path.exists():
        raise FileNotFoundError(f"--baseline (baseline=) names {path}, which does not exist")
    try:
        frames, record = volumes.opened(path)
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        return load(path).projections
    if not np.allclose(record["voxel_size"][-2:], grid.voxel_size[-2:], rtol=1e-3):
        raise ValueError(f"the baseline's voxels are {record['voxel_size']}, but this run's are {grid.voxel_size}")
    if "levels" in record:
        return LevelFrames(frames, np.array(record["levels"], np.float32))
    scale = record.get("scale")
    return Adjusted(frames, scale=(scale["offset"], scale["slope"])) if scale else frames


def opened(given: Any, method: Method, grid: Grid, slices: int) -> Any:
    """Return the baseline of a `grid`, which is a part of so many `slices`. A file's is read when it is indexed."""
    if method.labels or method is METHODS["mlem"]:
        raise ValueError(f"{method.name} cannot solve for a difference, which may be negative; take --method tv")
    volume = _stored(Path(given), grid) if isinstance(given, str | os.PathLike) else getattr(given, "image", given)
    shape = tuple(np.shape(volume))
    if shape[-2:] != grid.shape[-2:] or shape[:-2] not in (grid.shape[:-2], (slices,)):
        raise ValueError(f"the baseline has shape {shape}, but the volume has {grid.shape}; make both with one recipe")
    return np.asarray(volume).reshape(grid.shape) if len(grid.shape) == 2 else volume


def _for_the_difference(options: Options, known: np.ndarray) -> Options:
    """Return options whose images are of the whole as those of its difference."""
    changed = {name: np.asarray(options[name]) - known for name in ("x0", "reference") if options.get(name) is not None}
    if watch := options.get("callback"):
        changed["callback"] = lambda iteration, x, residual: watch(iteration, known + x, residual)
    return {name: value for name, value in options.items() if name != "bounds"} | changed


@cache
def _solving_for_differences(function: Any, held: tuple[float, float]) -> Any:
    def solve(A: Projector, y: Array, /, baseline: Any, **options: Any) -> np.ndarray:
        y = binding_of(A).backend.to_host(y)
        known = np.asarray(baseline, np.float32)
        if not np.isfinite(known).all():
            raise ValueError("the baseline holds NaN or infinity")
        margin = (A.volume_shape[-1] - known.shape[-1]) // 2
        known = np.pad(known, [(0, 0)] * (known.ndim - 2) + [(margin, margin)] * 2)
        known = registered(A, y, known)
        check_fit(A, y, projected := A(known))
        x = known + function(A, np.subtract(y, projected, out=projected), **_for_the_difference(options, known))
        return x.clip(*limits(options.get("bounds")), out=x)

    solve.__name__ = function.__name__
    vars(solve)["__signature__"] = inspect.signature(function)
    return needs(max(held[0] + 2, _REGISTERING[0]), max(held[1] + 1, _REGISTERING[1]), any_model=True)(solve)


def with_baseline(method: Method) -> Method:
    """Return the method with the further option ``baseline``. Each slab registers its own part of that."""
    return replace(
        method,
        function=_solving_for_differences(method.function, method.holds),
        arrays={**method.arrays, "baseline": "volume"},
        direct=False,
        by_views=False,
        separable=False,
        halo=HALO,
        estimate=lambda options, sample: {},
        blocks_at_once=0,
    )
