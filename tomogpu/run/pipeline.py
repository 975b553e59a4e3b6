"""A recipe's way from a scan to an output: read, calibrate, plan, run and publish."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.calibrate.geometry import resolve_geometry
from tomogpu.calibrate.line_integrals import Reader
from tomogpu.common import machine
from tomogpu.common.messages import notes
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.io import preview as previews
from tomogpu.io import volumes
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.load import load
from tomogpu.io.output import check_target
from tomogpu.io.scan import Scan
from tomogpu.run import cluster, plan
from tomogpu.run import resume as journals
from tomogpu.run.execute import Run, as_result
from tomogpu.run.fingerprint import identify
from tomogpu.run.recipe import Recipe
from tomogpu.run.slab_problems import Job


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
        volumes.check_room(path, left * math.prod(job.shape[1:]) * (1 if job.method.labels else 4))
    return run.finish(progress)


def _complete(
    job: Job,
    out: Path | None,
    memory: int | None,
    pool: cluster.Local,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> Any:
    """Plan the job and run it."""
    budget, count = pool.budget(job.backend)
    budget = budget if memory is None else plan.Budget(memory, budget.device)
    kept = 0 if out or isinstance(pool, cluster.Cluster) else (5 if job.method.labels else 4) * math.prod(job.shape)
    split = plan.plan(job, budget, kept, count)
    if out is None:
        return Run(job, split, pool, None).finish(progress)
    with journals.opened(out, identify(job), resume, overwrite) as journal:
        # The same slabs give the same bits, and find their checkpoints.
        before = journal.state["thickness"] or split.thickness
        split = replace(split, thickness=min(split.thickness, before))
        if split.thickness < before and journal.has_checkpoints():
            needed = machine.size_text(plan.Needs(job)(before))
            raise MemoryError(
                f"the checkpoint in {journal.folder} needs a budget of {needed}; raise --memory (memory=), "
                "or delete the checkpoint-*.npz there to redo that part in thinner slabs"
            )
        result = _to_file(Run(job, split, pool, journal), job, journal, resume, overwrite, progress)
    if result is not None:
        return result
    volume, record = volumes.opened(out)
    whole = split.thickness >= job.shape[0]
    return as_result(np.asarray(volume).reshape(job.grid.shape) if whole else volume, record.get("levels"))


def run_recipe(
    recipe: Recipe,
    scan: Scan | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    preview: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    memory: int | str | None = None,
    client: Any = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Any:
    """Apply a recipe to a scan. The other parameters, and the result, are those of `reconstruct`."""
    budget = None if memory is None else machine.parse_size("memory", memory)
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

    reader = Reader(scan, recipe.log)
    geometry = resolve_geometry(reader, recipe.geometry(len(scan.projections)), recipe.inherited)
    job = Job(reader, geometry, recipe, backend)
    with cluster.connected(client, scheduler) as pool:
        result = _complete(job, target, budget, pool, resume, overwrite, progress)
    if preview is not None:
        shown = previews.sections(result.labels if isinstance(result, Segmentation) else result)
        previews.draw(Path(preview), *shown, job.grid, job.unit)
    return result
