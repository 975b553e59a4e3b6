"""A recipe's way from a scan to an output: read, calibrate, plan, run and publish."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common import machine
from tomogpu.common.messages import notes
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.io import preview as previews
from tomogpu.io import volumes
from tomogpu.io.scan import Scan
from tomogpu.run import cluster, inputs, plan
from tomogpu.run import resume as journals
from tomogpu.run.execute import Run, as_result
from tomogpu.run.fingerprint import identify
from tomogpu.run.recipe import Recipe
from tomogpu.run.slab_problems import Job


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
        integers = np.dtype(job.recipe.dtype).itemsize * job.shape[0] if job.recipe.dtype else 0
        volumes.check_room(path, (left * (1 if job.method.labels else 4) + integers) * math.prod(job.shape[1:]))
    return run.finish(progress)


def _complete(
    job: Job, out: Path | None, memory: int | None, pool: cluster.Local, resume: bool, overwrite: bool, progress: bool
) -> Any:
    """Plan the job and run it."""
    budget, count = pool.budget(job.backend)
    budget = budget if memory is None else plan.Budget(memory, budget.device)
    kept = 0 if out or isinstance(pool, cluster.Cluster) else (5 if job.method.labels else 4) * math.prod(job.shape)
    split = plan.plan(job, budget, kept, count)
    if out is None:
        return Run(job, split, pool, None).finish(progress)
    with journals.opened(out, identify(job), bool(job.recipe.dtype), resume, overwrite) as journal:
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


def run_job(
    job: Job,
    out: Path | None,
    picture: Path | None,
    memory: int | None,
    pool: cluster.Local | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Any:
    """Make a job's volume, and its picture."""
    result = _complete(job, out, memory, pool or cluster.Local(), resume, overwrite, progress)
    if picture:
        shown = previews.sections(result.labels if isinstance(result, Segmentation) else result)
        previews.draw(picture, *shown, job.grid, job.unit, bool(job.recipe.dtype))
    return result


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
    scan, target = inputs.opened(scan, recipe), None if out is None else Path(out)
    inputs.spare(inputs.files_of(scan), target, picture := None if preview is None else Path(preview))
    if target:
        volumes.check_output(target, overwrite or resume)
    elif resume:
        raise ValueError("resume goes on with a run towards a file; give out too")
    if picture:
        previews.check_picture(picture, overwrite, resume)
    for note in scan.notes:
        notes.info(note)

    job = Job(inputs.calibrated(scan, recipe), recipe, backend)
    job.check_grid()
    with cluster.connected(client, scheduler) as pool:
        return run_job(job, target, picture, budget, pool, resume, overwrite, progress)
