"""A recipe's way from a scan to an output: read, calibrate, plan, run and publish."""

import math
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common import machine
from tomogpu.common.messages import note
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.io import preview as previews
from tomogpu.io import volumes
from tomogpu.io.scan import Scan
from tomogpu.run import blocks, cluster, confidence, inputs, plan
from tomogpu.run import resume as journals
from tomogpu.run.clock import Clock
from tomogpu.run.execute import Run, as_result
from tomogpu.run.fingerprint import identify
from tomogpu.run.recipe import Recipe
from tomogpu.run.scratch import Scratch
from tomogpu.run.slab_problems import Job


def _holds(path: Path, fingerprint: str) -> bool:
    """Say whether `path` is the finished output of this very job."""
    try:
        return volumes.opened(path)[1]["fingerprint"] == fingerprint
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _check_output(job: Job, journal: journals.Journal, overwrite: bool) -> None:
    """Refuse an output that is in the way, or that the disk has no room for."""
    path, state = journal.draft.path, journal.state
    if not state["complete"]:
        volumes.check_output(path, overwrite)
        left = job.shape[0] - sum(stop - first for first, stop in state["done"])
        integers = np.dtype(job.recipe.dtype).itemsize * job.shape[0] if job.recipe.dtype else 0
        volumes.check_room(path, (left * (1 if job.method.labels else 4) + integers) * math.prod(job.shape[1:]))


@dataclass
class Setting:
    """Where and how a job runs. None of it changes the result."""

    memory: int | None = None
    pool: cluster.Local = field(default_factory=cluster.Local)
    resume: bool = False
    overwrite: bool = False
    progress: bool = False
    scratch: Scratch | None = None
    clock: Clock = field(default_factory=Clock)
    loaded: bool = True
    """Whether a small volume that went to a file is wanted in memory too."""
    confidence_file: Path | None = None
    folder: Path | None = None
    """The user's for scratch files."""


def _keep_rows(job: Job, split: plan.Split, setting: Setting, shared: Path | None) -> None:
    """Have the rows that the job needs decoded once, if it reads them in parts and they are not kept already."""
    far = isinstance(setting.pool, cluster.Cluster)
    again = not split.in_one_piece(job.shape[0]) or (job.recipe.rings and not job.preparation.fits_on_the_way)
    if setting.scratch and again and (shared or not far):
        rows = job.preparation.rows_before(job.part(slice(0, job.shape[0])).rows)[0]
        with setting.clock("reading"):
            job.reader.scan = setting.scratch.decoding_once(job.reader.scan, rows, shared if far else None)


def _planned(job: Job, out: Path | None, setting: Setting, budget: plan.Budget, kept: int, workers: int) -> plan.Split:
    """Return slabs; or blocks, for one whole that does not fit or is to be shared, or if they are asked for."""
    count, refusal, split = job.shape[0], None, None
    try:
        split = plan.plan(job, budget, kept, workers)
        shared = workers > 1 and not plan.Needs(job).divisible
        exact = setting.folder is not None and split.by_slabs(count) and not job.is_separable
        if not (shared or exact):
            return split
    except MemoryError as error:
        refusal = error
    # An unfinished run ends as it began.
    if not (setting.resume and 0 < journals.begun_thickness(out) < count) and budget.host > kept:
        folder = setting.folder or (out.parent if out else Path(tempfile.gettempdir()))
        with suppress(*[MemoryError] * (refusal is None)):
            if found := blocks.plan_blocks(job, budget.host - kept, folder, setting.pool.client, workers):
                job.preparation.fits_on_the_way = True
                return plan.Split(count, 0, int(found.room / 4), 0, blocks=found)
    if split is None:
        raise refusal or MemoryError
    return split


