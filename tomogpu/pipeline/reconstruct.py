"""One call from a scan to a volume."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu import _checks
from tomogpu.analytic.dfi import dfi
from tomogpu.analytic.fbp import fbp
from tomogpu.discrete.bart import bart
from tomogpu.discrete.dart import dart
from tomogpu.discrete.scene import Segmentation
from tomogpu.discrete.sdart import sdart
from tomogpu.discrete.segment import segment
from tomogpu.discrete.tvmin_dart import tvmin_dart
from tomogpu.io import volumes
from tomogpu.io.load import load
from tomogpu.io.scan import Scan
from tomogpu.iterative.art import art
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.sart import sart
from tomogpu.iterative.sirt import landweber, sirt
from tomogpu.iterative.tsvd import tsvd
from tomogpu.iterative.tv import tv
from tomogpu.pipeline import prepare
from tomogpu.projector import Projector

_FUNCTIONS: list[Callable[..., Any]] = [fbp, dfi, art, sirt, sart, landweber, cgls, tsvd, tv]
_FUNCTIONS += [segment, dart, sdart, tvmin_dart, bart]
METHODS = {function.__name__: function for function in _FUNCTIONS}


def _check_options(method: str, options: dict[str, Any]) -> None:
    parameters = list(inspect.signature(METHODS[method]).parameters.values())[2:]
    names = [parameter.name for parameter in parameters]
    for name in options:
        if name not in names:
            raise TypeError(f"the method {method} has no option {name!r}; it takes {', '.join(names)}")
    for parameter in parameters:
        if parameter.default is parameter.empty and parameter.name not in options:
            raise TypeError(f"the method {method} needs --{parameter.name} ({parameter.name}=)")


def _plain(value: Any) -> Any:
    """Return a setting as JSON holds it; arrays and functions are only named."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"


def reconstruct(
    scan: Scan | str | os.PathLike[str],
    method: str = "fbp",
    out: str | os.PathLike[str] | None = None,
    *,
    center: float | None = None,
    angles: Any = None,
    views: slice | None = None,
    slices: slice | None = None,
    size: int | None = None,
    voxel_size: float | None = None,
    log: bool | None = None,
    backend: str = "auto",
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Reconstruct a scan: apply flats, darks and the logarithm, run a method, and write the result.

    Parameters
    ----------
    scan
        A path, or what `load` returns.
    method
        The name of a method, such as ``"fbp"``, ``"sirt"`` or ``"dart"``.
    out
        A .tif or .npy file to write. It appears whole or not at all.
    center, angles
        The rotation axis's column, and one angle per stored view in radians, in place of the file's.
    views, slices
        Which views to use, and which slices of the volume to make.
    size, voxel_size
        The slices' width in voxels, and the voxels' side in the scan's unit. By default the grid is
        as wide as the detector; `size` alone crops or extends it.
    log
        Whether to take the negative logarithm. The default follows the file.
    backend
        As for `Projector`.
    overwrite
        Replace `out` if it exists.
    progress
        Show a bar on standard error.
    **options
        For the method, such as ``iterations`` or ``levels``.

    Returns
    -------
    array or Segmentation
        What the method returns: ``(z, y, x)`` or ``(y, x)``, in attenuation per the scan's unit.
    """
    _check_options(_checks.choice("method", method, METHODS), options)
    if out is not None:
        volumes.check_output(Path(out), overwrite)
    scan = scan if isinstance(scan, Scan) else load(scan)
    center = None if center is None else _checks.number("center", center)
    geometry = prepare.scan_geometry(scan, angles, center)
    chosen = prepare.choose("views", views, scan.projections.shape[0])
    grid = prepare.select_slices(prepare.scan_grid(geometry, size, voxel_size), slices)
    geometry, seen, rows = prepare.needed_rows(geometry, grid)
    A = Projector(geometry._subset(np.array(chosen)), seen, backend=backend)
    result = METHODS[method](A, prepare.line_integrals(scan, chosen, rows, log), progress=progress, **options)

    if out is not None:
        settings: dict[str, Any] = {
            "method": method,
            "options": {name: _plain(value) for name, value in options.items()},
        }
        volume = result
        if isinstance(result, Segmentation):
            volume, settings["levels"] = result.labels, result.levels.tolist()
        volumes.save(Path(out), volume, grid, scan.unit, settings)
    return result
