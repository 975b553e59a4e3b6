"""One call from a scan to a volume."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu import _machine
from tomogpu._progress import notes
from tomogpu.discrete.scene import Segmentation
from tomogpu.io import preview as previews
from tomogpu.io import volumes
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.load import load
from tomogpu.io.output import check_target
from tomogpu.io.scan import Scan
from tomogpu.pipeline import journal as journals
from tomogpu.pipeline import methods, planner, prepare, workers
from tomogpu.pipeline.identity import identify
from tomogpu.pipeline.job import Job, Preparation
from tomogpu.pipeline.reading import Reader
from tomogpu.pipeline.running import Run, as_result


def _spare_the_scan(scan: Scan, out: Path) -> None:
    """Refuse an output that is one of the scan's files, or a folder above one."""
    for frames in (scan.projections, scan.flats, scan.darks):
        for file in (frames.path, *frames.files) if isinstance(frames, LazyFrames) and out.exists() else ():
            if out.resolve() in (file.resolve(), *file.resolve().parents):
                raise ValueError(f"cannot write {out}: it holds the scan itself")


def _holds(path: Path, fingerprint: str) -> bool:
    """Say whether `path` is the finished output of this very job."""
    try:
        return volumes.opened(path)[1]["fingerprint"] == fingerprint
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _to_file(run: Run, job: Job, journal: journals.Journal, resume: bool, overwrite: bool, progress: bool) -> Any:
    """Finish the output. Return the result if it was made in one piece."""
    path, state = journal.draft.path, journal.state
    if resume and state["thickness"] is None and _holds(path, journal.fingerprint):
        notes.info(f"{path} is finished already")
        return None
    if not state["complete"]:
        volumes.check_output(path, overwrite)
        left = job.shape[0] - sum(stop - first for first, stop in state["done"])
        volumes.check_room(path, left * math.prod(job.shape[1:]) * (1 if job.discrete else 4))
    return run.finish(progress)


def _complete(
    job: Job,
    out: Path | None,
    unit: str | None,
    memory: int | None,
    pool: workers.Local,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> Any:
    """Plan the job and run it."""
    budget, count = pool.budget(job.backend)
    budget = budget if memory is None else planner.Budget(memory, budget.device)
    kept = 0 if out or isinstance(pool, workers.Cluster) else (5 if job.discrete else 4) * math.prod(job.shape)
    split = planner.plan(job, budget, kept, count)
    if out is None:
        return Run(job, split, pool, None, unit).finish(progress)
    with journals.opened(out, identify(job, unit), resume, overwrite) as journal:
        # The same slabs give the same bits, and find their checkpoints.
        before = journal.state["thickness"] or split.thickness
        split = replace(split, thickness=min(split.thickness, before))
        if split.thickness < before and journal.has_checkpoints():
            needed = _machine.size_text(planner.Needs(job)(before))
            raise MemoryError(
                f"the checkpoint in {journal.folder} needs a budget of {needed}; raise --memory (memory=), "
                "or delete the checkpoint-*.npz there to redo that part in thinner slabs"
            )
        result = _to_file(Run(job, split, pool, journal, unit), job, journal, resume, overwrite, progress)
    if result is not None:
        return result
    volume, record = volumes.opened(out)
    whole = split.thickness >= job.shape[0]
    return as_result(np.asarray(volume).reshape(job.grid.shape) if whole else volume, record.get("levels"))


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
    memory: int | str | None = None,
    client: Any = None,
    scheduler: str | None = None,
    resume: bool = False,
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
        of ``tomogpu.preprocess``. With `pad`, an iterative method solves on a grid that is as much wider.
    preview
        A .png to write, with three slices and a histogram.
    backend
        As for `Projector`.
    memory
        The budget for arrays, in bytes or as a text such as ``"2GB"``; on a cluster, each worker's. By default it
        follows what is free. A larger job goes slab by slab, or is refused before any work.
    client, scheduler
        A ``dask.distributed.Client``, or a scheduler's address, whose workers make and write the slabs.
    resume
        Go on with a run towards `out` that was cut short, if there is one.
    overwrite
        Replace `out` and `preview` if they exist. Without `resume`, also drop an unfinished run.
    progress
        Show a bar on standard error.
    **options
        For the method, such as ``iterations`` or ``levels``.

    Returns
    -------
    array or Segmentation
        What the method returns: ``(z, y, x)`` or ``(y, x)``, in attenuation per the scan's unit. A volume
        that went to `out` in several slabs is not loaded: it is read when indexed or passed to ``np.asarray``.
    """
    methods.check_options(method, options)
    steps = Preparation(views, slices, size, voxel_size, log, outliers, rings, hardening, binning, pad)
    budget = None if memory is None else _machine.parse_size("memory", memory)
    scan, target = scan if isinstance(scan, Scan) else load(scan), None if out is None else Path(out)
    if target:
        _spare_the_scan(scan, target)
        volumes.check_output(target, overwrite or resume)
    elif resume:
        raise ValueError("resume goes on with a run towards a file; give out too")
    if preview is not None:
        check_target(Path(preview), (".png",), overwrite or resume)
    for note in scan.notes:
        notes.info(note)

    reader, unit = Reader(scan, log), unit or scan.unit
    pose = {"source_axis": source_axis, "source_detector": source_detector, "center_row": center_row, "roll": roll}
    given = {"angles": angles, "beam": beam, "pixel_size": pixel_size, "pitch": pitch, "curved": curved, **pose}
    job = Job(reader, prepare.resolve_geometry(reader, center, given), steps, method, options, backend)
    with workers.connected(client, scheduler) as pool:
        result = _complete(job, target, unit, budget, pool, resume, overwrite, progress)
    if preview is not None:
        shown = previews.sections(result.labels if isinstance(result, Segmentation) else result)
        previews.draw(Path(preview), *shown, job.grid, unit)
    return result