def _complete(job: Job, out: Path | None, setting: Setting) -> Any:
    """Plan the job and run it."""
    pool, resume, overwrite, progress = setting.pool, setting.resume, setting.overwrite, setting.progress
    budget, count = pool.budget(job.backend)
    budget = budget if setting.memory is None else plan.Budget(setting.memory, budget.device)
    kept = (
        0
        if out or isinstance(pool, cluster.Cluster)
        else (4 + bool(job.method.labels) + 4 * job.wants_confidence) * math.prod(job.shape)
    )
    split = _planned(job, out, setting, budget, kept, count)
    sure = setting.confidence_file
    if out and job.wants_confidence and not sure and not (split.in_one_piece(job.shape[0]) and setting.loaded):
        raise ValueError(
            "the confidence needs a file of its own here; give its name, with --confidence FILE (confidence=)"
        )
    if out is None:
        _keep_rows(job, split, setting, None)
        return Run(job, split, pool, None, setting.clock, sure).finish(progress)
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
        if (
            resume
            and journal.state["thickness"] is None
            and all(_holds(path, journal.fingerprint) for path in (out, sure) if path)
        ):
            note(f"{out} is finished already")
            result = None
        else:
            _check_output(job, journal, overwrite)
            _keep_rows(job, split, setting, journal.folder)
            result = Run(job, split, pool, journal, setting.clock, sure).finish(progress)
    if result is not None:
        return result
    whole = len(job.grid.shape) == 2 or (setting.loaded and (split.small or split.in_one_piece(job.shape[0])))

    def returned(stored: Any) -> Any:
        return np.asarray(stored).reshape(job.grid.shape) if whole else stored

    volume, record = volumes.opened(out)
    return as_result(returned(volume), record.get("levels"), sure and returned(volumes.opened(sure)[0]))


def run_job(job: Job, out: Path | None, picture: Path | None, setting: Setting) -> Any:
    """Make a job's volume, and its picture."""
    result = _complete(job, out, setting)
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
    scratch: str | os.PathLike[str] | None = None,
    loaded: bool = True,
) -> Any:
    """Apply a recipe to a scan. See `Setting` for `loaded`, and `reconstruct` for the rest."""
    clock, budget = Clock(), None if memory is None else machine.parse_size("memory", memory)
    recipe, sure = confidence.named_file(recipe)
    scan, target = inputs.opened(scan, recipe), None if out is None else Path(out)
    inputs.spare(inputs.files_of(scan), target, picture := None if preview is None else Path(preview))
    if target:
        volumes.check_output(target, overwrite or resume)
    elif resume:
        raise ValueError("resume goes on with a run towards a file; give out too")
    if sure:
        if target and sure.resolve() == target.resolve():
            raise ValueError(f"the labels and their confidence need a file each, but both are to go to {sure}")
        inputs.spare(inputs.files_of(scan), sure, None)
        volumes.check_output(sure, overwrite or resume)
    if picture:
        previews.check_picture(picture, overwrite, resume)
    for text in scan.notes:
        note(text)

    # An earlier release applied no file's shifts and solved for no overhang. Its runs end as they began.
    if resume and scan.context.shifts is not None and journals.began_without(target, "shifts"):
        scan = replace(scan, context=replace(scan.context, shifts=None))
    extends = not (resume and journals.began_without(target, "ends"))
    with Scratch(scratch, target, budget) as space:
        # Calibration decodes every frame. They are kept, unless only some rows, or other machines, need them.
        # Chunks of several views would be decoded again for each look at a few, so they are kept in any case.
        deep = (getattr(scan.projections, "chunks", None) or (1,))[0] > 1
        whole = (recipe.slices is None or deep) and client is None and scheduler is None
        with clock("calibrating"):
            calibration = inputs.calibrated(space.decoding_once(scan) if whole else scan, recipe, backend)
            job = Job(calibration, recipe, backend, extends)
        job.check_grid()
        with cluster.connected(client, scheduler) as pool:
            setting = Setting(
                budget,
                pool,
                resume,
                overwrite,
                progress,
                None if whole else space,
                clock,
                loaded,
                sure,
                Path(scratch) if scratch else None,
            )
            result = run_job(job, target, picture, setting)
    note(clock.report())
    return result
