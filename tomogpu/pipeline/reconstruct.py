"""One call from a scan to a volume."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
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
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.parts import parts_of
from tomogpu.io import preview as previews
from tomogpu.io import volumes
from tomogpu.io.load import load
from tomogpu.io.output import check_target
from tomogpu.io.scan import Scan
from tomogpu.iterative.art import art
from tomogpu.iterative.cgls import cgls
from tomogpu.iterative.sart import sart
from tomogpu.iterative.sirt import landweber, sirt
from tomogpu.iterative.tsvd import tsvd
from tomogpu.iterative.tv import tv
from tomogpu.pipeline import prepare
from tomogpu.pipeline.reading import Reader
from tomogpu.preprocess import correct_hardening, detector, pad_columns, remove_rings
from tomogpu.preprocess.intensity import report_repairs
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
    """Return a setting as JSON holds it; images and functions are only named."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim < 2):
        return value.tolist()
    if isinstance(value, slice):
        return [_plain(end) for end in (value.start, value.stop, value.step)]
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"


def resolve_geometry(scan: Scan, reader: Reader, center: Any, given: dict[str, Any]) -> Geometry:
    """Return the geometry from the file, the `given` parts that are not None, and the data."""
    automatic = isinstance(center, str) and _checks.choice("center", center, ["auto"])
    given = {name: value for name, value in given.items() if value is not None}
    if center is not None and not automatic:
        given["center"] = _checks.number("center", center)
    find_center = bool(automatic) or (center is None and not scan.center_known)
    find_direction = not scan.direction_known and "angles" not in given
    return prepare.aligned(prepare.scan_geometry(scan, given), reader, find_center, find_direction)


def _solve(method: str, geometry: Geometry, grid: Grid, y: np.ndarray, pad: int, backend: str, **options: Any) -> Any:
    """Run a method. With padding, an iterative one solves for what lies around the grid too."""
    if pad:
        y, geometry = pad_columns(y, geometry, pad)
    margin = (
        0 if method in ("fbp", "dfi") else round(pad * geometry._default_grid().voxel_size[-1] / grid.voxel_size[-1])
    )
    wider = replace(grid, shape=(*grid.shape[:-2], *(n + 2 * margin for n in grid.shape[-2:])))
    result = METHODS[method](Projector(geometry, wider, backend=backend), y, **options)
    if not margin:
        return result
    inner = np.s_[..., margin:-margin, margin:-margin]
    if isinstance(result, Segmentation):
        return replace(result, labels=result.labels[inner].copy(), image=result.image[inner].copy())
    return result[inner].copy()


def reconstruct(
    scan: Scan | str | os.PathLike[str],
    method: str = "fbp",
    out: str | os.PathLike[str] | None = None,
    *,
    center: float | str | None = None,
    angles: Any = None,
    beam: str | None = None,
    pixel_size: float | Sequence[float] | None = None,
    source_axis: float | None = None,
    source_detector: float | None = None,
    center_row: float | None = None,
    roll: float | None = None,
    pitch: float | None = None,
    curved: bool | None = None,
    unit: str | None = None,
    views: slice | None = None,
    slices: slice | None = None,
    size: int | None = None,
    voxel_size: float | None = None,
    log: bool | None = None,
    outliers: bool = False,
    rings: bool = False,
    hardening: Sequence[float] | None = None,
    binning: int = 1,
    pad: int = 0,
    preview: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Reconstruct a scan: apply flats, darks and the logarithm, run a method, and write the result.

    What it assumes goes to the logger ``"tomogpu"``, at the level INFO.

    Parameters
    ----------
    scan
        A path, or what `load` returns.
    method
        The name of a method, such as ``"fbp"``, ``"tv"`` or ``"segment"``.
    out
        A .tif, .h5, .mrc, .zarr or .npy to write, or a name with no suffix for a folder of TIFF
        slices. It appears whole or not at all.
    center
        The rotation axis's column, before binning, or ``"auto"``. By default it is the file's, or else
        found from the data.
    angles, pixel_size, source_axis, source_detector, center_row, roll, pitch, curved
        Parts of the geometry, as the beams take them, in place of the file's. Angles are radians, one
        per stored view.
    beam, unit
        ``"parallel"``, ``"fan"`` or ``"cone"``; and the name of the unit of length.
    views, slices
        Which views to use, and which slices of the volume to make.
    size, voxel_size
        The slices' width in voxels, and the voxels' side in the scan's unit. By default the grid is
        as wide as the detector; `size` alone crops or extends it.
    log
        Whether to take the negative logarithm. The default follows the file, or else the data.
    outliers, rings, hardening, binning, pad
        Apply `remove_outliers`, `remove_rings`, `correct_hardening`, `bin_pixels` and `pad_columns`
        of ``tomogpu.preprocess``.
    preview
        A .png to write, with three slices and a histogram.
    backend
        As for `Projector`.
    overwrite
        Replace `out` and `preview` if they exist.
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
    binning, pad = _checks.count("binning", binning), _checks.count("pad", pad, least=0)
    scan = scan if isinstance(scan, Scan) else load(scan)
    if out is not None:
        source = getattr(scan.projections, "path", None)
        if source and Path(out).resolve() in (source.resolve(), *source.resolve().parents):
            raise ValueError(f"cannot write {out}: it holds the scan itself")
        volumes.check_output(Path(out), overwrite)
    if preview is not None:
        check_target(Path(preview), (".png",), overwrite)
    for note in scan.notes:
        prepare.notes.info(note)

    reader = Reader(scan, log)
    pose = {"source_axis": source_axis, "source_detector": source_detector, "center_row": center_row, "roll": roll}
    given = {"angles": angles, "beam": beam, "pixel_size": pixel_size, "pitch": pitch, "curved": curved, **pose}
    chosen = prepare.choose("views", views, scan.projections.shape[0])
    measured = resolve_geometry(scan, reader, center, given)._subset(np.array(chosen))
    factors = detector.bin_factors(measured.detector_shape, binning)
    geometry = measured if binning == 1 else detector.binned_geometry(measured, binning)
    grid = prepare.select_slices(prepare.scan_grid(geometry, size, voxel_size), slices)
    if out is not None:
        volumes.check_output(Path(out), overwrite, int(np.prod(grid.shape)) * (1 if "levels" in options else 4))
    geometry, seen, rows = prepare.needed_rows(geometry, grid)
    if rows.stop:
        rows = slice(rows.start * factors[0], rows.stop * factors[0])

    y = reader.read(chosen, rows, factors, outliers)
    report_repairs(reader.repaired, reader.pixels)
    y = remove_rings(y) if rings else y
    y = y if hardening is None else correct_hardening(y, hardening)
    result = _solve(method, geometry, seen, y, pad, backend, progress=progress, **options)

    unit, discrete = unit or scan.unit, isinstance(result, Segmentation)
    volume = result.labels if discrete else result
    if out is not None:
        steps = {
            "log": log,
            "outliers": outliers,
            "rings": rings,
            "hardening": hardening,
            "binning": binning,
            "pad": pad,
        }
        record = {
            "geometry": parts_of(measured) | {"detector_shape": measured.detector_shape},
            "preparation": steps | {"views": views, "slices": slices},
            "method": method,
            "options": options,
        }
        volumes.save(Path(out), volume, grid, unit, _plain(record | ({"levels": result.levels} if discrete else {})))
    if preview is not None:
        previews.draw(Path(preview), volume, grid, unit, "label" if discrete else f"attenuation per {unit or 'pixel'}")
    return result
